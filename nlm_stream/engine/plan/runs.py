"""Runs: boxes of neighbouring tiles that are read through one window of decoded chunks.

A chunk is decoded once for each run that touches it. A wider run thus decodes less, but needs a
larger window.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent

# A count along one axis repeats itself, so this many boxes stand for all.
_BOXES_COUNTED = 1024


class Chunked(NamedTuple):
    """An array of the image's shape that is stored in chunks."""

    chunk: Shape
    bundle: Shape
    itemsize: int


class Run(NamedTuple):
    shape: Shape
    axis: int
    """The slowest in the order of its tiles, along which the window slides."""
    window: int
    """In bytes."""
    decodes: float
    """For each chunk, on average."""


@dataclass(frozen=True)
class Tiling:
    """The tiles of a job, and the chunks that lie under them."""

    shape: Shape
    region: Region
    tile: Shape
    halo: Shape
    arrays: Sequence[Chunked]

    def run(self, shape: Shape, axis: int) -> Run:
        window = 0 if shape == self.tile else self.held(shape, axis)
        decoded = sum(
            array.itemsize * math.prod(map(self._reads, range(len(shape)), shape, array.chunk))
            for array in self.arrays
        )
        stored = sum(array.itemsize for array in self.arrays)
        return Run(shape, axis, window, decoded / stored if stored else 1.0)

    def held(self, run: Shape, axis: int) -> int:
        """The most bytes that a `Window` holds of such a run."""
        reach = [min(n + 2 * h, m) for n, h, m in zip(run, self.halo, self.shape, strict=True)]
        across = math.prod(reach) // reach[axis]
        along = self.region[axis].start, reach[axis], self.tile[axis], self.halo[axis]
        return sum(
            across * _depth(*along, each.bundle[axis]) * each.itemsize for each in self.arrays
        )

    def _reads(self, axis: int, side: int, chunk: int) -> float:
        part = self.region[axis]
        return _reads(part.start, part.stop, self.shape[axis], side, self.halo[axis], chunk)

    def growing_runs(self, window: int, most_tiles: float) -> Iterator[Run]:
        """Runs within both limits. For each axis to slide along, they grow where it gains most."""
        lengths = extent(self.region)
        sides = list(map(_run_sides, lengths, self.tile))
        single = self.run(self.tile, 0)
        yield single
        for slide in (axis for axis, choices in enumerate(sides) if choices):
            run = single._replace(axis=slide)
            while wider := [
                each
                for axis in reversed(range(len(lengths)))
                for side in sides[axis]
                if side > run.shape[axis]
                and regions.count(shape := _with(run.shape, axis, side), self.tile) <= most_tiles
                and (each := self.run(shape, slide)).window <= window
            ]:
                run = max(wider, key=partial(_gain, most_tiles, run))
                yield run

    def shares(self, axis: int) -> bool:
        """Whether neighbouring tiles along this axis read some of the same bundles."""
        start, side = self.region[axis].start, self.tile[axis]
        return bool(self.halo[axis]) or any(
            side % each.bundle[axis] or start % each.bundle[axis] for each in self.arrays
        )

    def slab(self, unit: Shape, count: int) -> tuple[Shape, int, int]:
        """What to rechunk at a time, as a box of about `count` units.

        Returns its shape, the axis along which slabs follow each other, and the most bytes that
        the copy holds. Slabs span all other axes along which bundles are shared.
        """
        lengths = extent(self.region)
        every = range(len(lengths))
        widest = tuple(lengths[axis] if self.shares(axis) else unit[axis] for axis in every)
        choices = []
        for slide in every:
            slab = _with(widest, slide, unit[slide])
            for axis in slide, *reversed(every):
                while regions.count(slab, unit) < count and slab[axis] < lengths[axis]:
                    slab = _with(slab, axis, min(2 * slab[axis], lengths[axis]))
            choices.append((slab, slide, self._copied(slab)))
        return min(choices, key=lambda choice: choice[2])

    def _copied(self, slab: Shape) -> int:
        return sum(
            each.itemsize
            * math.prod(map(_span, self.region, self.shape, slab, self.halo, each.bundle))
            for each in self.arrays
        )


def _with(shape: Shape, axis: int, side: int) -> Shape:
    return (*shape[:axis], side, *shape[axis + 1 :])


def _gain(most_tiles: float, last: Run, wider: Run) -> float:
    """The decodes saved for what is spent: memory, and tiles too where their number is limited."""
    growth = math.log(math.prod(wider.shape) / math.prod(last.shape))
    spent = math.log((wider.window + 1) / (last.window + 1)) if last.window else growth
    spent += growth * (1 if math.isfinite(most_tiles) else 1e-3)
    return math.log(last.decodes / wider.decodes) / spent + 1e-9 * growth


@lru_cache(1024)
def _run_sides(length: int, tile: int) -> Shape:
    """Sides worth trying beyond one tile: round numbers of tiles, and even shares of the axis."""
    tiles = -(-length // tile)
    steps = {step << power for step in (1, 3) for power in range(tiles.bit_length())}
    counts = {n for step in steps for n in (step, -(-tiles // step)) if 1 < n <= tiles}
    return tuple(min(n * tile, length) for n in sorted(counts))


@lru_cache(4096)
def _reads(start: int, stop: int, length: int, side: int, halo: int, chunk: int) -> float:
    """How many boxes along an axis touch a chunk, on average."""
    first, last = _touched(start, stop, length, side, halo, chunk)
    return float((last - first + 1).sum() / (last[-1] - first[0] + 1))


def _span(part: slice, length: int, side: int, halo: int, bundle: int) -> int:
    """The longest stretch of whole bundles that one box touches along an axis."""
    first, last = _touched(part.start, part.stop, length, side, halo, bundle)
    return min(int((last - first + 1).max()) * bundle, length)


def _touched(
    start: int, stop: int, length: int, side: int, halo: int, chunk: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last chunk that each box reaches with its halo."""
    starts = np.arange(start, min(stop, start + _BOXES_COUNTED * side), side)
    ends = np.minimum(np.minimum(starts + side, stop) + halo, length)
    return np.maximum(starts - halo, 0) // chunk, (ends - 1) // chunk


@lru_cache(4096)
def _depth(start: int, reach: int, tile: int, halo: int, bundle: int) -> int:
    """The longest stretch that a window holds along the axis on which it slides."""
    first = start - halo + tile * np.arange(min(bundle, _BOXES_COUNTED))
    passed = first % bundle
    # A bundle's passed part is cut off only once it is a quarter of what is held.
    uncut = np.minimum(passed, (bundle - passed) // 3)
    ends = -(-(first + tile + 2 * halo) // bundle) * bundle
    return min(int((ends - first + uncut).max()), reach)
