"""The driver for numpy arrays: threads fill one result, each reading its tile in place."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine import grids
from nlm_stream.engine.denoiser import Denoiser, block_pixels, divide
from nlm_stream.engine.runner import Call, Runner
from nlm_stream.engine.scene import Parcel, Scene
from nlm_stream.formats.raster import Region
from nlm_stream.formats.regions import whole
from nlm_stream.methods.fitted import Fitted

# Below this, handing a tile to another thread costs about as much as it saves.
_SMALLEST_TILE_PIXELS = 2**14


def denoise_in_memory(
    scene: Scene, fitted: Fitted, dtype: np.dtype[Any], runner: Runner
) -> NDArray[Any]:
    layout = scene.layout
    frame = math.prod(layout.triple(layout.shape, 1))
    frames = math.prod(layout.shape) // (frame * layout.length("s"))
    threads = min(runner.threads, max(frame * frames // _SMALLEST_TILE_PIXELS, 1))
    parts = 1 if frames >= 8 * threads else threads // math.gcd(threads, frames)
    pixels = block_pixels(layout, fitted.halo)
    tile = divide(
        layout, layout.shape, fitted.halo, min(pixels, -(-frame // parts) * 9 // 8), parts
    )
    if parts == 1 and frame < pixels:
        tile = grids.grow(tile, layout.shape, min(pixels, frame * frames // (8 * threads)), ())

    denoiser = Denoiser(scene.for_tasks(), fitted, dtype, pixels)
    result = np.empty(layout.shape, dtype)

    def fill(region: Region, parcel: Parcel) -> None:
        denoiser(region, parcel, result[region])

    tiles = grids.cut(whole(layout.shape), tile)
    calls = (Call("denoise", fill, (each, scene.parcel(denoiser.reach(each)))) for each in tiles)
    runner.run(calls, lambda *_: None)
    return result
