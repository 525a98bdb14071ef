"""The search of `Adaptive`, which sorts each pixel's distances to find its similar set.

It shares its patch distances and weights with `search`, but needs all of a pixel's distances at
once, so it stores them for a few pixels at a time.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple, add, trim
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.nlm.cutting import STRIP, Pieces, cut, round_up
from nlm_stream.kernels.nlm.distances import Guide, Separable
from nlm_stream.kernels.nlm.scratch import Plane, Scratch, Stack, as_inputs, as_outputs, store
from nlm_stream.kernels.nlm.sums import Sums
from nlm_stream.kernels.nlm.weights import LEAST_CENTRE_WEIGHT, decay, decay_rate
from nlm_stream.kernels.simd.sorting import GROUP, room_for, sort_lanes, sorting_steps
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Integer,
    Mask,
    Memory,
    Register,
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
# Distances are stored for this many pixels along x, in each row of a strip.
_STORED = 8
# An offset's distances by the box kernel and by the uniform one lie side by side.
_BOTH = 2 * LANES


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


class _Job(NamedTuple):
    """All that the compiled search is given."""

    planes: Sequence[Plane]
    result: Sequence[Plane]
    pieces: Pieces
    offsets: Any
    count: Any
    nudges: Any
    """A factor for each offset's distances."""
    steps: Any
    step_count: Any
    numbers: Any
    unknown: Any
    loaded: Any
    columns: Any
    stored: Any
    """The distances, as (pixel, offset, kernel, lane)."""
    pixel_step: Any
    ordered: Any
    found: Any
    """One layer of the result, still interleaved."""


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
    scratch, box = Scratch.around(len(planes), largest, halo), Separable.named("box", patch)
    pieces = cut(result.shape[1:], largest, halo, (0, 0, 0), _STORED)
    offsets = _offsets(search, scratch)
    count = len(offsets)
    # The odd length spreads the pixels' distances over all the cache's sets.
    stored = aligned_empty(STRIP * _STORED, round_up(count, GROUP) + 1, _BOTH)
    ordered = aligned_empty(room_for(count), LANES)
    stored[:, count:] = ordered[count:] = np.inf
    job = _Job(
        planes=as_inputs(planes),
        result=as_outputs(result),
        pieces=pieces,
        offsets=offsets,
        count=count,
        # Mirrored edges give equal distances. These tiny differences let a set end between them.
        nudges=(1 + np.arange(count) % 31 * 2.0**-23).astype(np.float32),
        steps=sorting_steps(count),
        step_count=len(sorting_steps(count)),
        numbers=numbers,
        unknown=np.full(len(guide), 2**0.5, np.float32),
        loaded=scratch.allocate(pieces.shape[0] + 2 * halo[0], pieces),
        columns=aligned_zeros(box.sum_rows, scratch.pitch),
        stored=stored,
        pixel_step=stored[0].size,
        ordered=ordered,
        found=aligned_empty(len(result), scratch.rows, scratch.pitch),
    )
    _similar_sets(scratch, Guide(len(guide), has_invalid), box, sums, full)(job)
    return result


@functools.lru_cache(8)
def _offsets(search: Triple, scratch: Scratch) -> NDArray[np.int64]:
    window = product(*(range(-r, r + 1) for r in search))
    return np.array([scratch.step(z, y, x) for z, y, x in window if z or y or x])


@dataclass(frozen=True)
class _Distances:
    """Under one kernel, the distances from a pixel to every other in its window."""

    stored: Memory
    bound: float
    """The variance that noise alone gives them."""

    def __getitem__(self, offset: Integer) -> Vector:
        return self.stored[offset * _BOTH]


class _Spread:
    """Whether the sample variance of the distances so far is within a bound.

    It sums their gaps from the first distance, which keeps its precision where all are large.
    """

    def __init__(self, first: Vector, bound: float) -> None:
        self._first, self._bound = first, bound
        self._sum, self._squares = Register(0.0), Register(0.0)

    def add(self, distance: Vector) -> None:
        gap = distance - self._first
        self._sum.set(self._sum.get() + gap)
        self._squares.set(fma(gap, gap, self._squares.get()))

    def small(self, count: Vector) -> Mask:
        allowed, total = count * fma(count, self._bound, -self._bound), self._sum.get()
        return self._squares.get() * count <= fma(total, total, allowed)


def _similar_set(job: _Job, by: _Distances, other: _Distances | None) -> tuple[Vector, Vector]:
    """The size of a pixel's similar set, and the largest distance in it.

    It is the whole window if that passes the variance test by this kernel, or by the `other`.
    """
    sort_lanes(by.stored, _BOTH, job.count, job.ordered, job.steps, job.step_count)
    spread = _Spread(job.ordered[0], by.bound)
    other_spread = _Spread(other[0], other.bound) if other else spread
    seen, size, growing = Register(0.0), Register(0.0), Register(1.0)
    for n in loop(0, job.count):
        by.stored.prefetch(job.pixel_step + n * _BOTH)  # the next pixel's, for its sort
        seen.set(seen.get() + 1.0)
        spread.add(job.ordered[n * LANES])
        if other:
            other_spread.add(other[n])
        growing.set(where(spread.small(seen.get()), growing.get(), 0.0))
        size.set(size.get() + growing.get())
    farthest = job.ordered.pick(maximum(size.get() - 1.0, 0.0))
    whole = spread.small(seen.get()) | other_spread.small(seen.get())
    return where(whole, seen.get(), size.get()), where(whole, np.inf, farthest)


@specialised
def _similar_sets(
    scratch: Scratch, guide: Guide, box: Separable, sums: Sums | None, full: bool
) -> Kernel:
    # The box kernel's last term is the uniform kernel, so one set of column sums serves both.
    patches = box, Separable(box.terms[-1:])
    first_rows = 0, (box.sum_rows - STRIP) * scratch.pitch
    bounds = [8 * float((p.weights() ** 2).sum()) / p.total**2 / guide.planes for p in patches]
    outputs = sums.samples if sums else 1 + full

    def stored_at(job: _Job, y: Index, x: Integer) -> Memory:
        return job.stored + (y * _STORED + x) * job.pixel_step

    def store_distances(job: _Job, corner: Memory) -> None:
        layers = range(-box.radius[0], box.radius[0] + 1)
        mine = Stack(tuple(corner + z * scratch.z_step for z in layers))
        for offset in loop(0, job.count):
            theirs = mine + job.offsets.index(offset)
            for x in loop(0, (_STORED + 2 * box.radius[2]) * LANES, LANES):
                guide.sum_columns(box, scratch, mine + x, theirs + x, job.unknown, job.columns + x)
            scales = [job.nudges.broadcast(offset) * (1 / p.total / guide.planes) for p in patches]
            for y in loop(0, STRIP):
                for left in range(0, _STORED, box.band):
                    columns = job.columns + scratch.step(0, y, left)
                    # Both are summed before either is stored, so LLVM shares their common term.
                    by_kernel = [
                        patch.finish(columns + first, scratch.pitch, job.offsets)
                        for patch, first in zip(patches, first_rows, strict=True)
                    ]
                    for n, kernel in product(range(box.band), range(2)):
                        target = stored_at(job, y, left + n) + offset * _BOTH
                        target[kernel * LANES] = by_kernel[kernel][n] * scales[kernel]

    def decide(job: _Job, pixel: Memory, stored: Memory) -> Sequence[Vector]:
        """The sizes of a pixel's similar sets or, given `sums`, its change."""
        rate, box_limit, uniform_limit = job.numbers
        by_box, by_uniform = (_Distances(stored + n * LANES, bounds[n]) for n in range(2))
        size, reach = _similar_set(job, by_box, None if full else by_uniform)
        sizes, smooth = [size], size > box_limit
        if full:
            uniform_size, uniform_reach = _similar_set(job, by_uniform, None)
            sizes, smooth = [size, uniform_size], smooth & (uniform_size > uniform_limit)
            reach = where(smooth, uniform_reach, reach)
        if sums is None:
            return sizes

        own, totals = sums.values(scratch, pixel), [Register(0.0) for _ in range(sums.count)]
        for offset in loop(0, job.count):
            distance = where(smooth, by_uniform[offset], by_box[offset])
            similar = (distance if full else by_box[offset]) <= reach
            weight = where(similar, decay(distance, rate), 0.0)
            theirs = sums.values(scratch, pixel + job.offsets.index(offset))
            gaps, (weight,) = sums.compare(own, theirs, [weight])
            added = sums.add([total.get() for total in totals], gaps, weight)
            for total, each in zip(totals, added, strict=True):
                total.set(each)
        return sums.changes([total.get() for total in totals], LEAST_CENTRE_WEIGHT)

    def found_at(job: _Job, y: Index, x: Index) -> list[Memory]:
        return [job.found + n * scratch.plane_step + scratch.step(0, y, x) for n in range(outputs)]

    def search_layer(job: _Job, z: Index) -> None:
        (_, height, width), layer = job.pieces.shape, job.loaded + scratch.step(*job.pieces.halo)
        for top in loop(0, height, STRIP):
            for left in loop(0, width, _STORED):
                corner = layer + scratch.step(z, top, left)
                store_distances(job, corner)
                for y in loop(0, (height - top).at_most(STRIP)):
                    for x in loop(0, (width - left).at_most(_STORED)):
                        decided = decide(job, corner + scratch.step(0, y, x), stored_at(job, y, x))
                        places = found_at(job, top + y, left + x)
                        for place, each in zip(places, decided, strict=True):
                            place[0] = each

    @traced
    def search(job: _Job) -> None:
        def found(y: Index, x: Index) -> list[Vector]:
            return [place[0] for place in found_at(job, y, x)]

        depth = job.pieces.shape[0]
        for group in loop(0, job.pieces.groups):
            for z in loop(0, depth + 2 * job.pieces.halo[0]):
                scratch.load(job.planes, job.pieces, group, z, job.loaded + z * scratch.z_step)
            for z in loop(0, depth):
                search_layer(job, z)
                store(job.result, job.pieces, group, z, found)

    return lambda job: search(job)
