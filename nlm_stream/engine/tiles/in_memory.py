"""The driver for results in memory: threads fill arrays, each reading its own tile."""

import math
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.source.source import Excerpt, Sent, Source
from nlm_stream.engine.tiles.denoiser import Denoiser, block_pixels, divide
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Region, Shape, extent, relative
from nlm_stream.methods.model.model import Model, halo_of

# Below this, handing a tile to another thread costs about as much as it saves.
_SMALLEST_TILE_PIXELS = 2**14
# The frames of a halo along time are prepared again by each tile, so a tile spans many more.
_FRAMES_A_HALO_FRAME = 16


def read_regions(source: Source, parts: Sequence[Region], runner: Runner) -> list[Excerpt]:
    """The pixels that the filter would start from."""
    read = source.for_tasks().read
    calls = [Call("read", read, ((part,), [source.sent(part)])) for part in parts]
    return [excerpt for (excerpt,) in runner.gather(calls)]


def denoise_regions(
    source: Source,
    parts: Sequence[Region],
    model: Model,
    dtype: np.dtype[Any],
    runner: Runner,
    progress: Progress = silent,
) -> list[NDArray[Any]]:
    """Those parts of the whole image's result. Each must hold every colour sample."""
    layout, halo = source.layout, halo_of(model, source.layout)
    denoiser = Denoiser(source.for_tasks(), model, dtype, block_pixels(layout, halo))
    results = [np.empty(extent(part), dtype) for part in parts]
    share = -(-runner.threads // len(parts))
    boxes = [_tile(layout, extent(part), halo, denoiser.pixels, share) for part in parts]

    def fill(number: int, tile: Region, sent: Sent) -> None:
        denoiser(tile, sent, results[number][relative(tile, parts[number])])

    calls = (
        Call("denoise", fill, (number, tile, source.sent(denoiser.reach(tile))))
        for number, part in enumerate(parts)
        for tile in regions.cut(part, boxes[number])
    )
    done, total = count(1), sum(map(regions.count, map(extent, parts), boxes))
    progress("denoising", 0, total)
    runner.run(calls, lambda *_: progress("denoising", next(done), total))
    return results


def _tile(layout: Layout, shape: Shape, halo: Shape, pixels: int, threads: int) -> Shape:
    """About a block in space, and cut so that every thread gets the same work."""
    frame = math.prod(layout.triple(shape, 1))
    values = math.prod(shape) // layout.length("s")
    threads = min(threads, max(values // _SMALLEST_TILE_PIXELS, 1))
    spans = [1] * len(halo)
    for axis in layout.frames:
        if halo[axis]:
            stretches = max(shape[axis] // (_FRAMES_A_HALO_FRAME * halo[axis]), 1)
            spans[axis] = -(-shape[axis] // stretches)
    frames = regions.count(shape, tuple(spans)) // (frame * layout.length("s"))
    parts = 1 if frames >= 8 * threads else threads // math.gcd(threads, frames)
    box = divide(layout, shape, halo, min(pixels, -(-frame // parts) * 9 // 8), parts)
    tile = tuple(map(max, box, spans))
    if parts == 1 and frame < pixels:
        return regions.grow(tile, shape, min(pixels, values // (8 * threads)), ())
    return tile
