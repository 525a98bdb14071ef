"""Discrete cosine transforms, traced across lists of vectors."""

import math
from collections.abc import Sequence

from nlm_stream.kernels.simd.vectors import Vector, fma, is_nan, where


def dct(pixels: Sequence[Vector]) -> list[Vector]:
    """The plain cosine sums. `scales` makes them orthonormal.

    Even coefficients see only the sums of mirrored pairs, and odd ones only their differences.
    """
    side, half = len(pixels), len(pixels) // 2
    if side == 1 or side % 2:
        return [_dot([_cosine(k, i, side) for i in range(side)], pixels) for k in range(side)]
    even = dct([pixels[i] + pixels[-1 - i] for i in range(half)])
    differences = [pixels[i] - pixels[-1 - i] for i in range(half)]
    odd = [_dot([_cosine(k, i, side) for i in range(half)], differences) for k in range(1, side, 2)]
    return [each for pair in zip(even, odd, strict=True) for each in pair]


def inverse_dct(coefficients: Sequence[Vector]) -> list[Vector]:
    """Undoes `dct`, once the coefficients are multiplied by `scales` squared."""
    side, half = len(coefficients), len(coefficients) // 2
    if side == 1 or side % 2:
        return [_dot([_cosine(k, i, side) for k in range(side)], coefficients) for i in range(side)]
    even = inverse_dct(coefficients[::2])
    odd = [
        _dot([_cosine(k, i, side) for k in range(1, side, 2)], coefficients[1::2])
        for i in range(half)
    ]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in reversed(pairs)]


def scales(side: int) -> list[float]:
    """What makes each coefficient of `dct` orthonormal."""
    return [math.sqrt((2 if k else 1) / side) for k in range(side)]


def _cosine(k: int, i: int, side: int) -> float:
    return math.cos(math.pi * k * (i + 0.5) / side)


def _dot(weights: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    total = vectors[0] * weights[0]
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        total = fma(vector, weight, total)
    return total


def filled(pixels: Sequence[Vector]) -> list[Vector]:
    """NaN replaced by the mean of the others, so it stays only where there are none."""
    total = count = Vector.of(0.0)
    for pixel in pixels:
        total += where(is_nan(pixel), 0.0, pixel)
        count += where(is_nan(pixel), 0.0, 1.0)
    mean = total / count
    return [where(is_nan(pixel), mean, pixel) for pixel in pixels]
