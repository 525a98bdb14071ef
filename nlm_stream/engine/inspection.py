"""Parts of an image and of its result, without running a job."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.first_pass.sampling import SampleGrid
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.request import Request
from nlm_stream.engine.runners.runner import Call
from nlm_stream.engine.source.source import Excerpt, Sent
from nlm_stream.engine.tiles.denoiser import Denoiser, block_pixels, divide
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Region, Shape, cut, extent, relative
from nlm_stream.methods.model.model import Model, halo_of

# A smaller tile is mostly halo, and is not worth a thread.
_SMALLEST_TILE_PIXELS = 2**14


def spread_regions(layout: Layout, channel: int, size: Shape, count: int) -> list[Region]:
    """Regions of one frame each, with these sides along `layout.space` where the image allows."""
    sides = tuple(min(side, layout.shape[a]) for side, a in zip(size, layout.space, strict=True))
    grid = SampleGrid(layout, channel, (1,) * len(layout.frames) + sides)
    regions = []
    for index in grid.spread(count):
        region = list(grid.region(index))
        for axis, side in zip(layout.space, sides, strict=True):
            centred = (region[axis].start + region[axis].stop - side) // 2
            start = min(centred, layout.shape[axis] - side)
            region[axis] = slice(start, start + side)
        regions.append(tuple(region))
    return regions


def read_regions(request: Request, regions: Sequence[Region]) -> list[Excerpt]:
    """The pixels that the filter would start from."""
    source = request.source
    read = source.for_tasks().read
    calls = [Call("read", read, ((region,), [source.sent(region)])) for region in regions]
    return [excerpt for (excerpt,) in request.threads().gather(calls)]


def denoise_regions(
    request: Request, regions: Sequence[Region], model: Model
) -> list[NDArray[Any]]:
    """Those parts of the whole image's result. Each region must hold every colour sample."""
    source, layout, threads = request.source, request.source.layout, request.threads()
    dtype, halo = request.dtype, halo_of(model, layout)
    denoiser = Denoiser(source.for_tasks(), model, dtype, block_pixels(layout, halo))
    results = [np.empty(extent(region), dtype) for region in regions]

    def fill(number: int, tile: Region, sent: Sent) -> None:
        denoiser(tile, sent, results[number][relative(tile, regions[number])])

    calls = []
    for number, region in enumerate(regions):
        shape = extent(region)
        parts = min(math.ceil(threads.threads / len(regions)), _worthwhile_parts(layout, shape))
        for tile in cut(region, divide(layout, shape, halo, denoiser.pixels, parts)):
            calls.append(Call("denoise", fill, (number, tile, source.sent(denoiser.reach(tile)))))
    threads.gather(calls)
    return results


def _worthwhile_parts(layout: Layout, shape: Shape) -> int:
    return max(math.prod(layout.triple(shape, 1)) // _SMALLEST_TILE_PIXELS, 1)


def forecast_job(request: Request, model: Model) -> float:
    """The seconds that the whole image would take on this machine, with zarr as its output."""
    spec, runner = JobSpec(request, "preview.zarr"), request.threads()
    plan = spec.plan(model, runner)
    return forecast_seconds(plan, spec.denoiser(model, plan), runner)
