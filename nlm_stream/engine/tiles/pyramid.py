"""Making each level of a pyramid from the one before."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.source.nodata import as_value_of, step_off
from nlm_stream.formats.output import Output
from nlm_stream.formats.raster import Level
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, relative, whole
from nlm_stream.methods.casting import cast

_TILE_VALUES = 2**20
_READ_VALUES = 2**18
_SUMMED_VALUES = 2**16


def level_tile(level: Level, factors: Shape) -> Shape:
    halved = [axis for axis, factor in enumerate(factors) if factor > 1]
    return regions.grow(level.unit, level.shape, _TILE_VALUES, halved)


def level_memory(output: Output, dtype: np.dtype[Any]) -> int:
    """The most that one task holds: a tile and its encoding, or a tile and what is being read."""
    if len(output.shapes) == 1:
        return 0
    tile = min(max(math.prod(output.unit), 2 * _TILE_VALUES), math.prod(output.shapes[0]))
    return 5 * tile * dtype.itemsize + 128 * min(_SUMMED_VALUES, tile)


@dataclass(frozen=True)
class Shrinker:
    """The tile function of a level."""

    source: Level
    factors: Shape
    nodata: float | None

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
    corners = [
        values[tuple(slice(at, None, factor) for at, factor in zip(offset, factors, strict=True))]
        for offset in np.ndindex(factors)
    ]
    working = np.float32 if values.dtype.itemsize <= 2 else np.float64
    # Dividing first keeps the largest floats from overflowing.
    shares = (np.divide(corner, len(corners), dtype=working) for corner in corners)
    if (values.dtype.kind != "f" or np.isfinite(values).all()) and nodata is None:
        return cast(np.asarray(sum(shares)), values.dtype, own=True)

    valid = [np.isfinite(corner) & (nodata is None or corner != nodata) for corner in corners]
    count = np.sum(valid, axis=0, dtype=working)
    total = sum(np.where(ok, share, 0) for ok, share in zip(valid, shares, strict=True))
    mean = total / (np.maximum(count, 1) / len(corners))
    result = cast(mean, values.dtype)
    if nodata is not None:
        step_off(nodata, result, mean, count > 0)
    return np.where(count > 0, result, corners[0])
