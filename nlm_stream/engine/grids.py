"""Arithmetic on boxes of pixels and on the grids that they form."""

import math
from collections.abc import Iterable, Iterator, Sequence

from nlm_stream.formats.raster import Region, Shape


def start_of(region: Region) -> Shape:
    return tuple(part.start for part in region)


def with_halo(region: Region, halo: Shape, shape: Shape) -> Region:
    """`region` and as much of its halo as lies inside the image."""
    sides = zip(region, halo, shape, strict=True)
    return tuple(slice(max(part.start - h, 0), min(part.stop + h, n)) for part, h, n in sides)


def hull(regions: Iterable[Region]) -> Region:
    """The smallest region that holds them all."""
    axes = zip(*regions, strict=True)
    return tuple(slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in axes)


def counts(shape: Shape, box: Shape) -> Shape:
    """How many boxes cover each axis."""
    return tuple(-(-length // side) for length, side in zip(shape, box, strict=True))


def count(shape: Shape, box: Shape) -> int:
    return math.prod(counts(shape, box))


def round_up(box: Shape, unit: Shape) -> Shape:
    return tuple(n * side for n, side in zip(counts(box, unit), unit, strict=True))


def clip(box: Shape, shape: Shape) -> Shape:
    return tuple(map(min, box, shape))


def cut(region: Region, box: Shape) -> Iterator[Region]:
    """Boxes that cover `region` from its corner, last axis fastest. None is made ahead of time."""
    if not region:
        yield ()
        return
    first, side = region[0], box[0]
    for start in range(first.start, first.stop, side):
        part = slice(start, min(start + side, first.stop))
        for rest in cut(region[1:], box[1:]):
            yield part, *rest


def snap(region: Region, box: Shape, shape: Shape) -> Region:
    """`region` widened to whole boxes of the grid that starts at the image's corner."""
    sides = zip(region, box, shape, strict=True)
    return tuple(slice(p.start // b * b, min(-(-p.stop // b) * b, n)) for p, b, n in sides)


def grow(box: Shape, shape: Shape, size: int, first: Sequence[int]) -> Shape:
    """Double `box` until it holds `size` values or the whole shape.

    The shortest of the axes `first` doubles each time. The others follow once those are full.
    """
    sides = list(clip(box, shape))
    while math.prod(sides) < size:
        unfilled = [axis for axis in reversed(range(len(shape))) if sides[axis] < shape[axis]]
        if not unfilled:
            break
        preferred = [axis for axis in unfilled if axis in first]
        axis = min(preferred, key=sides.__getitem__) if preferred else unfilled[0]
        sides[axis] = min(2 * sides[axis], shape[axis])
    return tuple(sides)
