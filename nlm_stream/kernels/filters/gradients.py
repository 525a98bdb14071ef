"""The gradients that `CT` compares, and the features that it preselects by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlm_stream.geometry.blocks import Floats, Triple, spanning
from nlm_stream.kernels.filters.stencils import Neighbours, along, apply, smooth
from nlm_stream.kernels.simd.vectors import Vector, fma, sqrt, where


@dataclass(frozen=True)
class _Differences:
    axes: tuple[int, ...]

    @property
    def reach(self) -> Triple:
        return spanning(self.axes)

    def _gradient(self, plane: Neighbours) -> list[Vector]:
        return [(plane.at(along(a)) - plane.at(along(a, -1))) * 0.5 for a in self.axes]


@dataclass(frozen=True)
class _Scaled(_Differences):
    @property
    def outputs(self) -> int:
        return 1 + len(self.axes)

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        own = planes[0].at()
        # Adding `own - own` makes the gradient NaN at a NaN too, and not only beside one.
        parts = [fma(part, numbers[1], own - own) for part in self._gradient(planes[0])]
        return [own * numbers[0], *parts]


def with_gradient(
    guide: Floats, axes: tuple[int, ...], value_scale: float, gradient_scale: float
) -> Floats:
    """The scaled values, then their scaled central differences along each axis."""
    return apply(_Scaled(axes), [guide], (value_scale, gradient_scale))


@dataclass(frozen=True)
class _Direction(_Differences):
    @property
    def outputs(self) -> int:
        return len(self.axes)

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        parts, squares = self._gradient(planes[0]), Vector.of(0.0)
        for part in parts:
            squares = fma(part, part, squares)
        inverse = where(sqrt(squares) > numbers[0], 1.0 / sqrt(squares), np.nan)
        return [part * inverse for part in parts]


def mean_and_direction(
    grey: Floats, patch: Triple, axes: tuple[int, ...], least_gradient: float, has_invalid: bool
) -> list[Floats]:
    """The planes that `weights.ramp` reads. They reach one pixel beyond the patch."""
    mean = grey
    for axis in axes:
        side = 2 * patch[axis] + 1
        mean = smooth(mean, [axis], [1 / side] * side, has_invalid)
    return [mean, *apply(_Direction(axes), [mean], [least_gradient])]
