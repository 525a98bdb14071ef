"""Gradient distances, ramp weights and preselection, after Reznichenko."""

import math
from dataclasses import dataclass
from typing import Self

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, add, spanning
from nlm_stream.methods.base import Channel, Filter, Method, option
from nlm_stream.methods.block import Block

# A patch's mean gradient has a direction worth comparing above this, in sigmas a pixel. Volumes
# score within 0.2 dB at any value from 0.2 up, so they share it.
_LEAST_GRADIENT = 0.7


@dataclass(frozen=True, kw_only=True)
class CT(Method):
    """Compares gradients as well as values, and gives unrelated patches no weight at all.

    After Reznichenko, "Image denoising with non-local means algorithm". For projections, pass
    `flat` and `dark` or `noise="poisson"` beside it. The radii default to 1 and 10 in 2D, and to 1
    and 3 in 3D; `strength`, which sets how far the weights' ramp reaches, to 1.

    >>> CT(gradient=0.5).preselect
    True
    """

    gradient: float = option(0.3, "the share of a distance that comes from gradients, 0 to 1")
    preselect: bool = option(True, "drop patches whose means or gradient directions differ")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("gradient", 0, 1)


@dataclass(frozen=True, kw_only=True)
class CTFilter(Filter):
    gradient: float
    preselect: bool

    options = CT
    working_arrays = 11

    def __post_init__(self) -> None:
        super().__post_init__()
        CT(gradient=self.gradient)

    @classmethod
    def fit(cls, method: CT, channel: Channel) -> Self:
        return cls(
            patch=channel.radius(method.patch_radius, 1, 1),
            search=channel.radius(method.search_radius, 10, 3),
            strength=method.strength or 1.0,
            gradient=method.gradient,
            preselect=method.preselect,
        )

    @property
    def halo(self) -> Triple:
        return add(super().halo, spanning(self.axes, 1))

    def change(self, block: Block) -> Floats:
        axes, inner, samples = self.axes, super().halo, len(block.guide)
        # Noise gives a distance of 2 between values, and of 1 between central differences.
        per_axis = 2 * self.gradient / max(len(axes), 1)
        unknown = ([2 * (1 - self.gradient)] + [per_axis] * len(axes)) * samples
        scales = math.sqrt(1 - self.gradient), math.sqrt(per_axis)
        guide = [
            plane
            for sample in block.guide
            for plane in block.within(kernels.gradients.with_gradient(sample, axes, *scales), inner)
        ]
        features = []
        if self.preselect and axes:
            features = kernels.gradients.mean_and_direction(
                block.grey, self.patch, axes, _LEAST_GRADIENT, block.has_invalid
            )
        patch = kernels.distances.Separable.named("uniform", self.patch)
        three_standard_errors = 3 * math.sqrt(2 / patch.total)
        weights = kernels.weights.ramp(
            self.strength, patch.total * samples, len(features[1:]), three_standard_errors
        )
        return kernels.search.weighted_change(
            guide,
            block.within(block.values, inner),
            patch,
            self.search,
            weights,
            unknown if block.has_invalid else None,
            [block.within(plane, inner) for plane in features],
        )
