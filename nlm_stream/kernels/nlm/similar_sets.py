"""The search of `Adaptive`, which sorts each pixel's distances to find its similar set.

It shares its patch distances and weights with `search`, but needs all of a pixel's distances at
once, so it stores them for a narrow strip. A sorting network then sorts one pixel to a lane.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple, add, trim
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.nlm.cutting import STRIP, Pieces, cut
from nlm_stream.kernels.nlm.distances import Guide, Separable
from nlm_stream.kernels.nlm.scratch import Plane, Scratch, Stack, as_inputs, as_outputs, band, store
from nlm_stream.kernels.nlm.sums import Sums
from nlm_stream.kernels.nlm.weights import LEAST_CENTRE_WEIGHT, decay, decay_rate
from nlm_stream.kernels.simd.sorting import sort_lanes, sorting_plan
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Integer,
    Mask,
    Memory,
    Register,
    Rows,
    Vector,
    aligned_empty,
    aligned_zeros,
    fma,
    loop,
    maximum,
    traced,
    where,
)

_PIECE_2D, _PIECE_3D = (1, 128, 64), (16, 32, 32)
# The pixels along x whose distances are stored at once, and those that are sorted together.
_STORED, _SORTED = 8, 2
_COLUMN = _SORTED * LANES


def set_sizes(guide: Floats, patch: Triple, search: Triple, full: bool, invalid: bool) -> Floats:
    """How many pixels are similar to each: by the box kernel, and if `full`, by the uniform too."""
    return _run(guide, None, patch, search, full, invalid, (0.0,) * 3)


def adaptive_change(
    guide: Floats,
    values: Floats,
    patch: Triple,
    search: Triple,
    strength: float,
    smooth_above: Sequence[float],
    has_invalid: bool,
) -> Floats:
    """The weighted mean over each pixel's similar set, less the pixel.

    A pixel whose `set_sizes` all exceed `smooth_above` is weighted by the uniform kernel.
    """
    numbers = (decay_rate(strength, 1.0), float(smooth_above[0]), float(smooth_above[-1]))
    return _run(guide, values, patch, search, len(smooth_above) == 2, has_invalid, numbers)


def _run(
    guide: Floats,
    values: Floats | None,
    patch: Triple,
    search: Triple,
    full: bool,
    has_invalid: bool,
    numbers: tuple[float, ...],
) -> Floats:
    halo = add(patch, search)
    planes = [*guide, *([] if values is None or values is guide else values)]
    sums = (
        None if values is None else Sums(len(planes) - len(values), len(values), True, has_invalid)
    )
    result = np.zeros((sums.samples if sums else 1 + full, *trim(guide[0], halo).shape), np.float32)
    if not any(search):
        return result
    largest = _PIECE_3D if halo[0] else _PIECE_2D
    scratch = Scratch.around(len(planes), largest, halo)
    box = Separable.named("box", patch)
    run = _similar_sets(scratch, Guide(len(guide), has_invalid), box, sums, full)

    offsets = _offsets(search, scratch)
    # Mirrored edges give equal distances. A nudge by a few roundings lets a set end between them.
    nudges = (1 + np.arange(len(offsets)) % 31 * 2.0**-23).astype(np.float32)
    tables = offsets, nudges, np.full(len(guide), 2**0.5, "f4")
    plan = sorting_plan(len(offsets), _COLUMN)
    pieces = cut(result.shape[1:], largest, halo, (0, 0, 0), _STORED)
    arrays = (
        scratch.allocate(pieces.shape[0] + 2 * halo[0], pieces),
        aligned_zeros(box.sum_rows, scratch.pitch),
        aligned_empty(STRIP * _STORED, 2, len(offsets), LANES),
        aligned_empty(len(plan[-1]), _COLUMN),
        aligned_empty(len(result), scratch.rows, scratch.pitch),
    )
    run(as_inputs(planes), pieces, len(offsets), plan, tables, arrays, numbers, as_outputs(result))
    return result


@functools.lru_cache(8)
def _offsets(search: Triple, scratch: Scratch) -> NDArray[np.int64]:
    window = product(*(range(-r, r + 1) for r in search))
    return np.array([scratch.step(z, y, x) for z, y, x in window if z or y or x])


@dataclass(frozen=True)
class _Distances:
    """Under one kernel, the distances from a few pixels to every other in their windows."""

    stored: Memory
    count: Index
    bound: float
    """The variance that noise alone gives them."""

    def __getitem__(self, offset: Index) -> Vector:
        return band(self.stored, _SORTED)[offset * _COLUMN]

    def all_similar(self) -> tuple[Mask, Vector]:
        """Where the whole window passes the variance test, and how many pixels that is."""
        spread = _Spread(self[Index.of(0)], self.bound)
        for offset in loop(0, self.count):
            spread.add(self[offset])
        return spread.small(), spread.count.get()

    def similar_set(self, ordered: Memory, plan: Sequence[Any]) -> tuple[Vector, Vector]:
        """The size of the similar set, and the largest distance in it."""
        column = band(ordered, _SORTED)
        sort_lanes(band(self.stored, _SORTED), column, self.count, _COLUMN, plan)

        spread = _Spread(column[0], self.bound)
        size, farthest, growing = (Register(start, _COLUMN) for start in (0.0, 0.0, 1.0))
        for at in loop(0, self.count * _COLUMN, _COLUMN):
            spread.add(column[at])
            growing.set(where(spread.small(), growing.get(), 0.0))
            size.set(size.get() + growing.get())
            farthest.set(maximum(column[at] * growing.get(), farthest.get()))
        everything = spread.small()
        return where(everything, spread.count.get(), size.get()), where(
            everything, np.inf, farthest.get()
        )


class _Spread:
    """A running sample variance, taken about a value near the mean to keep its precision."""

    def __init__(self, about: Vector, bound: float) -> None:
        self._about, self._bound = about, bound
        self._sum, self._squares = Register(0.0, _COLUMN), Register(0.0, _COLUMN)
        self.count = Register(0.0)

    def add(self, value: Vector) -> None:
        gap = value - self._about
        self._sum.set(self._sum.get() + gap)
        self._squares.set(fma(gap, gap, self._squares.get()))
        self.count.set(self.count.get() + 1.0)

    def small(self) -> Mask:
        count, total = self.count.get(), self._sum.get()
        allowed = count * fma(count, self._bound, -self._bound)
        return self._squares.get() * count <= fma(total, total, allowed)


@specialised
def _similar_sets(
    scratch: Scratch, guide: Guide, box: Separable, sums: Sums | None, full: bool
) -> Kernel:
    # The box kernel's last term is the uniform kernel, so one set of column sums serves both.
    patches = box, Separable(box.terms[-1:])
    first_rows = 0, (box.sum_rows - STRIP) * scratch.pitch
    bounds = [8 * float((p.weights() ** 2).sum()) / p.total**2 / guide.planes for p in patches]
    outputs = sums.samples if sums else 1 + full

    def columns_at(stored: Memory, row: Index, x: Integer, count: Index) -> list[Memory]:
        first = (row * _STORED + x) * 2 * LANES * count
        return [stored + first, stored + first + count * _COLUMN]

    def store_distances(
        strip: Memory, count: Index, tables: Sequence[Memory], columns: Memory, stored: Memory
    ) -> None:
        offsets, nudges, unknown = tables
        layers = range(-box.radius[0], box.radius[0] + 1)
        mine = Stack(tuple(strip + z * scratch.z_step for z in layers))
        for offset in loop(0, count):
            for x in loop(0, (_STORED + 2 * box.radius[2]) * LANES, LANES):
                theirs = mine + offsets.index(offset) + x
                guide.sum_columns(box, scratch, mine + x, theirs, unknown, columns + x)
            scales = [nudges.broadcast(offset) * (1 / (p.total * guide.planes)) for p in patches]
            for row in loop(0, STRIP):
                for left, kernel in product(range(0, _STORED, box.band), range(len(patches))):
                    start = columns + first_rows[kernel] + scratch.step(0, row, left)
                    found = patches[kernel].finish(start, scratch.pitch, offsets)
                    for pixel, distance in enumerate(found, left):
                        place = pixel % _SORTED
                        target = columns_at(stored, row, pixel - place, count)[kernel]
                        target[offset * _COLUMN + place * LANES] = distance * scales[kernel]

    def decide(
        pixels: Rows,
        by_box: _Distances,
        by_uniform: _Distances,
        sorter: tuple[Memory, Sequence[Any]],
        offsets: Memory,
        numbers: Sequence[Vector],
    ) -> Sequence[Vector]:
        rate, box_limit, uniform_limit = numbers
        size, reach = by_box.similar_set(*sorter)
        if full:
            uniform_size, uniform_reach = by_uniform.similar_set(*sorter)
            sizes = [size, uniform_size]
            smooth = (size > box_limit) & (uniform_size > uniform_limit)
            reach = where(smooth, uniform_reach, reach)
        else:
            everything, window = by_uniform.all_similar()
            sizes, reach = [where(everything, window, size)], where(everything, np.inf, reach)
            smooth = sizes[0] > box_limit
        if sums is None:
            return sizes

        own = sums.values(scratch, pixels)
        totals = [Register(0.0, _COLUMN) for _ in range(sums.count)]
        for offset in loop(0, by_box.count):
            distance = where(smooth, by_uniform[offset], by_box[offset])
            similar = (distance if full else by_box[offset]) <= reach
            theirs = sums.values(scratch, pixels + offsets.index(offset))
            gaps, (weight,) = sums.compare(
                own, theirs, [where(similar, decay(distance, rate), 0.0)]
            )
            added = sums.add([total.get() for total in totals], gaps, weight)
            for total, each in zip(totals, added, strict=True):
                total.set(each)
        return sums.changes([total.get() for total in totals], LEAST_CENTRE_WEIGHT)

    @traced
    def search(
        planes: Sequence[Plane],
        pieces: Pieces,
        count: Index,
        plan: Sequence[Any],
        tables: Sequence[Memory],
        arrays: Sequence[Memory],
        numbers: Sequence[Vector],
        result: Sequence[Plane],
    ) -> None:
        (depth, height, width), (loaded, columns, stored, ordered, found) = pieces.shape, arrays

        def places(y: Index, x: Index) -> list[Memory]:
            return [found + n * scratch.plane_step + scratch.step(0, y, x) for n in range(outputs)]

        def strip(corner: Memory, z: Index, top: Index, left: Index) -> None:
            store_distances(corner + scratch.step(z, top, left), count, tables, columns, stored)
            for y in loop(0, (height - top).at_most(STRIP)):
                for x in loop(0, (width - left).at_most(_STORED), _SORTED):
                    pixels = band(corner + scratch.step(z, top + y, left + x), _SORTED)
                    by_box, by_uniform = (
                        _Distances(at, count, bound)
                        for at, bound in zip(columns_at(stored, y, x, count), bounds, strict=True)
                    )
                    decided = decide(
                        pixels, by_box, by_uniform, (ordered, plan), tables[0], numbers
                    )
                    for place, each in zip(places(top + y, left + x), decided, strict=True):
                        band(place, _SORTED)[0] = each

        for group in loop(0, pieces.groups):
            for z in loop(0, depth + 2 * pieces.halo[0]):
                scratch.load(planes, pieces, group, z, loaded + z * scratch.z_step)
            for z in loop(0, depth):
                for top in loop(0, height, STRIP):
                    for left in loop(0, width, _STORED):
                        strip(loaded + scratch.step(*pieces.halo), z, top, left)
                store(result, pieces, group, z, lambda y, x: [place[0] for place in places(y, x)])

    return lambda *arguments: search(*arguments)
