"""The search of `Edge`, in which the two ends of a pair give each other different weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.nlm.distances import Separable, add_squares
from nlm_stream.kernels.nlm.passes import Pairs, Passes
from nlm_stream.kernels.nlm.scratch import band
from nlm_stream.kernels.nlm.search import weighted_change
from nlm_stream.kernels.nlm.weights import CODE_OF_ONE, decode, exponential
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Integer,
    Memory,
    Rows,
    Vector,
    fma,
    join,
    local_array,
    loop,
    sqrt,
    when,
)

_BAND = Separable.band
# The pixels whose bends stay in registers while their neighbours' are read.
_HELD = 2


def edge_change(
    guide: Floats,
    values: Floats,
    patch: Separable,
    search: Triple,
    features: Floats,
    has_invalid: bool,
) -> Floats:
    """`weighted_change` with the weights `exp(-(a d + b g) / strength²)`.

    The features are the pixel's `a` and `b`, each times its `decay_rate`, and then its bend in each
    direction. `d` is the distance between two pixels' patches, and `g` that between their bends.
    """
    weights = exponential(1.0, 1.0, False, None)  # only for its centre: the passes do the weighing
    passes = partial(_EdgePasses, directions=len(features) - 2)
    unknown = [2.0] * len(guide) if has_invalid else None
    return weighted_change(guide, values, patch, search, weights, unknown, features, passes)


@dataclass(frozen=True)
class _EdgePasses(Passes):
    """Takes a row one band at a time, since two weights a pair for a whole row overflow the cache.

    The three steps share a small array with two bands for each offset. Fusing them is slower.
    """

    directions: int

    def add_row(
        self,
        pairs: Pairs,
        counts: Sequence[int],
        numbers: Sequence[Vector],
        table: Memory,
        totals: Sequence[Memory],
    ) -> None:
        shared = local_array(max(counts) * 2 * _BAND)
        left, right = pairs.overhang
        for count in counts:
            with when(pairs.count.equals(count)):
                for x in loop(0 - left, pairs.width + right, _BAND):
                    at = pairs.moved(x * LANES)
                    for n in loop(0, _BAND, _HELD):
                        self._compare_bends(at.moved(n * LANES), count, shared + n * LANES)
                    self._blend(at, table, shared)
                    for n in loop(0, _BAND):
                        weights = partial(_decoded, shared + n * LANES)
                        self.add_pixels(pairs, x + n, 1, count, weights, totals)

    def _feature(self, pixel: Memory | Rows, number: int) -> Vector:
        return pixel[(self.guide.planes + number) * self.scratch.plane_step]

    def _compare_bends(self, pairs: Pairs, count: int, shared: Memory) -> None:
        """Store `g²`. Few pixels lie on an edge, but a branch that skips the rest is no faster."""

        def bends(pixel: Memory) -> list[Vector]:
            return [self._feature(pixel, 2 + n) for n in range(self.directions)]

        own = [bends(pairs.here.centre + n * LANES) for n in range(_HELD)]
        for step in range(count + _HELD - 1):
            theirs = bends(pairs.there.centre + (pairs.first_dx + step) * LANES)
            for n in range(max(step - count + 1, 0), min(step + 1, _HELD)):
                gaps = [my - their for my, their in zip(own[n], theirs, strict=True)]
                shared[_place(step - n, 0) + n * LANES] = add_squares(None, 1.0, gaps)

    def _blend(self, pairs: Pairs, table: Memory, shared: Memory) -> None:
        """Replace `g²` by the code of each end's weight."""
        codes = band(shared, _BAND)
        for slot in loop(0, pairs.count):
            one = self.only(pairs, slot)
            d = join(self.patch.finish(one.slots, self.scratch.pitch, table))
            g = sqrt(codes[_place(slot, 0)])
            for end, pixel in enumerate([one.here.centre, one.there.centre + one.first_dx * LANES]):
                a, b = (self._feature(band(pixel, _BAND), n) for n in range(2))
                codes[_place(slot, end)] = fma(b, g, fma(a, d, CODE_OF_ONE))


def _place(slot: Integer, end: int) -> Integer:
    return (slot * 2 + end) * (_BAND * LANES)


def _decoded(shared: Memory, slot: int, pixel: int) -> list[Vector]:
    return [decode(shared[_place(slot, end) + pixel * LANES]) for end in range(2)]
