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

from nlm_stream.blocks import Floats, Triple, add, trim
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.distances import Guide, Separable
from nlm_stream.kernels.frames import STRIP, Frame, load_blocks
from nlm_stream.kernels.sorting import sort_lanes, sorting_plan
from nlm_stream.kernels.sums import Sums
from nlm_stream.kernels.vectors import (
    LANES,
    Index,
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
    minimum,
    traced,
    where,
)
from nlm_stream.kernels.weights import LEAST_CENTRE_WEIGHT, decay, power_of_two

_BLOCK_2D, _BLOCK_3D = (1, 1024, 32), (16, 64, 32)
_ROWS = Separable.band
_COLUMN = _ROWS * LANES


def set_sizes(guide: Floats, patch: Triple, search: Triple, full: bool, invalid: bool) -> Floats:
    """How many pixels are similar to each: by the box kernel, and if `full`, by the uniform too."""
    return _run(guide, None, patch, search, full, invalid, (0.0,) * 4)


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
    numbers = (*decay(strength, 1.0), float(smooth_above[0]), float(smooth_above[-1]))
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
    largest = _BLOCK_3D if halo[0] else _BLOCK_2D
    frame = Frame.around(len(planes), *largest[1:], halo)
    box = Separable.named("box", patch)
    run = _similar_sets(frame, largest, Guide(len(guide), has_invalid), box, sums, full)

    offsets = _offsets(search, frame)
    # Mirrored edges give equal distances. A nudge by a few roundings lets a set end between them.
    nudges = (1 + np.arange(len(offsets)) % 31 * 2.0**-23).astype(np.float32)
    tables = offsets, nudges, np.full(len(guide), 2**0.5, "f4")
    plan = sorting_plan(len(offsets), _COLUMN)
    scratch = (
        aligned_zeros(box.sum_rows, frame.pitch),
        aligned_empty(STRIP * largest[2], 2, len(offsets)),
        aligned_empty(len(plan[-1]), _COLUMN),
        aligned_empty(len(result), *largest),
    )
    for block in load_blocks(planes, frame, largest, patch, search):
        depth, height, width = block.core
        run(block.scratch, block.corner, block.core, len(offsets), plan, tables, scratch, numbers)
        result[:, *block.place] = scratch[-1][:, :depth, :height, :width]
    return result


@functools.lru_cache(8)
def _offsets(search: Triple, frame: Frame) -> NDArray[np.int64]:
    window = product(*(range(-r, r + 1) for r in search))
    return np.array([z * frame.z_step + y * frame.pitch + x for z, y, x in window if z or y or x])


@dataclass(frozen=True)
class _Distances:
    """Under one kernel, the distances from a few pixels to every other in their windows."""

    stored: Memory
    count: Index
    bound: float
    """The variance that noise alone gives them."""

    def __getitem__(self, offset: Index) -> Vector:
        return Rows(self.stored, LANES, _ROWS)[offset * _COLUMN]

    def all_similar(self) -> tuple[Mask, Vector]:
        """Where the whole window passes the variance test, and how many pixels that is."""
        spread = _Spread(self[Index.of(0)], self.bound)
        for offset in loop(0, self.count):
            spread.add(self[offset])
        return spread.small(), spread.count.get()

    def similar_set(self, ordered: Memory, plan: Sequence[Any]) -> tuple[Vector, Vector]:
        """The size of the similar set, and the largest distance in it."""
        column = Rows(ordered, LANES, _ROWS)
        sort_lanes(Rows(self.stored, LANES, _ROWS), column, self.count, _COLUMN, plan)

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
    frame: Frame, block: Triple, guide: Guide, box: Separable, sums: Sums | None, full: bool
) -> Kernel:
    # The box kernel's last term is the uniform kernel, so one set of column sums serves both.
    patches = box, Separable(box.terms[-1:])
    first_rows = 0, (box.sum_rows - STRIP) * frame.pitch
    bounds = [8 * float((p.weights() ** 2).sum()) / p.total**2 / guide.planes for p in patches]
    depth_step, result_step = block[1] * block[2], int(np.prod(block))

    def columns_at(stored: Memory, row: Index, x: Index, count: Index) -> list[Memory]:
        first = (row * block[2] + x * _ROWS) * 2 * count
        return [stored + first, stored + first + count * _COLUMN]

    def store_distances(
        strip: Memory,
        width: Index,
        count: Index,
        tables: Sequence[Memory],
        scratch: Sequence[Memory],
    ) -> None:
        (offsets, nudges, unknown), (columns, stored, _, _) = tables, scratch
        for offset in loop(0, count):
            for x in loop(0, width + 2 * box.radius[2], LANES):
                theirs = strip + offsets.index(offset) + x
                guide.sum_columns(box, frame, strip + x, theirs, unknown, columns + x)
            scales = [nudges.broadcast(offset) * (1 / (p.total * guide.planes)) for p in patches]
            for row in loop(0, STRIP, _ROWS):
                for x in loop(0, width, LANES):
                    band = columns + row * frame.pitch + x
                    targets = columns_at(stored, row, x, count)
                    for patch, first, scale, target in zip(
                        patches, first_rows, scales, targets, strict=True
                    ):
                        distance = patch.finish(band + first, frame.pitch, offsets) * scale
                        Rows(target, LANES, _ROWS)[offset * _COLUMN] = distance

    def decide(
        pixels: Rows,
        by_box: _Distances,
        by_uniform: _Distances,
        sorter: tuple[Memory, Sequence[Any]],
        offsets: Memory,
        numbers: Sequence[Vector],
    ) -> Sequence[Vector]:
        scale, farthest, box_limit, uniform_limit = numbers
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

        def neighbour(offset: Index) -> tuple[Vector, Rows]:
            distance = where(smooth, by_uniform[offset], by_box[offset])
            similar = (distance if full else by_box[offset]) <= reach
            weight = power_of_two(minimum(distance, farthest), scale)
            return where(similar, weight, 0.0), pixels + offsets.index(offset)

        start = [Vector.of(0.0, _COLUMN)] * sums.count
        gathered = sums.gather(frame, start, pixels, by_box.count, neighbour)
        return sums.changes(gathered, LEAST_CENTRE_WEIGHT)

    @traced
    def search(
        planes: Memory,
        corner: Index,
        core: Sequence[Index],
        count: Index,
        plan: Sequence[Any],
        tables: Sequence[Memory],
        scratch: Sequence[Memory],
        numbers: Sequence[Vector],
    ) -> None:
        depth, height, width = core
        _, stored, ordered, result = scratch
        sorter = ordered, plan
        for z in loop(0, depth):
            for y in loop(0, height, STRIP):
                strip = planes + corner + z * frame.z_step + y * frame.pitch
                store_distances(strip, width, count, tables, scratch)
                for row in loop(0, (height - y).at_most(STRIP), _ROWS):
                    for x in loop(0, width, LANES):
                        pixels = Rows(strip + row * frame.pitch + x, frame.pitch, _ROWS)
                        at_box, at_uniform = columns_at(stored, row, x, count)
                        both = (
                            _Distances(at_box, count, bounds[0]),
                            _Distances(at_uniform, count, bounds[1]),
                        )
                        out = Rows(
                            result + z * depth_step + (y + row) * block[2] + x, block[2], _ROWS
                        )
                        for plane, found in enumerate(
                            decide(pixels, *both, sorter, tables[0], numbers)
                        ):
                            out[plane * result_step] = found

    return lambda *arguments: search(*arguments)
