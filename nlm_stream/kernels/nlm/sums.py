"""Adding up the weighted neighbours of a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

from nlm_stream.kernels.nlm.scratch import Scratch
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Bits,
    Index,
    Memory,
    Number,
    Rows,
    Vector,
    fma,
    is_nan,
    maximum,
    where,
)


@dataclass(frozen=True)
class Sums:
    """What a pixel gathers: each sample's weighted differences, the weights, and their largest.

    Differences, unlike the values themselves, lose no precision on a bright background.
    """

    first_plane: int
    samples: int
    largest: bool
    has_invalid: bool

    @property
    def count(self) -> int:
        return self.samples + 1 + self.largest

    def values(self, scratch: Scratch, pixel: Memory | Rows) -> list[Vector]:
        return [pixel[(self.first_plane + n) * scratch.plane_step] for n in range(self.samples)]

    def read(self, totals: Memory, x: Index) -> list[Vector]:
        """From a row that holds each pixel's sums side by side."""
        return [totals[(x * self.count + n) * LANES] for n in range(self.count)]

    def write(self, totals: Memory, x: Index, sums: Sequence[Vector]) -> None:
        for n, each in enumerate(sums):
            totals[(x * self.count + n) * LANES] = each

    def compare(
        self, mine: Sequence[Vector], theirs: Sequence[Vector], weights: list[Vector]
    ) -> tuple[list[Vector], list[Vector]]:
        """Their values less mine, and the weights. All are 0 if either pixel is invalid."""
        gaps = [their - my for their, my in zip(theirs, mine, strict=True)]
        if not self.has_invalid:
            return gaps, weights
        invalid = is_nan(gaps[0])
        return [where(invalid, 0.0, g) for g in gaps], [where(invalid, 0.0, w) for w in weights]

    def add(
        self, sums: Sequence[Vector] | None, gaps: Sequence[Vector], weight: Vector
    ) -> list[Vector]:
        """The sums with one more neighbour, or those of that neighbour alone."""
        if sums is None:
            return [weight * gap for gap in gaps] + [weight] * (1 + self.largest)
        shifts = [fma(weight, gap, total) for gap, total in zip(gaps, sums, strict=False)]
        return shifts + self._merge_weights(sums, weight, weight)

    def merge(self, sums: Sequence[Vector], more: Sequence[Vector]) -> list[Vector]:
        shifts = [sums[sample] + more[sample] for sample in range(self.samples)]
        return shifts + self._merge_weights(sums, more[self.samples], more[-1])

    def _merge_weights(
        self, sums: Sequence[Vector], total: Vector, largest: Vector
    ) -> list[Vector]:
        merged = [sums[self.samples] + total]
        if self.largest:
            # Positive floats sort as their bits do. `maximum` would compile to a slow masked store.
            merged.append(Bits.of(sums[-1]).at_least(Bits.of(largest)).as_floats())
        return merged

    def changes(self, sums: Sequence[Vector], centre: Number) -> list[Vector]:
        """Each sample's mean difference, with the pixel itself weighing at least `centre`."""
        total = sums[self.samples] + (maximum(sums[-1], centre) if self.largest else centre)
        return [shift / total for shift in sums[: self.samples]]
