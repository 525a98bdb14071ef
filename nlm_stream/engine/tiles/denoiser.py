"""The tile function that every driver calls: from an excerpt of the image to denoised pixels."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.source.nodata import as_value_of, step_off
from nlm_stream.engine.source.source import Excerpt, Sent, Source
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.blocks import StoredBlock, Triple, trim
from nlm_stream.geometry.regions import Region, Shape, extent, relative
from nlm_stream.methods.model.model import Model, channels_of, halo_of

# The kernels work on vectors along x, and on grids with steps that divide these.
_ALIGNMENT = (4, 8, 16)
# What the end of a row costs, as if it were this many more pixels of halo.
_ROW_COST = (0, 0, 8)


def block_pixels(layout: Layout, halo: Shape) -> int:
    """The best size of a block: small enough to stay in cache, but large beside its halo."""
    halo = layout.triple(halo, 0)
    if len(layout.space) == 2:
        return min(max(2**19, (24 * max(halo)) ** 2), 2**22)
    return min(max(2**21, (10 * max(halo)) ** 3), 2**23)


def divide(layout: Layout, shape: Shape, halo: Shape, pixels: int, multiple: int = 1) -> Shape:
    """The block that cuts a frame of `shape` evenly, with the least halo, into at most `pixels`.

    Where it can, the number of blocks is a multiple of `multiple`.
    """
    extents, halo = layout.triple(shape, 1), layout.triple(halo, 0)
    parts = [1, 1, 1]

    def sides(parts: list[int]) -> Triple:
        even = regions.round_up(regions.counts(extents, tuple(parts)), _ALIGNMENT)
        z, y, x = regions.clip(even, extents)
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

    source: Source
    model: Model
    dtype: np.dtype[Any]
    pixels: int
    """The most that a block may hold."""

    @cached_property
    def halo(self) -> Shape:
        return halo_of(self.model, self.source.layout)

    def reach(self, tile: Region) -> Region:
        """All that must be read to denoise `tile`."""
        return regions.with_halo(tile, self.halo, self.source.layout.shape)

    def __call__(self, tile: Region, sent: Sent, out: Any = None) -> NDArray[Any]:
        """The denoised `tile`, given what was sent of its `reach`."""
        return self.denoise(tile, self.read(tile, sent), out)

    def read(self, tile: Region, sent: Sent) -> Excerpt:
        return self.source.read([self.reach(tile)], [sent])[0]

    def denoise(self, tile: Region, excerpt: Excerpt, out: Any = None) -> NDArray[Any]:
        _keep_freed_memory()
        layout, shape = self.source.layout, extent(tile)
        out = np.empty(shape, self.dtype) if out is None else out
        nodata = as_value_of(self.source.nodata, self.dtype)
        # A run of frames is done place by place, so that each frame is prepared once for all that
        # it helps. Without a time axis, the run is the one index that a block has along any axis.
        time = layout.axes.rfind("t")
        sides = list(divide(layout, shape, self.halo, self.pixels))
        if time >= 0:
            sides[time] = shape[time]
        for run in regions.cut(tile, tuple(sides)):
            channel = channels_of(self.model)[sum(run[a].start for a in layout.positions("c"))]
            room = tuple(max(p.start, n - p.stop) for p, n in zip(run, layout.shape, strict=True))
            halo = channel.halo_within(layout.triple(room, 0), len(layout.space))
            wanted = range(run[time].start, run[time].stop) if time >= 0 else range(1)
            results = channel.denoise_frames(
                partial(_block_at, excerpt, run, time, halo),
                wanted,
                layout.shape[time] if time >= 0 else 1,
                self.dtype,
                self.source.alpha,
            )
            for frame, (block, result) in zip(wanted, results, strict=True):
                valid = True if block.valid is None else trim(block.valid, block.halo)
                for colour in self.source.colours if nodata is not None else ():
                    step_off(nodata, result[colour], block.core[colour], valid)
                layout.as_block(out[relative(_at(run, time, frame), tile)])[...] = result
        return out


@cache
def _keep_freed_memory() -> None:
    """Have glibc reuse a block's scratch arrays, where it would return them to the system.

    It keeps twice the largest allocation that was freed so far, up to 32 MiB. Without this, page
    faults took a quarter of `Auto`'s time. The array is never touched, so it costs no memory.
    """
    np.empty(31 * 2**20, np.uint8)


def _block_at(excerpt: Excerpt, run: Region, time: int, halo: Triple, frame: int) -> StoredBlock:
    return excerpt.block(_at(run, time, frame), halo)


def _at(run: Region, time: int, frame: int) -> Region:
    return run if time < 0 else (*run[:time], slice(frame, frame + 1), *run[time + 1 :])
