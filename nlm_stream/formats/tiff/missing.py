"""The ways in which a TIFF file marks pixels as missing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata import cf
from nlm_stream.formats.pictures.side_files import is_there
from nlm_stream.formats.raster import Pixels, Raster
from nlm_stream.formats.tiff import tags
from nlm_stream.formats.tiff.opening import open_tiff
from nlm_stream.formats.tiff.pages import stack_pixels
from nlm_stream.formats.tiff.stacks import PageStack
from nlm_stream.formats.views import Mapped, Sample, chunk_bytes
from nlm_stream.geometry.regions import Shape, grow, whole

_PEEKED_VALUES, _PEEKED_BYTES = 1 << 22, 1 << 25


def with_missing(raster: Raster, path: str, stack: PageStack, masks: Sequence[PageStack]) -> Raster:
    """The raster with its file's mask, if it has one, and its nodata value made exact."""
    raster = _with_exact_nodata(raster)
    if stack.keyframe.is_mask:
        return raster
    if masks:
        raster = replace(raster, native={**raster.native, "transparency mask": True})
    for mask in masks:
        if (shape := _fitted(mask, raster)) is not None:
            return replace(raster, valid=stack_pixels(replace(mask, shape=shape), fill=0))
    if not stack.auxiliary and is_there(side := f"{path}.msk"):
        return replace(raster, valid=_side_mask(side, raster), files=(*raster.files, side))
    if stack.keyframe.is_pilatus and raster.pixels.dtype.kind == "i":
        # The gaps between the detector's modules are -1, and its bad pixels -2.
        return replace(raster, valid=Mapped(raster.pixels, _is_count, np.dtype(bool)))
    if tags.GEOREFERENCING in raster.native and raster.alpha and raster.nodata is None:
        # GDAL takes a map's alpha band for its mask.
        return replace(raster, valid=Sample(raster.pixels, raster.axes.find("s"), raster.alpha[0]))
    return raster


def _is_count(values: NDArray[Any]) -> NDArray[Any]:
    return values >= 0


def _fitted(mask: PageStack, raster: Raster) -> Shape | None:
    """The mask's shape with all the raster's axes, if it fits one sample, or each of them."""
    shape = raster.pixels.shape
    one = tuple(1 if axis == "s" else n for axis, n in zip(raster.axes, shape, strict=True))
    stored = [n for n in mask.shape if n > 1]
    return next((each for each in (one, shape) if [n for n in each if n > 1] == stored), None)


def _side_mask(path: str, raster: Raster) -> Pixels:
    with open_tiff(path, alone=True) as opened:
        for mask in opened.stacks:
            if (shape := _fitted(mask, raster)) is not None:
                return stack_pixels(replace(mask, shape=shape), fill=0)
    raise InputError(
        f"The mask {path} does not fit its image of shape {raster.pixels.shape}. Move it away, "
        "or give the image one mask for all bands, for example with gdal_translate -mask 1."
    )


def _with_exact_nodata(raster: Raster) -> Raster:
    """Programs print the most extreme float with six digits, and store it with all of them."""
    pixels, nodata = raster.pixels, raster.nodata
    if nodata is None or pixels.dtype.kind != "f":
        return raster
    extreme = float(np.copysign(np.finfo(pixels.dtype).max, nodata))
    if pixels.dtype.itemsize < 4 or nodata == extreme or not isclose(nodata, extreme, rel_tol=1e-5):
        return raster
    # Either may be what is stored. Both read as the one that the first pixels hold.
    marks = [extreme, nodata]
    box = whole(grow(pixels.chunks, pixels.shape, _PEEKED_VALUES, ()))
    with suppress(InputError), np.errstate(over="ignore"):
        # No memory limit applies yet, so a huge strip is left alone.
        if (
            chunk_bytes(pixels) <= _PEEKED_BYTES
            and (pixels[box] == pixels.dtype.type(nodata)).any()
        ):
            marks.reverse()
    return cf.decode(raster, {"missing_value": marks})
