"""The non-local means search, which every patch shape and weight rule is compiled into.

It visits half the offsets, since a pair of pixels has one distance. For a strip of rows and a run
of offsets along x, it makes three short passes over one scratch array: it sums the patches'
columns, turns them into weights in place, and adds those up at both ends of each pair. A pixel
meets its offsets in one order, wherever its block starts.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from nlm_stream.blocks import Floats, Triple, add, trim
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.distances import Guide, Patch, Separable
from nlm_stream.kernels.frames import STRIP, Frame, load_blocks, round_up
from nlm_stream.kernels.sums import Sums
from nlm_stream.kernels.vectors import (
    LANES,
    Index,
    Memory,
    Register,
    Rows,
    Vector,
    aligned_empty,
    aligned_zeros,
    loop,
    traced,
)
from nlm_stream.kernels.weights import LEAST_CENTRE_WEIGHT, Features, Rule, Weights, exponential

_BLOCK_2D = (1, 256, 256)
_BLOCK_3D = (48, 64, 128)
_BLOCK_3D_OF_MANY_PLANES = (24, 48, 128)
_LONGEST_RUN = 11
_GATHER_ROWS = 2
# A band can overhang the block, so the totals have this many rows more above and below it.
_SPARE_ROWS = _GATHER_ROWS - 1


def mean_change(
    guide: Floats,
    values: Floats,
    patch: Triple,
    search: Triple,
    strength: float,
    *,
    kernel: str = "uniform",
    offset: bool = False,
    centre: float | None = None,
    has_invalid: bool = False,
    noise_distance: float = 2.0,
) -> Floats:
    """`weighted_change` for a named patch kernel and exponential weights.

    `noise_distance` is the distance that pure noise gives in this guide.
    """
    shape = Separable.named(kernel, patch)
    weights = exponential(strength, shape.total * len(guide), offset, centre)
    unknown = [noise_distance] * len(guide) if has_invalid else None
    return weighted_change(guide, values, shape, search, weights, unknown)


def weighted_change(
    guide: Floats | Sequence[Floats],
    values: Floats,
    patch: Patch,
    search: Triple,
    weights: Weights,
    unknown: Sequence[float] | None,
    features: Floats | Sequence[Floats] = (),
) -> Floats:
    """The weighted mean of each pixel's window, less the pixel itself.

    `guide`, `values` and `features` are planes of (z, y, x) with a halo of patch plus search, which
    the result lacks. If they hold NaN, `unknown` is the squared difference that stands in for it in
    each plane of the guide.
    """
    halo = add(patch.radius, search)
    shape = trim(values, halo).shape
    if not any(search):
        return np.zeros(shape, np.float32)
    planes = [*guide, *features, *([] if guide is values else values)]
    block_3d = _BLOCK_3D if len(planes) <= 3 else _BLOCK_3D_OF_MANY_PLANES
    largest = block_3d if halo[0] else _BLOCK_2D
    frame = Frame.around(len(planes), *largest[1:], halo)
    first_value = 0 if guide is values else len(planes) - len(values)
    sums = Sums(first_value, len(values), weights.centre is None, unknown is not None)
    run = _search(frame, Guide(len(guide), unknown is not None), patch, weights.rule, sums)

    slots = aligned_zeros(
        _LONGEST_RUN * _slot_rows(patch, weights.rule) + patch.sum_rows, frame.pitch
    )
    tables = patch.table(frame.pitch), np.sqrt(np.array(unknown or [0], np.float32))
    totals = aligned_empty(min(largest[0], shape[-3]), sums.count, frame.rows, frame.pitch)
    change = aligned_empty(*shape[:-1], round_up(shape[-1], LANES))
    steps = tuple(stride // change.itemsize for stride in change.strides)
    centre = float(weights.centre or LEAST_CENTRE_WEIGHT)
    for block in load_blocks(planes, frame, largest, patch.radius, search):
        depth, height, _ = block.core
        totals[:depth, :, : height + 2 * _SPARE_ROWS] = 0
        inputs = block.scratch, block.corner, block.core, _runs(search), weights.numbers, tables
        first = sum(part.start * step for part, step in zip(block.place, steps[1:], strict=True))
        run(*inputs, slots, totals, centre, change.reshape(-1)[first:], steps)
    return change[..., : shape[-1]]


def _slot_rows(patch: Patch, rule: Rule) -> int:
    """The scratch of one offset. Weights overwrite its first strip, and if need be its last.

    Sums that are not compact are made for one offset at a time, and spill into the slots ahead.
    """
    return (patch.sum_rows if patch.compact else STRIP) + STRIP * (not rule.symmetric)


@functools.cache
def _runs(search: Triple) -> NDArray[np.int64]:
    """Half of the window, as rows of (dz, dy, first dx, number of offsets along x)."""
    runs = []
    for dz in range(search[0] + 1):
        for dy in range(-search[1] if dz else 0, search[1] + 1):
            row = np.arange(-search[2] if dz or dy else 1, search[2] + 1)
            parts = np.array_split(row, math.ceil(len(row) / _LONGEST_RUN)) if len(row) else []
            runs += [(dz, dy, part[0], len(part)) for part in parts]
    return np.array(runs, np.int64)


def _weigher(frame: Frame, guide: Guide, patch: Patch, rule: Rule) -> Kernel:
    pitch, slot_step = frame.pitch, _slot_rows(patch, rule) * frame.pitch

    def features(pixels: Memory) -> Features:
        band = Rows(pixels, pitch, patch.band)
        return lambda index: band[(guide.planes + index) * frame.plane_step]

    @traced
    def weigh(
        planes: Memory,
        ends: Sequence[Index],
        rows: Index,
        width: Index,
        run: Sequence[Index],
        numbers: Sequence[Vector],
        tables: Sequence[Memory],
        slots: Memory,
    ) -> None:
        """Weigh every pair with an end in the strip. A slot starts at its leftmost such pair."""
        (first_dx, count), (positions, unknown) = run, tables
        widest = width + (first_dx + count - 1).at_least(0 - first_dx)

        def pair(slot: Index, x: Index) -> tuple[Memory, Memory]:
            dx = first_dx + slot
            start = planes + (x - dx.at_least(0))
            return start + ends[0], start + ends[1] + dx

        def to_weights(slot: Index, row: Index) -> None:
            sums = slots + slot * slot_step
            # Summing one vector ahead lets it overlap the exponential's long chain.
            ahead = Register(patch.finish(sums + row, pitch, positions))
            for x in loop(row, row + widest, LANES):
                distance = ahead.get()
                ahead.set(patch.finish(sums + x + LANES, pitch, positions))
                mine, theirs = map(features, pair(slot, x))
                for side, weight in enumerate(rule.weigh(distance, mine, theirs, numbers)):
                    Rows(sums + side * (slot_step - STRIP * pitch), pitch, patch.band)[x] = weight

        together = _LONGEST_RUN if patch.compact else 1
        for first in loop(0, count, together):
            last = count.at_most(first + together)
            # With x outermost, the offsets find their pixels in the first-level cache.
            for x in loop(0, widest + 2 * patch.radius[2], LANES):
                for slot in loop(first, last):
                    sums = slots + slot * slot_step + x
                    guide.sum_columns(patch, frame, *pair(slot, x), unknown, sums)
            for row in loop(0, rows * pitch, patch.band * pitch):
                for slot in loop(first, last):
                    to_weights(slot, row)

    return weigh


def _adder(frame: Frame, patch: Patch, rule: Rule, sums: Sums, direction: int) -> Kernel:
    pitch, slot_step = frame.pitch, _slot_rows(patch, rule) * frame.pitch
    first_weight = slot_step - STRIP * pitch if direction < 0 and not rule.symmetric else 0
    places = [index * frame.plane_step for index in range(sums.count)]

    def band(first_row: Memory) -> Rows:
        return Rows(first_row, pitch, _GATHER_ROWS)

    @traced
    def add_up(
        planes: Memory,
        ends: Sequence[Index],
        rows: Sequence[Index],
        width: Index,
        run: Sequence[Index],
        slots: Memory,
        totals: Memory,
        at: Index,
    ) -> None:
        """Add the run's neighbours to the strip at one end of the offsets."""
        (here, there), (first_dx, count) = ends[::direction], run

        def neighbour(x: Index, slot: Index) -> tuple[Vector, Rows]:
            dx = (first_dx + slot) * direction
            weight = band(slots + first_weight + x)[slot * slot_step + dx.at_least(0)]
            return weight, band(planes + there + x + dx)

        for row in loop(rows[0] * pitch, rows[1] * pitch, _GATHER_ROWS * pitch):
            for x in loop(row, row + width, LANES):
                pixels, stored = band(planes + here + x), band(totals + at + x)
                before = [stored[place] for place in places]
                after = sums.gather(frame, before, pixels, count, functools.partial(neighbour, x))
                for place, total in zip(places, after, strict=True):
                    stored[place] = total

    return add_up


def _divider(frame: Frame, sums: Sums) -> Kernel:
    @traced
    def divide(
        totals: Memory, core: Sequence[Index], centre: Vector, out: Memory, steps: Sequence[Index]
    ) -> None:
        for z in loop(0, core[0]):
            for y in loop(0, core[1]):
                row = totals + z * sums.count * frame.plane_step + (_SPARE_ROWS + y) * frame.pitch
                for x in loop(0, core[2], LANES):
                    found = [row[x + index * frame.plane_step] for index in range(sums.count)]
                    for sample, change in enumerate(sums.changes(found, centre)):
                        out[sample * steps[0] + z * steps[1] + y * steps[2] + x] = change

    return divide


@register_jitable
def _inside(top: int, height: int) -> tuple[int, int]:
    """The rows of a strip that lie in the block, starting at a whole band."""
    return max(-top, 0) // _GATHER_ROWS * _GATHER_ROWS, min(height - top, STRIP)


@specialised
def _search(frame: Frame, guide: Guide, patch: Patch, rule: Rule, sums: Sums) -> Kernel:
    pitch, z_step, totals_z_step = frame.pitch, frame.z_step, sums.count * frame.plane_step
    weigh = _weigher(frame, guide, patch, rule)
    add_forward, add_backward = (_adder(frame, patch, rule, sums, way) for way in (1, -1))
    divide = _divider(frame, sums)

    def search(
        planes: Floats,
        corner: int,
        core: Triple,
        runs: NDArray[np.int64],
        numbers: tuple[float, ...],
        tables: tuple[NDArray[np.int64], Floats],
        slots: Floats,
        totals: Floats,
        centre: float,
        change: Floats,
        steps: tuple[int, ...],
    ) -> None:
        depth, height, width = core
        for z in range(-runs[-1, 0], depth):
            for index in range(len(runs)):
                dz, dy, run = runs[index, 0], runs[index, 1], (runs[index, 2], runs[index, 3])
                forward, backward = z >= 0, 0 <= z + dz < depth
                if not (forward or backward):
                    continue
                tops = (0 if forward else -dy), (-dy if backward else 0)
                bottom = max(tops) + height
                for y in range(min(tops), bottom, STRIP):
                    here = corner + z * z_step + y * pitch
                    ends = here, here + dz * z_step + dy * pitch
                    weigh(planes, ends, min(bottom - y, STRIP), width, run, numbers, tables, slots)
                    at = z * totals_z_step + (_SPARE_ROWS + y) * pitch
                    # Backward first: within a plane it comes from above, as earlier strips do.
                    if backward:
                        rows, far = _inside(y + dy, height), at + dz * totals_z_step + dy * pitch
                        add_backward(planes, ends, rows, width, run, slots, totals, far)
                    if forward:
                        add_forward(planes, ends, _inside(y, height), width, run, slots, totals, at)
        divide(totals, core, centre, change, steps)

    return search
