"""Which blocks the first pass reads. It follows from the image's shape, and not from its pixels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Region, Shape, extent, whole

# By the number of spatial axes. Many small blocks spread a sample, and large ones cover an image.
_SMALL_PIXELS = {2: 2**14, 3: 2**15}
_LARGE_PIXELS = {2: 2**18, 3: 2**19}
_SIDE = 32

_DEFAULT_PIXELS = {2: 2**20, 3: 3 * 2**19}
_READ_WHOLE_PIXELS = 2**21
_MOST_SMALL_BLOCKS = 1024
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class SampleGrid:
    """One channel of an image, or of a part of it, cut into blocks of one frame."""

    layout: Layout
    channel: int
    side: Shape
    """Along each of `axes`."""
    within: Region | None = None

    @classmethod
    def small(cls, layout: Layout, channel: int, part: Region | None = None) -> Self:
        return cls._with_blocks_of(_SMALL_PIXELS[len(layout.space)], layout, channel, part)

    @classmethod
    def large(cls, layout: Layout, channel: int, part: Region | None = None) -> Self:
        return cls._with_blocks_of(_LARGE_PIXELS[len(layout.space)], layout, channel, part)

    @classmethod
    def _with_blocks_of(
        cls, pixels: int, layout: Layout, channel: int, part: Region | None
    ) -> Self:
        extents = tuple((extent(part) if part else layout.shape)[axis] for axis in layout.space)
        # Growing y and x first keeps down the slices that a block of a volume has to decode.
        side = regions.grow((_SIDE,) * len(extents), extents, pixels, range(len(extents))[-2:])
        return cls(layout, channel, (1,) * len(layout.frames) + side, part)

    @property
    def part(self) -> Region:
        return self.within or whole(self.layout.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        return *self.layout.frames, *self.layout.space

    @property
    def counts(self) -> Shape:
        """A remainder of under half a block joins the block before it."""
        sides = zip(self.axes, self.side, strict=True)
        return tuple((2 * extent(self.part)[axis] + side) // (2 * side) for axis, side in sides)

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    @property
    def pixels(self) -> int:
        return math.prod(extent(self.part)[axis] for axis in self.axes)

    @property
    def default_count(self) -> int:
        """How many blocks make a sample of the usual size."""
        share = _DEFAULT_PIXELS[len(self.layout.space)] / self.pixels
        return min(math.ceil(share * self.total), self.total, _MOST_SMALL_BLOCKS)

    def region(self, index: Shape) -> Region:
        region = list(whole(self.layout.shape))
        for axis in self.layout.positions("c"):
            region[axis] = slice(self.channel, self.channel + 1)
        for axis, at, side, count in zip(self.axes, index, self.side, self.counts, strict=True):
            start, end = self.part[axis].start + at * side, self.part[axis].stop
            region[axis] = slice(start, end if at == count - 1 else start + side)
        return tuple(region)

    def indices_in(self, region: Region) -> Iterator[Shape]:
        """The blocks that start inside `region`, in a grid over the whole image."""
        sides = zip(self.axes, self.side, self.counts, strict=True)
        spans = tuple(
            slice(-(-region[axis].start // side), min(-(-region[axis].stop // side), count))
            for axis, side, count in sides
        )
        return map(regions.start_of, regions.cut(spans, (1,) * len(spans)))

    def spread(self, count: int) -> Iterator[Shape]:
        """`count` different blocks, spread evenly, in the order of storage."""
        return _spread(min(count, self.total), self.counts, 0)


def _spread(count: int, grid: Shape, turn: int) -> Iterator[Shape]:
    """A lattice whose rows are staggered by the golden ratio.

    Blocks come in rows and slabs, so that they share the strips and slices that hold them.
    """
    if not grid:
        yield ()
        return
    length, rest = grid[0], grid[1:]
    lengths = sorted(grid)
    # The same step along every axis, but for axes that are shorter than that step.
    steps = ((math.prod(lengths[i:]) / count) ** (1 / (len(grid) - i)) for i in range(len(grid)))
    step = max(steps)
    rows = min(max(round(length / step), -(-count // math.prod(rest)), 1), length, count)
    phase = (0.5 + turn * _GOLDEN * math.sqrt(len(grid))) % 1
    for row in range(rows):
        low, high = row * length // rows, (row + 1) * length // rows
        share = (row + 1) * count // rows - row * count // rows
        for others in _spread(share, rest, turn * rows + row):
            yield low + int(phase * (high - low)), *others


def first_sample(
    layout: Layout,
    channel: int,
    fraction: float | None,
    share: float = 1.0,
    part: Region | None = None,
) -> tuple[SampleGrid, int]:
    """The grid to read from, and how many of its blocks. `share` scales the default sample."""
    small, large = SampleGrid.small(layout, channel, part), SampleGrid.large(layout, channel, part)
    if fraction is None:
        if small.pixels <= share * _READ_WHOLE_PIXELS:
            return large, large.total
        return small, math.ceil(share * small.default_count)
    if fraction == 1 or fraction * small.total > _MOST_SMALL_BLOCKS:
        return large, math.ceil(fraction * large.total)
    return small, math.ceil(fraction * small.total)
