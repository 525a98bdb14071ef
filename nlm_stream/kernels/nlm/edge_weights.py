"""The weight rule of `Edge`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from nlm_stream.kernels.nlm.weights import CODE_OF_ONE, Features, Weights, decode
from nlm_stream.kernels.simd.vectors import Register, Vector, fma, if_any, sqrt


@dataclass(frozen=True)
class _EdgeAware:
    directions: int
    symmetric: ClassVar[bool] = False

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> tuple[Vector, ...]:
        bends = Register(0.0, distance.lanes)
        # Few pixels lie on an edge, and reading every direction would be most of the work.
        with if_any((mine(1) < 0.0) | (theirs(1) < 0.0)):
            squares = Vector.of(0.0)
            for direction in range(2, 2 + self.directions):
                gap = mine(direction) - theirs(direction)
                squares = fma(gap, gap, squares)
            bends.set(sqrt(squares))
        return tuple(
            decode(fma(end(0), distance, fma(end(1), bends.get(), CODE_OF_ONE)))
            for end in (mine, theirs)
        )


def edge_aware(directions: int) -> Weights:
    """`exp(-(a d + b g) / strength²)`.

    The features are `a` and `b`, each times its `decay_rate`, and one plane a direction, between
    which `g` is the distance.
    """
    return Weights(_EdgeAware(directions), (), None)
