"""Arithmetic on regions of an array, and on the grids that cover them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import TypeAlias

Shape: TypeAlias = tuple[int, ...]
Region: TypeAlias = tuple[slice, ...]
"""One slice an axis, each with a start, a stop and no step."""


def whole(shape: Shape) -> Region:
    return tuple(slice(0, length) for length in shape)


def extent(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def clamp(region: Region, shape: Shape) -> Region:
    """The region with every start and stop spelled out, and inside `shape`."""
    bounds = (part.indices(length)[:2] for part, length in zip(region, shape, strict=True))
    return tuple(slice(start, max(start, stop)) for start, stop in bounds)


def relative(region: Region, to: Region) -> Region:
    """The region, counted from the corner of `to`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, to, strict=True)
    )


def pieces(region: Region, box: Shape) -> Iterator[tuple[Shape, Region]]:
    """The index of each box of a grid that the region touches, and their common part."""
    axes = [
        [
            (index, slice(max(part.start, index * size), min(part.stop, (index + 1) * size)))
            for index in range(part.start // size, -(-part.stop // size))
        ]
        for part, size in zip(region, box, strict=True)
    ]
    for piece in product(*axes):
        yield tuple(index for index, _ in piece), tuple(part for _, part in piece)


def describe(region: Region) -> str:
    return "[" + ", ".join(f"{part.start}:{part.stop}" for part in region) + "]"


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


def cut_in_order(region: Region, box: Shape, order: Sequence[int]) -> Iterator[Region]:
    """Like `cut`, with the axes from slowest to fastest in this order."""
    back = sorted(range(len(order)), key=order.__getitem__)
    for part in cut(tuple(region[axis] for axis in order), tuple(box[axis] for axis in order)):
        yield tuple(part[place] for place in back)


def common(one: Region, other: Region) -> Region:
    """The part that two overlapping regions share."""
    pairs = zip(one, other, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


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
