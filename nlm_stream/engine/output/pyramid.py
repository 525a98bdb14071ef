"""Making each level of a pyramid from the one before."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.output.protocol import Output
from nlm_stream.engine.source.nodata import as_value_of, step_off
from nlm_stream.formats.raster import Level
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, relative, whole
from nlm_stream.methods.casting import cast

_TILE_INPUT = 2**20
"""About how many values of the level above make one tile."""
_READ_VALUES = 2**18
_SUMMED_VALUES = 2**15


def level_memory(output: Output) -> int:
    """The most that each task holds that makes or packs a part of a level."""
    task = output.task_memory
    if len(output.shapes) > 1:
        # A tile and its encoding, or a tile and what is being read.
        tile = min(max(math.prod(output.unit), _TILE_INPUT // 2), math.prod(output.shapes[0]))
        task = max(task, 5 * tile * output.dtype.itemsize + 384 * min(_SUMMED_VALUES, tile))
    return task


@dataclass(frozen=True)
class Shrinker:
    """Computes tiles of a level from the level above it."""

    source: Level
    level: Level
    nodata: float | None

    @property
    def factors(self) -> Shape:
        return regions.counts(self.source.shape, self.level.shape)

    @property
    def tile(self) -> Shape:
        halved = [axis for axis, factor in enumerate(self.factors) if factor > 1]
        size = _TILE_INPUT // math.prod(self.factors)
        return regions.grow(self.level.unit, self.level.shape, size, halved)

    def __call__(self, tile: Region) -> NDArray[Any]:
        source, factors = self.source, self.factors
        result = np.empty(extent(tile), source.dtype)
        nodata = as_value_of(self.nodata, source.dtype)
        read = regions.grow(regions.counts(source.chunks, factors), result.shape, _READ_VALUES, ())
        summed = regions.grow((1,) * result.ndim, read, _SUMMED_VALUES, ())
        for part in regions.cut(tile, read):
            values, target = source[self._above(part, source.shape)], result[relative(part, tile)]
            for box in regions.cut(whole(target.shape), summed):
                target[box] = shrink(values[self._above(box, values.shape)], factors, nodata)
        return result

    def _above(self, region: Region, shape: Shape) -> Region:
        sides = zip(region, self.factors, shape, strict=True)
        return tuple(slice(part.start * f, min(part.stop * f, n)) for part, f, n in sides)


def shrink(values: NDArray[Any], factors: Shape, nodata: Any) -> NDArray[Any]:
    """The mean of the valid values in each box. A box with none keeps its first value."""
    odd = [(0, -length % factor) for length, factor in zip(values.shape, factors, strict=True)]
    if any(after for _, after in odd):
        values = np.pad(values, odd, mode="edge")
    working = np.float32 if values.dtype.itemsize <= 2 else np.float64
    # Dividing first keeps the largest floats from overflowing.
    shares = np.multiply(values, 1 / math.prod(factors), dtype=working)
    if (values.dtype.kind != "f" or np.isfinite(values).all()) and nodata is None:
        return cast(_sums(shares, factors), values.dtype, own=True)

    valid = np.isfinite(values) & (nodata is None or values != nodata)
    count: NDArray[Any] = _sums(valid.astype(np.uint8), factors).astype(working)
    mean = _sums(np.where(valid, shares, 0), factors) / (np.maximum(count, 1) / math.prod(factors))
    result = cast(mean, values.dtype)
    if nodata is not None:
        step_off(nodata, result, mean, count > 0)
    return np.where(count > 0, result, values[tuple(slice(None, None, n) for n in factors)])


def _sums(values: NDArray[Any], factors: Shape) -> NDArray[Any]:
    """The sum of each box, whose sides are 1 or 2."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            before = (slice(None),) * axis
            values = values[(*before, slice(0, None, 2))] + values[(*before, slice(1, None, 2))]
    return values
