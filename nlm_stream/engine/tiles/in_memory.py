"""The driver for numpy arrays: threads fill one result, each reading its tile in place."""

import math
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.progress import Progress
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.source.source import Sent, Source
from nlm_stream.engine.tiles.denoiser import Denoiser, block_pixels, divide
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Region, Shape, whole
from nlm_stream.methods.model.model import Model, halo_of

# Below this, handing a tile to another thread costs about as much as it saves.
_SMALLEST_TILE_PIXELS = 2**14
# The frames of a halo along time are prepared again by each tile, so a tile spans many more.
_FRAMES_A_HALO_FRAME = 16


def denoise_in_memory(
    source: Source, model: Model, dtype: np.dtype[Any], runner: Runner, progress: Progress
) -> NDArray[Any]:
    layout = source.layout
    halo = halo_of(model, layout)
    pixels = block_pixels(layout, halo)
    tile = _tile(layout, halo, pixels, runner.threads)
    denoiser = Denoiser(source.for_tasks(), model, dtype, pixels)
    result = np.empty(layout.shape, dtype)

    def fill(region: Region, sent: Sent) -> None:
        denoiser(region, sent, result[region])

    tiles = regions.cut(whole(layout.shape), tile)
    calls = (Call("denoise", fill, (each, source.sent(denoiser.reach(each)))) for each in tiles)
    done, total = count(1), regions.count(layout.shape, tile)
    progress("denoising", 0, total)
    runner.run(calls, lambda *_: progress("denoising", next(done), total))
    return result


def _tile(layout: Layout, halo: Shape, pixels: int, threads: int) -> Shape:
    """About a block in space, and cut so that every thread gets the same work."""
    frame = math.prod(layout.triple(layout.shape, 1))
    values = math.prod(layout.shape) // layout.length("s")
    threads = min(threads, max(values // _SMALLEST_TILE_PIXELS, 1))
    spans = [1] * len(halo)
    for axis in layout.frames:
        if halo[axis]:
            stretches = max(layout.shape[axis] // (_FRAMES_A_HALO_FRAME * halo[axis]), 1)
            spans[axis] = -(-layout.shape[axis] // stretches)
    frames = regions.count(layout.shape, tuple(spans)) // (frame * layout.length("s"))
    parts = 1 if frames >= 8 * threads else threads // math.gcd(threads, frames)
    box = divide(layout, layout.shape, halo, min(pixels, -(-frame // parts) * 9 // 8), parts)
    tile = tuple(map(max, box, spans))
    if parts == 1 and frame < pixels:
        return regions.grow(tile, layout.shape, min(pixels, values // (8 * threads)), ())
    return tile
