"""What is understood of a file, as JSON values. It serves the command, and is not public."""

import math
import os
from typing import Any

from nlm_stream.engine.source.arrays import chunks_of
from nlm_stream.engine.source.opening import with_axes
from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.appearance import CHANNEL_COLOURS
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.registry import choose, list_series, open_raster
from nlm_stream.geometry.axes import UNKNOWN, complete_axes

_MOST_OPENED = 20


def describe(
    source: str | os.PathLike[str], axes: str | None = None, series: int | str | None = None
) -> list[dict[str, Any]]:
    """One entry for each series in the file, or for the chosen one."""
    found = list_series(source)
    entries = [
        {
            "index": index,
            "path": each.path,
            "name": each.name,
            "auxiliary": each.auxiliary,
            "role": each.role,
            "shape": list(each.shape),
            "dtype": each.dtype.name,
        }
        for index, each in enumerate(found)
    ]
    if series is not None or len(found) == 1:
        details = _details(with_axes(open_raster(source, series), axes))
        return [entries[found.index(choose(os.fspath(source), found, series))] | details]
    for index, entry in enumerate(entries[:_MOST_OPENED]):
        try:
            entry |= _details(with_axes(open_raster(source, index), axes))
        except InputError as error:
            entry["error"] = str(error)
    return entries


def _details(raster: Raster) -> dict[str, Any]:
    chunks, nodata = chunks_of(raster.pixels), raster.nodata
    colours = raster.native.get(CHANNEL_COLOURS, ())
    return {
        "shape": list(raster.pixels.shape),
        "dtype": raster.pixels.dtype.name,
        "axes": complete_axes(raster.axes, raster.pixels.shape),
        "axes_guessed": UNKNOWN in raster.axes,
        "scale": list(raster.scale),
        "units": list(raster.units),
        "chunks": list(chunks) if math.prod(chunks) > 1 else None,
        "channel_names": list(raster.channel_names),
        "channel_colours": [each and f"#{each.lower()}" for each in colours],
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "origin": list(raster.origin) or None,
        "masked": raster.valid is not None,
        "other_metadata": list(raster.native),
        "warnings": list(raster.warnings),
    }
