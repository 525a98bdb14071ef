"""Adding up the weighted neighbours of a few pixels, in registers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nlm_stream.kernels.frames import Frame
from nlm_stream.kernels.vectors import (
    Index,
    Number,
    Register,
    Rows,
    Vector,
    fma,
    is_nan,
    loop,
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

    def gather(
        self,
        frame: Frame,
        start: Sequence[Vector],
        pixels: Rows,
        neighbours: Index,
        neighbour: Callable[[Index], tuple[Vector, Rows]],
    ) -> list[Vector]:
        """The sums in `start`, with each neighbour added at its weight."""
        planes = [(self.first_plane + sample) * frame.plane_step for sample in range(self.samples)]
        own = [pixels[plane] for plane in planes]
        sums = [Register(each) for each in start]
        for index in loop(0, neighbours):
            weight, theirs = neighbour(index)
            gaps = [theirs[plane] - value for plane, value in zip(planes, own, strict=True)]
            if self.has_invalid:
                invalid = is_nan(gaps[0])
                weight, *gaps = (where(invalid, 0.0, each) for each in (weight, *gaps))
            for total, gap in zip(sums, gaps, strict=False):
                total.set(fma(weight, gap, total.get()))
            sums[self.samples].set(sums[self.samples].get() + weight)
            if self.largest:
                sums[-1].set(maximum(sums[-1].get(), weight))
        return [total.get() for total in sums]

    def changes(self, sums: Sequence[Vector], centre: Number) -> list[Vector]:
        """Each sample's mean difference, with the pixel itself weighing at least `centre`."""
        total = sums[self.samples] + (maximum(sums[-1], centre) if self.largest else centre)
        return [shift / total for shift in sums[: self.samples]]
