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
from nlm_stream.geometry.regions import Region, whole
from nlm_stream.methods.model.model import (
    Model,
    halo_of,
)

# Below this, handing a tile to another thread costs about as much as it saves.
_SMALLEST_TILE_PIXELS = 2**14


def denoise_in_memory(
    source: Source, model: Model, dtype: np.dtype[Any], runner: Runner, progress: Progress
) -> NDArray[Any]:
    layout = source.layout
    frame = math.prod(layout.triple(layout.shape, 1))
    frames = math.prod(layout.shape) // (frame * layout.length("s"))
    threads = min(runner.threads, max(frame * frames // _SMALLEST_TILE_PIXELS, 1))
    parts = 1 if frames >= 8 * threads else threads // math.gcd(threads, frames)
    pixels = block_pixels(layout, halo_of(model, layout))
    tile = divide(
        layout,
        layout.shape,
        halo_of(model, layout),
        min(pixels, -(-frame // parts) * 9 // 8),
        parts,
    )
    if parts == 1 and frame < pixels:
        tile = regions.grow(tile, layout.shape, min(pixels, frame * frames // (8 * threads)), ())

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
