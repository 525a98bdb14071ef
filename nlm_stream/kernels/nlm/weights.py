"""From a patch distance to a weight.

A rule is compiled into the search. Its numbers arrive at run time, so that a new strength
compiles nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

from nlm_stream.kernels.simd.vectors import (
    Bits,
    Number,
    Register,
    Vector,
    fma,
    if_any,
    maximum,
    minimum,
    sqrt,
    where,
)

LEAST_CENTRE_WEIGHT = math.exp(-30)
"""Keeps a unique feature from being averaged with a stranger."""

# From 1 to 2, `m³ + 6.104 m + 6.004` is `2 ** (m - 1 + 3.712)`, within a relative 1e-4.
_LINEAR, _CONSTANT, _EXCESS = 6.1039589, 6.0037534, 3.7122748
# A float32 from 512 to 1024, shifted left by 8 bits, is a float32 with half of it less 256 as its
# biased exponent. So this stands for a weight of 1, and every 2 less for half as much.
_ONE = 2 * (256 + 127 - _EXCESS)
# Far below the least centre weight, and far above denormal numbers, which are slow.
_LEAST = _ONE - 2 * 80
_BITS_OF_ONE = 0x3F800000

Features: TypeAlias = Callable[[int], Vector]
"""From the number of a feature plane to its value at one end of the offset."""


class Rule(Protocol):
    """Its `repr` names the compiled code."""

    symmetric: ClassVar[bool]

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> tuple[Vector, ...]:
        """Their weight in my mean and, unless it is the same, my weight in theirs."""


@dataclass(frozen=True)
class Weights:
    """A rule with its numbers, for distances that are sums and not yet means."""

    rule: Rule
    numbers: tuple[float, ...]
    centre: float | None
    """The pixel's own weight. None takes the largest of the others."""


def decay(distance: Vector, rate: Number, start: Number | None = None) -> Vector:
    """`exp(-distance / strength²)`, given `decay_rate`. With `start`, it is 1 up to an offset."""
    if start is None:
        return _power(fma(distance, rate, _ONE))
    return _power(minimum(fma(distance, rate, start), _ONE))


def _power(code: Vector) -> Vector:
    """The shift gives a whole power of two times `m`, from 1 to 2, and a cubic bends that line."""
    bits = Bits.of(maximum(code, _LEAST)) << 8
    mantissa = bits | _BITS_OF_ONE
    m = mantissa.as_floats()
    return (Bits.of(fma(fma(m, m, _LINEAR), m, _CONSTANT)) + (bits - mantissa)).as_floats()


def decay_rate(strength: float, total: float) -> float:
    """For distances that are sums of `total` squares."""
    return -2 * math.log2(math.e) / (strength**2 * total)


@dataclass(frozen=True)
class _Exponential:
    offset: bool
    symmetric: ClassVar[bool] = True

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> tuple[Vector, ...]:
        rate, start = numbers
        return (decay(distance, rate, start if self.offset else None),)


def exponential(strength: float, total: float, offset: bool, centre: float | None) -> Weights:
    """`exp(-d / strength²)`, or with `offset`, `exp(-max(d - 2, 0) / strength²)`."""
    rate = decay_rate(strength, total)
    return Weights(_Exponential(offset), (rate, _ONE - 2 * total * rate), centre)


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
            _power(fma(end(0), distance, fma(end(1), bends.get(), _ONE))) for end in (mine, theirs)
        )


def edge_aware(directions: int) -> Weights:
    """`exp(-(a d + b g) / strength²)`.

    The features are `a` and `b`, each times its `decay_rate`, and one plane a direction, between
    which `g` is the distance.
    """
    return Weights(_EdgeAware(directions), (), None)


@dataclass(frozen=True)
class _Ramp:
    axes: int
    symmetric: ClassVar[bool] = True

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> tuple[Vector, ...]:
        slope, intercept, mean_limit = numbers
        weight = minimum(maximum(fma(distance, slope, intercept), 0.0), 1.0)
        if not self.axes:
            return (weight,)
        cosine = mine(1) * theirs(1)
        for axis in range(2, 1 + self.axes):
            cosine = fma(mine(axis), theirs(axis), cosine)
        unlike = (abs(mine(0) - theirs(0)) > mean_limit) | (cosine < 0.5)
        return (where(unlike, 0.0, weight),)


def ramp(strength: float, total: float, axes: int, mean_limit: float) -> Weights:
    """1 up to a distance of 2, falling to 0 at `2 + 4 strength²`.

    With `axes`, the features are the patch's mean and then the direction of its gradient, NaN where
    it has none. Means further apart than `mean_limit`, or directions over 60° apart, weigh nothing.
    """
    span = 4 * strength**2
    return Weights(_Ramp(axes), (-1 / (span * total), 1 + 2 / span, mean_limit), 1.0)
