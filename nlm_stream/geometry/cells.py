"""Boxes of an image, and grids of overlapping cells that do not depend on the tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats


@dataclass(frozen=True)
class Box:
    """From `start` up to `stop` along z, y and x, in the image's coordinates."""

    start: NDArray[np.int64]
    stop: NDArray[np.int64]

    def grown(self, margin: tuple[int, ...]) -> Self:
        return type(self)(self.start - margin, self.stop + margin)

    def joined(self, other: Self) -> Self:
        return type(self)(np.minimum(self.start, other.start), np.maximum(self.stop, other.stop))

    def snapped(self, sides: tuple[int, ...]) -> Self:
        """Widened to whole cells of the grid that starts at the image's corner."""
        return type(self)(self.start // sides * sides, -(-self.stop // sides) * sides)

    def inside(self, shape: tuple[int, ...]) -> Self:
        return type(self)(np.maximum(self.start, 0), np.minimum(self.stop, shape))

    def slices_in(self, outer: Self) -> tuple[slice, ...]:
        """Where it lies in an array that covers `outer`."""
        # Kernels do not check their bounds, so a halo that is too small must stop here.
        assert (outer.start <= self.start).all() and (self.stop <= outer.stop).all()
        return tuple(map(slice, self.start - outer.start, self.stop - outer.start))


@dataclass(frozen=True)
class Placed:
    """The (samples, z, y, x) values of a box."""

    values: Floats
    box: Box

    def __getitem__(self, box: Box) -> Floats:
        return self.values[:, *box.slices_in(self.box)]

    def cut(self, box: Box) -> Self:
        return type(self)(self[box], box)

    def mirrored(self, box: Box) -> Floats:
        """The values of a box that holds this one, and goes on beyond the image's edges."""
        return self.padded(box, "reflect")

    def padded(self, box: Box, mode: Literal["reflect", "symmetric", "constant"]) -> Floats:
        """The same, by another of `numpy.pad`'s rules."""
        margins = zip(self.box.start - box.start, box.stop - self.box.stop, strict=True)
        return np.pad(self.values, [(0, 0), *margins], mode=mode)


@dataclass(frozen=True)
class CellGrid:
    """A cell of shape `sides` at each combination of the `starts` along z, y and x."""

    starts: tuple[NDArray[np.int64], ...]
    sides: tuple[int, ...]

    @classmethod
    def over(
        cls,
        shape: Sequence[int],
        sides: Sequence[int],
        steps: Sequence[int],
        shifts: Sequence[int] = (0, 0, 0),
    ) -> Self:
        """Cells that cover an image without leaving it, laid from its centre outwards.

        So a mirrored image gets the mirrored grid, whatever its length.
        """
        sides = tuple(map(min, sides, shape))
        starts = []
        for last, step, shift in zip(np.subtract(shape, sides), steps, shifts, strict=False):
            half = np.append(0, np.arange(last // 2 - shift, 0, -step)[::-1])
            starts.append(np.append(half[2 * half < last], last - half[::-1]))
        return cls(tuple(starts), sides)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.starts))

    @property
    def box(self) -> Box:
        """What the cells cover."""
        first, last = np.array([(each[0], each[-1]) for each in self.starts]).T
        return Box(first, last + self.sides)

    @property
    def local_starts(self) -> tuple[NDArray[np.int64], ...]:
        """The starts, counted from the corner of `box`."""
        return tuple(each - each[0] for each in self.starts)

    def indices_touching(self, box: Box) -> Box:
        """The range of the cells that overlap `box`."""
        bounds = zip(self.starts, box.start - self.sides + 1, box.stop, strict=True)
        return Box(*np.array([np.searchsorted(each, limits) for each, *limits in bounds]).T)

    def select(self, indices: Box) -> Self:
        ranges = zip(self.starts, indices.start, indices.stop, strict=True)
        return type(self)(tuple(each[first:stop] for each, first, stop in ranges), self.sides)

    def touching(self, box: Box) -> Self:
        return self.select(self.indices_touching(box))

    def within(self, box: Box) -> Self:
        overhang = np.subtract(self.sides, 1)
        return self.touching(Box(box.start + overhang, box.stop - overhang))


def pooled(numbers: Floats, radii: Sequence[int]) -> Floats:
    """Sums over neighbouring cells along the last axes, weighted by a tent that is 1 at its tip."""
    for axis, radius in enumerate(radii, -len(radii)):
        lines = np.moveaxis(numbers, axis, 0)
        sums = lines.copy(order="K")
        for step in range(1, min(radius + 1, len(lines))):
            weighted = lines * (1 - step / (radius + 1))
            sums[step:] += weighted[:-step]
            sums[:-step] += weighted[step:]
        numbers = np.moveaxis(sums, 0, axis)
    return numbers
