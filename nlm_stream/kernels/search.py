"""The non-local means search, which every patch shape and weight rule is compiled into.

It visits half the offsets, since a pair of pixels has one distance. For a strip of rows and a few
offsets along x, it first stores the weights, and then adds them up at both ends of each pair with
the sums in registers. A pixel thus meets its offsets in one order, wherever its block starts.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Floats, Triple, add, trim
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.distances import Guide, Patch, Separable
from nlm_stream.kernels.frames import BAND, STRIP, Frame, load_blocks
from nlm_stream.kernels.sums import Sums
from nlm_stream.kernels.vectors import (
    LANES,
    Index,
    Memory,
    Rows,
    Vector,
    aligned_empty,
    aligned_zeros,
    loop,
    traced,
)
from nlm_stream.kernels.weights import LEAST_CENTRE_WEIGHT, Rule, Weights, exponential

_BLOCK_2D = (1, 256, 256)
_BLOCK_3D = (48, 64, 128)
_OFFSETS_AT_ONCE = 7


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
    change = np.zeros(trim(values, halo).shape, np.float32)
    if not any(search):
        return change
    planes = [*guide, *features, *([] if guide is values else values)]
    largest = _BLOCK_3D if halo[0] else _BLOCK_2D
    frame = Frame.around(len(planes), *largest[1:], halo)
    first_value = 0 if guide is values else len(planes) - len(values)
    sums = Sums(first_value, len(values), weights.centre is None, unknown is not None)
    run = _search(frame, Guide(len(guide), unknown is not None), patch, weights.rule, sums)

    scratch = (
        aligned_zeros(patch.sum_rows, frame.pitch),
        aligned_zeros(2 * _OFFSETS_AT_ONCE * STRIP, frame.pitch),
        patch.table(frame.pitch),
        np.sqrt(np.array(unknown or [0] * len(guide), np.float32)),
    )
    totals = aligned_empty(min(largest[0], change.shape[1]), sums.count, frame.rows, frame.pitch)
    for block in load_blocks(planes, frame, largest, patch.radius, search):
        depth, height, width = block.core
        totals[:depth, :, : height + 2 * STRIP] = 0
        run(
            block.scratch, block.corner, block.core, _runs(search), weights.numbers, totals, scratch
        )
        *shifts, weight = totals[
            :depth, : len(values) + 1, STRIP : STRIP + height, :width
        ].swapaxes(0, 1)
        if weights.centre is None:
            weight += np.maximum(
                totals[:depth, -1, STRIP : STRIP + height, :width], LEAST_CENTRE_WEIGHT
            )
        else:
            weight += weights.centre
        for shift, out in zip(shifts, change[block.place], strict=True):
            np.divide(shift, weight, out=out)
    return change


@functools.cache
def _runs(search: Triple) -> NDArray[np.int64]:
    """Half of the window, as rows of (dz, dy, first dx, number of offsets along x)."""
    runs = []
    for dz in range(search[0] + 1):
        for dy in range(-search[1] if dz else 0, search[1] + 1):
            row = np.arange(-search[2] if dz or dy else 1, search[2] + 1)
            parts = np.array_split(row, math.ceil(len(row) / _OFFSETS_AT_ONCE)) if len(row) else []
            runs += [(dz, dy, part[0], len(part)) for part in parts]
    return np.array(runs, np.int64)


@specialised
def _search(frame: Frame, guide: Guide, patch: Patch, rule: Rule, sums: Sums) -> Kernel:
    pitch, z_step, totals_z_step = frame.pitch, frame.z_step, sums.count * frame.plane_step
    stored_step = STRIP * pitch
    backward = 0 if rule.symmetric else _OFFSETS_AT_ONCE * stored_step

    @traced
    def store_weights(
        planes: Memory,
        here: Index,
        there: Index,
        width: Index,
        slot: Index,
        numbers: Sequence[Vector],
        scratch: Sequence[Memory],
    ) -> None:
        columns, stored, table, unknown = scratch
        guide.sum_strip(patch, frame, planes + here, planes + there, width, unknown, columns)
        for row in loop(0, STRIP * pitch, BAND * pitch):
            for x in loop(row, row + width, LANES):
                distance = patch.finish(frame.band(columns + x), pitch, table)
                mine, theirs = (_features(planes + end + x) for end in (here, there))
                for side, weight in enumerate(rule.weigh(distance, mine, theirs, numbers)):
                    frame.band(stored + slot * stored_step + side * backward)[x] = weight

    def _features(pixel: Memory) -> Callable[[int], Vector]:
        return lambda index: frame.band(pixel)[(guide.planes + index) * frame.plane_step]

    def adder(direction: int) -> Kernel:
        @traced
        def add_weights(
            planes: Memory,
            here: Index,
            there: Index,
            width: Index,
            first_dx: Index,
            count: Index,
            stored: Memory,
            totals: Memory,
            at: Index,
        ) -> None:
            def neighbour(x: Index, index: Index) -> tuple[Vector, Rows]:
                dx = (first_dx + index) * direction
                start = index * stored_step + (backward if direction < 0 else 0)
                weight = frame.band(stored + x)[start - (0 - dx).at_most(0)]
                return weight, frame.band(planes + there + x + dx)

            for row in loop(0, STRIP * pitch, BAND * pitch):
                for x in loop(row, row + width, LANES):
                    mine, sums_here = frame.band(planes + here + x), frame.band(totals + at + x)
                    start = [sums_here[slot * frame.plane_step] for slot in range(sums.count)]
                    found = sums.gather(frame, start, mine, count, functools.partial(neighbour, x))
                    for slot, total in enumerate(found):
                        sums_here[slot * frame.plane_step] = total

        return add_weights

    add_forward, add_backward = adder(1), adder(-1)

    def search(planes, corner, core, runs, numbers, totals, scratch):  # type: ignore[no-untyped-def]
        depth, height, width = core
        for z in range(-runs[-1, 0], depth):
            for run in range(len(runs)):
                dz, dy, first_dx, count = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
                mine, theirs = z >= 0, 0 <= z + dz < depth
                if not (mine or theirs):
                    continue
                top = min(0 if mine else -dy, -dy if theirs else 0)
                bottom = height + max(0 if mine else -dy, -dy if theirs else 0)
                for y in range(top, bottom, STRIP):
                    here = corner + z * z_step + y * pitch
                    there = here + dz * z_step + dy * pitch
                    for slot in range(count):
                        dx = first_dx + slot
                        left = max(dx, 0)
                        store_weights(
                            planes,
                            here - left,
                            there + dx - left,
                            width + abs(dx),
                            slot,
                            numbers,
                            scratch,
                        )
                    at = z * totals_z_step + (y + STRIP) * pitch
                    # Backward first: within a plane it comes from rows above, as earlier strips do.
                    if theirs and -STRIP < y + dy < height:
                        there_at = at + dz * totals_z_step + dy * pitch
                        add_backward(
                            planes,
                            there,
                            here,
                            width,
                            first_dx,
                            count,
                            scratch[1],
                            totals,
                            there_at,
                        )
                    if mine and -STRIP < y < height:
                        add_forward(
                            planes, here, there, width, first_dx, count, scratch[1], totals, at
                        )

    return search
