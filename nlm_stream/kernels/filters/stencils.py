"""Small filters, written as arithmetic on one pixel's neighbours and run as vector code."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nlm_stream.geometry.blocks import Floats, Triple, spanning
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Integer,
    Memory,
    Vector,
    fma,
    is_nan,
    loop,
    traced,
    where,
)


@dataclass(frozen=True)
class Neighbours:
    """The surroundings of a pixel in one plane."""

    pixel: Memory
    steps: Sequence[Index]

    def at(self, offset: Sequence[Integer] = (0, 0, 0)) -> Vector:
        z, y, x = (step * n for step, n in zip(self.steps, offset, strict=True))
        return self.pixel[z + y + x]

    def valid_at(self, offset: Sequence[Integer]) -> Vector:
        """The pixel itself stands in for a neighbour that is NaN."""
        neighbour = self.at(offset)
        return where(is_nan(neighbour), self.at(), neighbour)


class Stencil(Protocol):
    """Its `repr` names the compiled code."""

    @property
    def reach(self) -> Triple: ...

    @property
    def outputs(self) -> int: ...

    def __call__(
        self, planes: Sequence[Neighbours], numbers: Sequence[Vector]
    ) -> Sequence[Vector]: ...


def along(axis: int, distance: int = 1) -> Triple:
    return spanning([axis], distance)


def apply(stencil: Stencil, planes: Sequence[Floats], numbers: Sequence[float] = ()) -> Floats:
    """One array like `planes[0]` for each output. Within `reach` of a border it means nothing."""
    shape, size = planes[0].shape, planes[0].size
    steps = (shape[-2] * shape[-1], shape[-1], 1)
    margin = sum(r * step for r, step in zip(stencil.reach, steps, strict=True))
    spare = max(0, LANES + 2 * margin - size)
    flat = tuple(np.pad(plane.ravel(), (0, spare)) if spare else plane.ravel() for plane in planes)
    results = np.empty((stencil.outputs, size + spare), np.float32)
    results[:, :margin] = results[:, size - margin :] = 0
    _stencil(stencil)(flat, steps, tuple(map(float, numbers)), results, size + spare, margin)
    return results[:, :size].reshape(-1, *shape)


@specialised
def _stencil(stencil: Stencil) -> Kernel:
    @traced
    def sweep(
        planes: Sequence[Memory],
        steps: Sequence[Index],
        numbers: Sequence[Vector],
        results: Memory,
        size: Index,
        margin: Index,
    ) -> None:
        for start in loop(margin, size - margin, LANES):
            at = start.at_most(size - margin - LANES)
            around = [Neighbours(plane + at, steps) for plane in planes]
            for output, result in enumerate(stencil(around, numbers)):
                results[output * size + at] = result

    return lambda *arguments: sweep(*arguments)


@dataclass(frozen=True)
class _Symmetric:
    """A filter along one axis, whose numbers are its weights from the centre outward."""

    axis: int
    radius: int
    has_invalid: bool
    outputs = 1

    @property
    def reach(self) -> Triple:
        return along(self.axis, self.radius)

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        read = planes[0].valid_at if self.has_invalid else planes[0].at
        total = planes[0].at() * numbers[0]
        for m in range(1, self.radius + 1):
            total = fma(read(along(self.axis, -m)) + read(along(self.axis, m)), numbers[m], total)
        return [total]


def smooth(
    image: Floats, axes: Sequence[int], weights: Sequence[float], has_invalid: bool
) -> Floats:
    """Filter along each of `axes` of (z, y, x), with a profile whose length is odd."""
    radius = len(weights) // 2
    for axis in axes:
        image = apply(_Symmetric(axis, radius, has_invalid), [image], weights[radius:])[0]
    return image


def gaussian(width: float, radius: int) -> list[float]:
    """A profile that sums to 1."""
    bell = [math.exp(-0.5 * (m / width) ** 2) if m else 1.0 for m in range(-radius, radius + 1)]
    return [weight / sum(bell) for weight in bell]
