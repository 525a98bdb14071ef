"""From a patch distance to a weight.

A rule is compiled into the search. Its numbers arrive at run time, so that a new strength
compiles nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from nlm_stream.kernels.simd.vectors import Bits, Number, Vector, fma, maximum, minimum, where

LEAST_CENTRE_WEIGHT = math.exp(-30)
"""A pixel with no similar neighbour keeps its value, since it weighs at least this itself."""

# The exponential is a bit shift and a cubic. For `m` from 1 to 2,
# `m³ + 6.104 m + 6.004` is `2 ** (m - 1 + 3.712)`, within a relative 1e-4.
_LINEAR, _CONSTANT, _EXCESS = 6.1039589, 6.0037534, 3.7122748
# A weight's code is `CODE_OF_ONE + 2 log2(weight)`. Codes lie from 512 to 1024, where shifting a
# float32's bits left by 8 gives a float32 whose biased exponent is `code / 2 - 256`.
CODE_OF_ONE = 2 * (256 + 127 - _EXCESS)
# Weights stop at 2 ** -80: too small to matter, but not denormal, which would be slow.
_LEAST = CODE_OF_ONE - 2 * 80
_BITS_OF_ONE = 0x3F800000

Features: TypeAlias = Callable[[int], Vector]
"""From the number of a feature plane to its value at one end of the offset."""


class Rule(Protocol):
    """Its `repr` names the compiled code."""

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> Vector:
        """The weight of each end in the other's mean."""


@dataclass(frozen=True)
class Weights:
    """A rule with its numbers. The distances that it gets are sums of squares, not means."""

    rule: Rule
    numbers: tuple[float, ...]
    centre: float | None
    """The pixel's own weight. None takes the largest of the others."""


def decay(distance: Vector, rate: Number, start: Number | None = None) -> Vector:
    """`exp(-distance / strength²)`, given `decay_rate`. With `start`, it is 1 up to an offset."""
    if start is None:
        return decode(fma(distance, rate, CODE_OF_ONE))
    return decode(minimum(fma(distance, rate, start), CODE_OF_ONE))


def decode(code: Vector) -> Vector:
    """The weight that a code stands for. The shift gives its exponent, and the cubic the rest."""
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
    uneven: bool

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> Vector:
        rate, start = numbers
        if self.uneven:
            distance *= mine(0) + theirs(0)
        return decay(distance, rate, start if self.offset else None)


def exponential(
    strength: float, total: float, offset: bool, centre: float | None, uneven: bool = False
) -> Weights:
    """`exp(-d / strength²)`, or with `offset`, `exp(-max(d - 2, 0) / strength²)`.

    With `uneven`, the feature is half the reciprocal of the noise's variance, and `d` is scaled by
    its sum over both ends.
    """
    rate = decay_rate(strength, total)
    return Weights(_Exponential(offset, uneven), (rate, CODE_OF_ONE - 2 * total * rate), centre)


@dataclass(frozen=True)
class _Ramp:
    axes: int

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> Vector:
        slope, intercept, mean_limit = numbers
        weight = minimum(maximum(fma(distance, slope, intercept), 0.0), 1.0)
        if not self.axes:
            return weight
        cosine = mine(1) * theirs(1)
        for axis in range(2, 1 + self.axes):
            cosine = fma(mine(axis), theirs(axis), cosine)
        unlike = (abs(mine(0) - theirs(0)) > mean_limit) | (cosine < 0.5)
        return where(unlike, 0.0, weight)


def ramp(strength: float, total: float, axes: int, mean_limit: float) -> Weights:
    """1 up to a distance of 2, falling to 0 at `2 + 4 strength²`.

    With `axes`, the features are the patch's mean and then the direction of its gradient, NaN where
    it has none. Means further apart than `mean_limit`, or directions over 60° apart, weigh nothing.
    """
    span = 4 * strength**2
    return Weights(_Ramp(axes), (-1 / (span * total), 1 + 2 / span, mean_limit), 1.0)
