"""Looking at a source, or at a part of the result, without running a job."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.axes import UNKNOWN, complete_axes
from nlm_stream.engine.arrays import chunks_of
from nlm_stream.engine.denoiser import Denoiser, block_pixels
from nlm_stream.engine.inputs import with_axes
from nlm_stream.engine.request import Request
from nlm_stream.engine.runner import Call
from nlm_stream.engine.sampling import Grid
from nlm_stream.engine.scene import Window
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Raster, Region, Shape
from nlm_stream.formats.registry import list_series, open_raster
from nlm_stream.methods.fitted import Fitted

_MOST_OPENED = 20


def describe_source(
    source: str | os.PathLike[str], axes: str | None, series: int | str | None
) -> list[dict[str, Any]]:
    found = list_series(source)
    entries = [
        {
            "index": index,
            "path": each.path,
            "name": each.name,
            "auxiliary": each.auxiliary,
            "shape": list(each.shape),
            "dtype": each.dtype.name,
        }
        for index, each in enumerate(found)
    ]
    if series is not None or len(found) == 1:
        details = _details(with_axes(open_raster(source, series), axes))
        named = [e for e in entries if isinstance(series, str) and e["path"] == series.strip("/")]
        return [(named[0] if named else entries[int(series or 0)]) | details]
    for index, entry in enumerate(entries[:_MOST_OPENED]):
        try:
            entry |= _details(with_axes(open_raster(source, index), axes))
        except InputError as error:
            entry["error"] = str(error)
    return entries


def _details(raster: Raster) -> dict[str, Any]:
    chunks, nodata = chunks_of(raster.pixels), raster.nodata
    return {
        "shape": list(raster.pixels.shape),
        "dtype": raster.pixels.dtype.name,
        "axes": complete_axes(raster.axes, raster.pixels.shape),
        "axes_guessed": UNKNOWN in raster.axes,
        "scale": list(raster.scale),
        "units": list(raster.units),
        "chunks": list(chunks) if math.prod(chunks) > 1 else None,
        "channel_names": list(raster.channel_names),
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "warnings": list(raster.warnings),
    }


def spread_regions(request: Request, size: Shape, count: int) -> list[Region]:
    """Regions of one frame of the first channel, with these sides where the image allows."""
    layout = request.scene.layout
    sides = tuple(min(side, layout.shape[a]) for side, a in zip(size, layout.space, strict=True))
    grid = Grid(layout, 0, (1,) * len(layout.frames) + sides)
    regions = []
    for index in grid.spread(count):
        region = list(grid.region(index))
        for axis, side in zip(layout.space, sides, strict=True):
            centred = (region[axis].start + region[axis].stop - side) // 2
            start = min(centred, layout.shape[axis] - side)
            region[axis] = slice(start, start + side)
        regions.append(tuple(region))
    return regions


def read_region(request: Request, region: Region) -> Window:
    scene = request.scene
    call = Call("read", scene.for_tasks().read, ((region,), [scene.parcel(region)]))
    return request.threads().gather([call])[0][0]


def denoise_region(
    request: Request, region: Region, fitted: Fitted, dtype: np.dtype[Any]
) -> NDArray[Any]:
    scene, layout = request.scene, request.scene.layout
    fitted.check_suits(scene.geometry)
    denoiser = Denoiser(scene.for_tasks(), fitted, dtype, block_pixels(layout, fitted.halo))
    roles = list(zip(region, layout.shape, layout.roles, strict=True))
    tile = tuple(slice(0, length) if role == "s" else part for part, length, role in roles)
    call = Call("denoise", denoiser, (tile, scene.parcel(denoiser.reach(tile))))
    (result,) = request.threads().gather([call])
    return result[tuple(part if role == "s" else slice(None) for part, _, role in roles)]
