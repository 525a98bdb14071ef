"""The shapes of a pyramid's levels."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import sqrt
from numbers import Integral
from operator import mul

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.regions import Shape, counts

_SMALLEST_SIDE = 256
"""By default a pyramid ends with the first level whose planes fit this square."""


def level_shapes(raster: Raster, levels: int | None, axes: str) -> tuple[Shape, ...]:
    """From the full resolution down. `axes` are those that the format can halve, if any."""
    shapes = [raster.pixels.shape]
    if levels is not None and (not isinstance(levels, Integral) or levels < 1):
        raise InputError(f"levels must be a whole number of 1 or more, not {levels!r}.")
    if not axes:
        if levels not in (None, 1):
            raise InputError("Only .ome.zarr and .ome.tif hold a pyramid. Use one, or drop levels.")
        return tuple(shapes)
    depth = _voxel_depth(raster)
    while len(shapes) != levels:
        lengths = zip(shapes[-1], raster.axes, strict=True)
        side = max((length for length, axis in lengths if axis in "yx"), default=1)
        if levels is None and side <= _SMALLEST_SIDE:
            break
        if side == 1:
            raise InputError(
                f"An image of shape {shapes[0]} has at most {len(shapes)} levels, not {levels}. "
                "Ask for fewer."
            )
        # z is halved too if that leaves the voxels nearer to cubes.
        halved, depth = (axes, depth) if depth < sqrt(2) else ("yx", depth / 2)
        shapes.append(counts(shapes[-1], tuple(1 + (axis in halved) for axis in raster.axes)))
    return tuple(shapes)


def _voxel_depth(raster: Raster) -> float:
    """The step along z over that within a plane. Viewers take an unknown step for 1."""
    sizes = dict(zip(raster.axes, zip(raster.scale, raster.units, strict=True), strict=True))
    depth, unit = sizes.get("z", (None, None))
    widths = [convert(*sizes[axis], unit) or sizes[axis][0] or 1 for axis in "yx" if axis in sizes]
    return (depth or 1) / max(widths, default=1)


def total_factors(shapes: Sequence[Shape]) -> list[Shape]:
    """How many pixels of the full resolution make one of each level."""
    steps = (counts(*pair) for pair in pairwise(shapes))
    return list(
        accumulate(steps, lambda a, b: tuple(map(mul, a, b)), initial=(1,) * len(shapes[0]))
    )
