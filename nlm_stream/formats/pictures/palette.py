"""Palettes. Many programs store a grey image as one, and only those can be denoised."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.metadata.appearance import CHANNEL_TABLES, PALETTE_REFUSAL
from nlm_stream.formats.raster import PerChannel, Raster
from nlm_stream.formats.views import Mapped


def with_palette(raster: Raster, table: NDArray[Any], path: str, measured: bool = False) -> Raster:
    """Intensities from indices into `table`, whose rows are red, green and blue.

    `measured` says that the file is from microscopy software, to which a table is only a view.
    """
    if raster.refusal:
        return raster
    # TIFF asks for 16 bits, but some programs fill in 8.
    table = table.astype(np.int32) * (257 if table.max(initial=0) < 256 else 1)
    grey = table[0] >> 8
    is_grey = bool((table >> 8 == grey).all())
    if is_grey and np.array_equal(grey, np.arange(max(len(grey), 256))):
        return raster
    is_view = measured and any((sign * np.diff(table) >= 0).all() for sign in (1, -1))
    if is_view or (_is_smooth(table) and (len(grey) >= 256 or not is_grey)):
        return replace(raster, native={**raster.native, **_shown(table)})
    if is_grey and len(set(grey.tolist())) > 2 and "s" not in raster.axes:
        lookup = partial(np.take, grey.astype(np.uint8), mode="clip")
        nodata = raster.nodata
        if nodata is not None and 0 <= nodata < len(grey):
            nodata = int(grey[int(nodata)])
        return replace(
            raster, pixels=Mapped(raster.pixels, lookup, np.dtype(np.uint8)), nodata=nodata
        )
    return replace(raster, refusal=PALETTE_REFUSAL.format(path=path))


def _is_smooth(table: NDArray[Any]) -> bool:
    """Whether near indices have near colours, so that the indices are the intensities."""
    # The ends are left out, since some tables mark saturation there.
    steps = np.abs(np.diff(table[:, 1:-1]))
    return bool(0 < steps.max(initial=0) <= table.max(initial=0) / 8)


def _shown(table: NDArray[Any]) -> dict[str, Any]:
    if table.shape[1] > 256:
        return {"palette": True}
    padded = np.pad(table >> 8, ((0, 0), (0, 256 - table.shape[1])), "edge")
    return {CHANNEL_TABLES: PerChannel([padded.astype(np.uint8).tobytes()])}
