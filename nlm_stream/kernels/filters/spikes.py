"""Replacing lone pixels that stand far above or below all their neighbours in the plane."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.filters.stencils import Neighbours, apply
from nlm_stream.kernels.simd.vectors import Vector, fma, maximum, minimum, sqrt, where

REACH = 0, 2, 2
_RING = [(y, x) for y, x in product((-1, 0, 1), repeat=2) if y or x]


def without_spikes(
    values: Floats, line: tuple[float, float, float], sigmas: float, sharpness: float
) -> Floats:
    """(z, y, x) values with each spike replaced by the median of its eight neighbours.

    A spike exceeds all neighbours but one by `sigmas` of the noise, whose variance has this
    intercept, slope and floor. It also exceeds them by `sharpness` times as much as they exceed the
    pixels around them, which a spot that came through a lens does not.
    """
    return apply(_Spikes(), [values], (*line, sigmas, sharpness))[0]


@dataclass(frozen=True)
class _Spikes:
    reach = REACH
    outputs = 1

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        intercept, slope, floor, sigmas, sharpness = numbers
        pixel = planes[0].at()
        near, far = (
            _sorted([planes[0].valid_at((0, step * y, step * x)) for y, x in _RING])
            for step in (1, 2)
        )
        median, around = ((ring[3] + ring[4]) * 0.5 for ring in (near, far))
        result = pixel
        for sign, rival in (1, near[-2]), (-1, near[1]):
            variance = maximum(fma((pixel + rival) * 0.5, slope, intercept), floor)
            limit = maximum(sigmas * sqrt(variance), sharpness * (median - around) * sign)
            result = where((pixel - rival) * sign > limit, median, result)
        return [result]


def _sorted(values: list[Vector]) -> list[Vector]:
    for turn in range(len(values)):
        for n in range(turn % 2, len(values) - 1, 2):
            values[n : n + 2] = minimum(*values[n : n + 2]), maximum(*values[n : n + 2])
    return values
