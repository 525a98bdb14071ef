"""Finding the spots and filaments that a denoiser dimmed, and restoring them."""

from collections.abc import Sequence
from dataclasses import dataclass

from nlm_stream.geometry.blocks import Floats, Triple, spanning
from nlm_stream.kernels.filters.stencils import Neighbours, along, apply
from nlm_stream.kernels.simd.vectors import Vector, fma, is_nan, maximum, minimum, sqrt, where


def excess(
    values: Floats,
    change: Floats,
    measured: Floats,
    level: Floats | None,
    axes: tuple[int, ...],
    flank: int,
    line: Sequence[float],
    test: tuple[float, float, float, float],
) -> Floats:
    """By how many deviations the evidence at each pixel exceeds a threshold, or 0.

    `values` and `change` are blurred. The variance of their noise has the intercept, slope and
    floor of `line`, times any `level`, or is `measured` if that is more. With `test` as the
    threshold, `a`, `b` and `c`, the evidence is `|change| + min(a h, b + c h)`. There `h` is the
    result's height over both its neighbours at `flank`, along the axis where that is most.
    """
    planes = [values, change, measured, *([] if level is None else [level])]
    return apply(_Excess(axes, flank, len(planes)), planes, (*line, *test))[0]


@dataclass(frozen=True)
class _Excess:
    axes: tuple[int, ...]
    flank: int
    planes: int
    outputs = 1

    @property
    def reach(self) -> Triple:
        return spanning(self.axes, self.flank)

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        intercept, slope, floor, threshold, steep, bend, gentle = numbers
        values, change, measured, *level = planes

        def result(offset: Triple = (0, 0, 0)) -> Vector:
            return values.at(offset) + change.at(offset)

        # With half of any light that was removed, so that a lone photon is not taken for a spot.
        brightness = result() - minimum(change.at(), 0) * 0.5
        variance = maximum(fma(brightness, slope, intercept), floor)
        scale = 1 / sqrt(maximum(measured.at(), variance * level[0].at() if level else variance))
        # A bright object was dimmed, and a dark one brightened.
        sign, height = where(change.at() < 0, 1, -1), Vector.of(0)
        for axis in self.axes:
            sides = (result(along(axis, n)) for n in (-self.flank, self.flank))
            before, after = (maximum((result() - side) * sign, 0) for side in sides)
            height = maximum(minimum(before, after), height)
        height *= scale
        evidence = abs(change.at()) * scale + minimum(steep * height, fma(gentle, height, bend))
        return [where(is_nan(values.at()), 0, maximum(evidence - threshold, 0))]


def fine_energy(change: Floats, blurred: Floats) -> Floats:
    """The square of `change` less that of its blur, to which a spot adds little."""
    return apply(_FineEnergy(), [change, blurred])[0]


@dataclass(frozen=True)
class _FineEnergy:
    reach = 0, 0, 0
    outputs = 1

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        change, blurred = (plane.at() for plane in planes)
        return [(change - blurred) * (change + blurred)]


def restored(change: Floats, blurred: Floats, gate: Floats) -> Floats:
    """`change` less its blur, as far as `gate` is open, which is fully from 1 up."""
    return apply(_Restored(), [change, blurred, gate])[0]


@dataclass(frozen=True)
class _Restored:
    reach = 0, 0, 0
    outputs = 1

    def __call__(self, planes: Sequence[Neighbours], numbers: Sequence[Vector]) -> list[Vector]:
        change, blurred, gate = (plane.at() for plane in planes)
        return [change - blurred * minimum(gate, 1)]
