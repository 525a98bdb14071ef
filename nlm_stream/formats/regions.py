"""Boxes of an array, and the grids that cover them."""

from collections.abc import Iterator
from itertools import product

from nlm_stream.formats.raster import Region, Shape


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


def pieces(region: Region, cell: Shape) -> Iterator[tuple[Shape, Region]]:
    """The index of each cell of a grid that the region touches, and their common part."""
    axes = [
        [
            (index, slice(max(part.start, index * size), min(part.stop, (index + 1) * size)))
            for index in range(part.start // size, -(-part.stop // size))
        ]
        for part, size in zip(region, cell, strict=True)
    ]
    for piece in product(*axes):
        yield tuple(index for index, _ in piece), tuple(part for _, part in piece)


def describe(region: Region) -> str:
    return "[" + ", ".join(f"{part.start}:{part.stop}" for part in region) + "]"
