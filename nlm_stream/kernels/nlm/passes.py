"""The search's three passes over a strip of rows, for one run of offsets along x.

Each offset has a slot of memory. The first pass sums the patches' columns into it, the second
turns those into weights in place, and the third adds each weight to both ends of its pair. One
fused pass would not fit the registers.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from nlm_stream.kernels.nlm.cutting import STRIP
from nlm_stream.kernels.nlm.distances import Guide, Patch
from nlm_stream.kernels.nlm.scratch import Scratch, Stack, band
from nlm_stream.kernels.nlm.sums import Sums
from nlm_stream.kernels.nlm.weights import Features, Rule
from nlm_stream.kernels.simd.vectors import LANES, Index, Memory, Vector, join, loop, when


@dataclass(frozen=True)
class Pairs:
    """Each pixel `here` is paired with `count` pixels `there`, at offsets from `first_dx` up."""

    here: Stack
    there: Stack
    """`here`, moved along z and y only."""
    width: Index
    first_dx: Index
    count: Index
    slots: Memory
    """A pair's place in its slot is that of its pixel `here`, which can lie left of the piece."""

    def moved(self, step: Index) -> "Pairs":
        return replace(
            self, here=self.here + step, there=self.there + step, slots=self.slots + step
        )

    @property
    def overhang(self) -> tuple[Index, Index]:
        """How far left and right of the piece `here` goes, while the pair has an end inside."""
        return (self.first_dx + self.count - 1).at_least(0), (0 - self.first_dx).at_least(0)


@dataclass(frozen=True)
class Passes:
    """Its methods are traced, and its `repr` names the compiled code."""

    scratch: Scratch
    guide: Guide
    patch: Patch
    rule: Rule
    sums: Sums

    @property
    def slot_rows(self) -> int:
        """The rows in a slot. Weights overwrite its first strip of column sums.

        A patch that is not compact is summed one offset at a time, so its sums may spill into the
        slots that are still unused.
        """
        return self.patch.sum_rows if self.patch.compact else STRIP

    @property
    def _slot_step(self) -> int:
        return self.slot_rows * self.scratch.pitch

    def only(self, pairs: Pairs, slot: Index) -> Pairs:
        first_dx, slots = pairs.first_dx + slot, pairs.slots + slot * self._slot_step
        return replace(pairs, first_dx=first_dx, count=Index.of(1), slots=slots)

    def sum_columns(self, pairs: Pairs, unknown: Memory) -> None:
        """The first pass, over the whole strip."""
        # Filling whole cache lines for one offset is faster, unless its pixels overflow the cache.
        columns = 8 if self.guide.planes * len(pairs.here.layers) <= 3 else 1
        for here, there, sums in self._sweep(pairs, columns, beyond=2 * self.patch.radius[2]):
            for x in loop(0, columns * LANES, LANES):
                ends = here + x, there + x
                self.guide.sum_columns(self.patch, self.scratch, *ends, unknown, sums + x)

    def weigh(self, pairs: Pairs, numbers: Sequence[Vector], table: Memory) -> None:
        """The second pass, over one row."""
        pixels, plane_step = self.patch.band, self.scratch.plane_step

        def features(end: Stack) -> Features:
            return lambda n: band(end.centre, pixels)[(self.guide.planes + n) * plane_step]

        for here, there, sums in self._sweep(pairs, pixels):
            distance = join(self.patch.finish(sums, self.scratch.pitch, table))
            weight = self.rule.weigh(distance, features(here), features(there), numbers)
            band(sums, pixels)[0] = weight

    def _sweep(
        self, pairs: Pairs, pixels: int, beyond: int = 0
    ) -> Iterator[tuple[Stack, Stack, Memory]]:
        """Both ends of each pair that touches the piece, and its place in its slot."""
        left, right = pairs.overhang
        # With x outermost, the offsets find their pixels in the first-level cache.
        for column in loop(0, pairs.width + left.at_least(right) + beyond, pixels):
            for slot in loop(0, pairs.count):
                one = self.only(pairs, slot)
                one = one.moved((column - one.first_dx.at_least(0)) * LANES)
                yield one.here, one.there + one.first_dx * LANES, one.slots

    def add_row(
        self,
        pairs: Pairs,
        counts: Sequence[int],
        numbers: Sequence[Vector],
        table: Memory,
        totals: Sequence[Memory],
    ) -> None:
        """The second pass over one row, unless it is done, and the third for any of `counts`."""
        if self.patch.compact:
            self.weigh(pairs, numbers, table)
        left, right = pairs.overhang
        pixels = 3 if self.sums.count == 2 else 2  # more would not fit the registers
        for count in counts:
            with when(pairs.count.equals(count)):
                for x in loop(0 - left, pairs.width + right, pixels):
                    weights = partial(self._stored_weight, pairs.slots + x * LANES)
                    self.add_pixels(pairs, x, pixels, count, weights, totals)

    def _stored_weight(self, slots: Memory, slot: int, pixel: int) -> list[Vector]:
        return [slots[slot * self._slot_step + pixel * LANES]]

    def add_pixels(
        self,
        pairs: Pairs,
        x: Index,
        pixels: int,
        count: int,
        weights_of: Callable[[int, int], list[Vector]],
        totals: Sequence[Memory],
    ) -> None:
        """Add the pairs of a few pixels to the rows of totals at both ends, which may be one row.

        `weights_of(slot, pixel)` is their weight in my mean and, if it differs, mine in theirs.
        Neighbours are added from left to right, so rounding does not depend on the tiling.
        """
        scratch, sums, (mine, theirs) = self.scratch, self.sums, totals
        at = pairs.moved(x * LANES)
        own = [sums.values(scratch, at.here.centre + n * LANES) for n in range(pixels)]
        gathered: dict[int, list[Vector]] = {}
        for step in range(count + pixels - 1):
            dx = pairs.first_dx + step
            values = sums.values(scratch, at.there.centre + dx * LANES)
            total = sums.read(theirs, x + dx)
            for n in range(max(step - count + 1, 0), min(step + 1, pixels)):
                gaps, weights = sums.compare(own[n], values, weights_of(step - n, n))
                gathered[n] = sums.add(gathered.get(n), gaps, weights[0])
                total = sums.add(total, [-gap for gap in gaps], weights[-1])
            sums.write(theirs, x + dx, total)
        for n, more in gathered.items():
            sums.write(mine, x + n, sums.merge(sums.read(mine, x + n), more))
