"""The tile function that every driver calls: from a window of the image to denoised pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.axes import Layout
from nlm_stream.blocks import Triple, trim
from nlm_stream.engine import grids
from nlm_stream.engine.nodata import as_value_of, step_off
from nlm_stream.engine.scene import Parcel, Scene
from nlm_stream.formats.raster import Region, Shape
from nlm_stream.formats.regions import extent, relative
from nlm_stream.methods.fitted import Fitted

# The kernels work on vectors along x, and on grids with steps that divide these.
_ALIGNMENT = (4, 8, 16)
# What the end of a row costs, as if it were this many more pixels of halo.
_ROW_COST = (0, 0, 8)


def block_pixels(layout: Layout, halo: Triple) -> int:
    """The best size of a block: small enough to stay in cache, but large beside its halo."""
    if len(layout.space) == 2:
        return min(max(2**19, (24 * max(halo)) ** 2), 2**22)
    return min(max(2**21, (10 * max(halo)) ** 3), 2**23)


def divide(layout: Layout, shape: Shape, halo: Triple, pixels: int, multiple: int = 1) -> Shape:
    """The block that cuts a frame of `shape` evenly, with the least halo, into at most `pixels`.

    Where it can, the number of blocks is a multiple of `multiple`.
    """
    extents = layout.triple(shape, 1)
    parts = [1, 1, 1]

    def sides(parts: list[int]) -> Triple:
        even = grids.round_up(grids.counts(extents, tuple(parts)), _ALIGNMENT)
        z, y, x = grids.clip(even, extents)
        return z, y, x

    def thickness(axis: int) -> float:
        side = sides(parts)[axis]
        return side / (halo[axis] + _ROW_COST[axis] + 0.5) if side > _ALIGNMENT[axis] else 0

    while math.prod(sides(parts)) > pixels and any(map(thickness, range(3))):
        axis = max(range(3), key=thickness)
        parts[axis] += 1 + parts[axis] // 16
    if math.prod(parts) < 8 * multiple:
        axis = max(range(3), key=thickness)
        while math.prod(parts) % multiple:
            parts[axis] += 1
    return layout.whole_samples(layout.per_axis(sides(parts), 1))


@dataclass(frozen=True)
class Denoiser:
    """It works through a tile in blocks, so that the float32 copies stay small."""

    scene: Scene
    fitted: Fitted
    dtype: np.dtype[Any]
    pixels: int
    """The most that a block may hold."""

    @property
    def halo(self) -> Shape:
        return self.scene.layout.per_axis(self.fitted.halo, 0)

    def reach(self, tile: Region) -> Region:
        """All that must be read to denoise `tile`."""
        return grids.with_halo(tile, self.halo, self.scene.layout.shape)

    def __call__(self, tile: Region, parcel: Parcel, out: Any = None) -> NDArray[Any]:
        """The denoised `tile`, given the parcel of its `reach`."""
        layout, halo, shape = self.scene.layout, self.fitted.halo, extent(tile)
        (window,) = self.scene.read([self.reach(tile)], [parcel])
        out = np.empty(shape, self.dtype) if out is None else out
        nodata = as_value_of(self.scene.nodata, self.dtype)
        for box in grids.cut(tile, divide(layout, shape, halo, self.pixels)):
            block = window.block(box, halo)
            channel = sum(box[axis].start for axis in layout.positions("c"))
            result = self.fitted.denoise_block(block, channel, self.dtype, self.scene.alpha)
            valid = True if block.valid is None else trim(block.valid, halo)
            for colour in self.scene.colours if nodata is not None else ():
                step_off(nodata, result[colour], block.core[colour], valid)
            layout.as_block(out[relative(box, tile)])[...] = result
        return out
