"""From a patch distance to a weight.

A rule is compiled into the search. Its numbers arrive at run time, so that a new strength
compiles nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

import numpy as np

from nlm_stream.kernels.vectors import (
    Number,
    Register,
    Vector,
    add_to_exponent,
    fma,
    if_any,
    maximum,
    minimum,
    sqrt,
    where,
)

LEAST_CENTRE_WEIGHT = math.exp(-30)
"""Keeps a unique feature from being averaged with a stranger."""

# 2**x from -0.5 to 0.5, within a relative 7.5e-5.
_POWER_OF_TWO = (0.99992807, 0.69326099, 0.24261112, 0.05517167)
# Adding this rounds a float32 to an integer, which lands in the last bits of the mantissa.
_ROUNDER = 1.5 * 2**23
# Far below the least centre weight, and far above denormal numbers, which are slow.
_LEAST_POWER = -80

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


def power_of_two(x: Vector, scale: Number, rounder: Number = _ROUNDER) -> Vector:
    """`2 ** (x * scale)`, times 2 for each 1 that was added to `rounder`."""
    whole = fma(x, scale, rounder)
    fraction = fma(x, scale, rounder - whole)
    power = Vector.of(_POWER_OF_TWO[-1])
    for coefficient in _POWER_OF_TWO[-2::-1]:
        power = fma(power, fraction, coefficient)
    return add_to_exponent(power, whole)


def decay(strength: float, total: float) -> tuple[float, float]:
    """The scale that makes `power_of_two` give `exp(-d / strength²)`, and the largest distance."""
    scale = float(np.float32(-math.log2(math.e) / (strength**2 * total)))
    return scale, _LEAST_POWER / scale


@dataclass(frozen=True)
class _Exponential:
    offset: bool
    symmetric: ClassVar[bool] = True

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> tuple[Vector, ...]:
        scale, farthest, nearest, rounder = numbers
        if self.offset:
            distance = maximum(distance, nearest)
        return (power_of_two(minimum(distance, farthest), scale, rounder),)


def exponential(strength: float, total: float, offset: bool, centre: float | None) -> Weights:
    """`exp(-d / strength²)`, or with `offset`, `exp(-max(d - 2, 0) / strength²)`."""
    scale, span = decay(strength, total)
    nearest = float(np.float32(2 * total * offset))
    # Subtracting 2 would cost an operation. The whole part of its effect goes into the exponent
    # for nothing, and the rest scales all weights alike, so the centre's is scaled to match.
    shift = round(-nearest * scale)
    if centre is not None:
        centre *= 2 ** (nearest * scale + shift)
    return Weights(_Exponential(offset), (scale, nearest + span, nearest, _ROUNDER + shift), centre)


@dataclass(frozen=True)
class _EdgeAware:
    directions: int
    symmetric: ClassVar[bool] = False

    def weigh(
        self, distance: Vector, mine: Features, theirs: Features, numbers: Sequence[Vector]
    ) -> tuple[Vector, ...]:
        scale, farthest, per_position = numbers
        bends = Register(0.0, distance.lanes)
        # Few pixels lie on an edge, and reading every direction would be most of the work.
        with if_any((mine(1) > 0.0) | (theirs(1) > 0.0)):
            squares = Vector.of(0.0)
            for direction in range(2, 2 + self.directions):
                gap = mine(direction) - theirs(direction)
                squares = fma(gap, gap, squares)
            bends.set(sqrt(squares))
        distance = distance * per_position
        blended = (fma(end(0), distance, end(1) * bends.get()) for end in (mine, theirs))
        return tuple(power_of_two(minimum(each, farthest), scale) for each in blended)


def edge_aware(strength: float, total: float, directions: int) -> Weights:
    """`exp(-(a d + b g) / strength²)`.

    The features are `a`, `b`, and one plane a direction, between which `g` is the distance.
    """
    return Weights(_EdgeAware(directions), (*decay(strength, 1.0), 1 / total), None)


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
