"""The features that `Edge` weighs by: Canny's edges, local variation, and bends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

from nlm_stream.geometry.blocks import Floats, Triple, spanning
from nlm_stream.kernels.filters.stencils import Neighbours, apply, gaussian, smooth
from nlm_stream.kernels.simd.vectors import (
    Register,
    Vector,
    fma,
    loop,
    maximum,
    minimum,
    sqrt,
    where,
)

_BLUR = 2.0
_WEAK, _STRONG = 0.8, 1.6
# A 2D Sobel filter gives 8 on a slope of 1. Volumes are scaled to match, for the same thresholds.
_SOBEL_GAIN = 8


def directions(axes: Sequence[int]) -> list[tuple[int, ...]]:
    """One of each opposite pair of neighbours: 4 in 2D, 13 in 3D."""
    return [offset for offset in _cube(axes) if offset > (0, 0, 0)]


def _cube(axes: Sequence[int]) -> list[tuple[int, ...]]:
    return list(product(*(range(-r, r + 1) for r in spanning(axes))))


def _opposite(offset: Sequence[int]) -> list[int]:
    return [-n for n in offset]


@dataclass(frozen=True)
class _Adjacent:
    axes: tuple[int, ...]

    @property
    def reach(self) -> Triple:
        return spanning(self.axes)


@dataclass(frozen=True)
class _Sobel(_Adjacent):
    """The gradient's magnitude, then its part along each axis."""

    @property
    def outputs(self) -> int:
        return 1 + len(self.axes)

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        near = {offset: planes[0].valid_at(offset) for offset in _cube(self.axes)}
        parts, squares = [], Vector.of(0.0)
        for axis in self.axes:
            part = Vector.of(0.0)
            for offset in (each for each in near if each[axis] == 1):
                behind = tuple(-n if each == axis else n for each, n in enumerate(offset))
                share = math.prod(0.25 if offset[a] else 0.5 for a in self.axes if a != axis)
                part = fma(near[offset] - near[behind], share * _SOBEL_GAIN / 2, part)
            parts.append(part)
            squares = fma(part, part, squares)
        return [sqrt(squares), *parts]


@dataclass(frozen=True)
class _Ridges(_Adjacent):
    """The magnitude where it peaks along the direction nearest the gradient's, and 0 elsewhere."""

    outputs = 1

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        magnitude, *gradient = planes
        best, rival = Vector.of(-1.0), Vector.of(0.0)
        for offset in directions(self.axes):
            alignment = Vector.of(0.0)
            for axis, part in zip(self.axes, gradient, strict=True):
                if offset[axis]:
                    alignment = fma(part.at(), offset[axis] / math.hypot(*offset), alignment)
            beside = maximum(magnitude.valid_at(offset), magnitude.valid_at(_opposite(offset)))
            rival = where(abs(alignment) > best, beside, rival)
            best = maximum(abs(alignment), best)
        return [where(magnitude.at() >= rival, magnitude.at(), 0.0)]


@dataclass(frozen=True)
class _Grow(_Adjacent):
    """A weak edge beside a strong one becomes strong."""

    outputs = 1

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        strongest = own = planes[0].at()
        for offset in _cube(self.axes):
            strongest = maximum(planes[0].at(offset), strongest)
        return [where(own >= _WEAK, strongest, 0.0)]


def canny(
    grey: Floats, axes: tuple[int, ...], blur_radius: int, steps: int, has_invalid: bool
) -> Floats:
    """The strength of each edge. It reaches `blur_radius + 2 + steps` pixels."""
    blurred = smooth(grey, axes, gaussian(_BLUR, blur_radius), has_invalid)
    edges = apply(_Ridges(axes), list(apply(_Sobel(axes), [blurred])))[0]
    for _ in range(steps):
        edges = apply(_Grow(axes), [edges])[0]
    return edges


@dataclass(frozen=True)
class _Variation:
    reach: Triple
    has_invalid: bool
    outputs = 1

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        rz, ry, rx = self.reach
        own, total, squares = planes[0].at(), Register(0.0), Register(0.0)
        read = planes[0].valid_at if self.has_invalid else planes[0].at
        for z in loop(-rz, rz + 1):
            for y in loop(-ry, ry + 1):
                # Summing each row on its own lets the CPU work on several at once.
                first, *others = (read((z, y, x)) - own for x in range(-rx, rx + 1))
                total.set(total.get() + sum(others, first))
                row = reduce(lambda row, gap: fma(gap, gap, row), others, first * first)
                squares.set(squares.get() + row)
        share = 1 / math.prod(2 * r + 1 for r in self.reach)
        mean_gap = total.get() * share
        spread = sqrt(maximum(squares.get() * share - mean_gap * mean_gap, 0.0))
        return [where(spread > 0.0, minimum(spread / abs(own + mean_gap), 1.0), 0.0)]


def variation(grey: Floats, patch: Triple, has_invalid: bool) -> Floats:
    """Each patch's standard deviation over its absolute mean, at most 1, and 0 at a NaN."""
    return apply(_Variation(patch, has_invalid), [grey])[0]


@dataclass(frozen=True)
class _Features(_Adjacent):
    @property
    def outputs(self) -> int:
        return 2 + len(directions(self.axes))

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        (grey, cv, edges), (cv_gain, edge_weight) = planes, numbers
        on_edge = where(edges.at() >= _STRONG, edge_weight * (1.0 - cv.at()), 0.0)
        found = [cv_gain * cv.at(), on_edge]
        for offset in directions(self.axes):
            a, own, b = grey.valid_at(offset), grey.at(), grey.valid_at(_opposite(offset))
            found.append(abs(a - own) + abs(own - b) - abs(a - b))
        return found


def features(
    grey: Floats,
    cv: Floats,
    edges: Floats,
    axes: tuple[int, ...],
    cv_gain: float,
    edge_weight: float,
) -> Floats:
    """The planes that `edge_search.edge_change` reads."""
    return apply(_Features(axes), [grey, cv, edges], (cv_gain, edge_weight))
