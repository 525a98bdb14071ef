"""Boxes of an image, and grids of overlapping blocks that do not depend on the tiles."""

from dataclasses import dataclass
from typing import Self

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

    def inside(self, shape: tuple[int, ...]) -> Self:
        return type(self)(np.maximum(self.start, 0), np.minimum(self.stop, shape))


@dataclass(frozen=True)
class Placed:
    """The (samples, z, y, x) values of a box."""

    values: Floats
    box: Box

    def __getitem__(self, box: Box) -> Floats:
        # Kernels do not check their bounds, so a halo that is too small must stop here.
        assert (self.box.start <= box.start).all() and (box.stop <= self.box.stop).all()
        return self.values[:, *map(slice, box.start - self.box.start, box.stop - self.box.start)]


@dataclass(frozen=True)
class CellGrid:
    """A block of shape `sides` at each combination of the `starts` along z, y and x."""

    starts: tuple[NDArray[np.int64], ...]
    sides: tuple[int, ...]

    @classmethod
    def over(cls, shape: tuple[int, ...], side: int, step: int, shift: int = 0) -> Self:
        """Blocks that cover an image without leaving it, laid from its centre outwards.

        So a mirrored image gets the mirrored grid, whatever its length.
        """
        sides = tuple(min(side, length) for length in shape)
        starts = []
        for last in np.subtract(shape, sides):
            half = np.append(0, np.arange(last // 2 - shift, 0, -step)[::-1])
            starts.append(np.append(half[2 * half < last], last - half[::-1]))
        return cls(tuple(starts), sides)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.starts))

    @property
    def box(self) -> Box:
        """What the blocks cover."""
        first, last = np.array([(each[0], each[-1]) for each in self.starts]).T
        return Box(first, last + self.sides)

    @property
    def local_starts(self) -> tuple[NDArray[np.int64], ...]:
        """The starts, counted from the corner of `box`."""
        return tuple(each - each[0] for each in self.starts)

    def indices_touching(self, box: Box) -> Box:
        """The range of the blocks that overlap `box`."""
        bounds = zip(self.starts, box.start - self.sides + 1, box.stop, strict=True)
        return Box(*np.array([np.searchsorted(each, limits) for each, *limits in bounds]).T)

    def select(self, indices: Box) -> Self:
        ranges = zip(self.starts, indices.start, indices.stop, strict=True)
        return type(self)(tuple(each[first:stop] for each, first, stop in ranges), self.sides)

    def touching(self, box: Box) -> Self:
        return self.select(self.indices_touching(box))
