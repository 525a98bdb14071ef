"""Distances taken from a blurred copy, after Chachada and others."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Statistic, Triple, add, spanning
from nlm_stream.methods.base import ENOUGH_PIXELS, Channel, Filter, Method, option
from nlm_stream.methods.block import Block

# The best blur for a ratio of noise to signal, and the best strength for a blur, by the number of
# axes. They were measured on photographs, and on a brain and a bone.
_RATIOS = (0.05, 0.2, 0.4, 0.6, 1.0, 1.6)
_BLURS = {2: (0.3, 0.5, 0.62, 0.7, 0.82, 0.95), 3: (0.3, 0.5, 0.6, 0.75, 0.9, 1.0)}
_STRENGTHS = {2: (0.6, 0.7, 0.6, 0.58, 0.57, 0.57), 3: (0.85, 0.7, 0.5, 0.4, 0.36, 0.35)}


@dataclass(frozen=True, kw_only=True)
class Prefiltered(Method):
    """Compares patches in a blurred copy, but averages the original pixels. It suits heavy noise.

    After Chachada and others, "Extension of non-local means algorithm with Gaussian filtering for
    highly noisy images". By default the first pass picks `blur` from the ratio of noise to signal,
    and `strength` follows the blur. The radii default to 2 and 5 in 2D, and to 1 and 3 in 3D.

    >>> Prefiltered(blur=1).blur
    1.0
    """

    blur: float | None = option(None, "the width in pixels of the Gaussian that guides the search")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("blur", 0, 20)


@dataclass(frozen=True, kw_only=True)
class PrefilteredFilter(Filter):
    blur: float

    options = Prefiltered
    working_arrays = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        Prefiltered(blur=self.blur)

    @classmethod
    def fit(cls, method: Prefiltered, channel: Channel) -> Self:
        blurs, strengths, blur = _BLURS[channel.ndim], _STRENGTHS[channel.ndim], method.blur
        if blur is None:
            ratio = channel.survey(Statistic(_moments, np.add, _noise_to_signal, _enough))
            blur = round(float(np.interp(ratio, _RATIOS, blurs)), 3)
        return cls(
            patch=channel.radius(method.patch_radius, 2, 1),
            search=channel.radius(method.search_radius, 5, 3),
            strength=method.strength or round(float(np.interp(blur, blurs, strengths)), 3),
            blur=blur,
        )

    @property
    def _blur_radius(self) -> int:
        return int(3 * self.blur + 0.5)

    @property
    def halo(self) -> Triple:
        return add(super().halo, spanning(self.axes, self._blur_radius))

    def change(self, block: Block) -> Floats:
        profile = kernels.stencils.gaussian(self.blur, self._blur_radius)
        blurred = kernels.stencils.smooth(block.guide, self.axes, profile, block.has_invalid)
        return kernels.search.mean_change(
            block.within(blurred, super().halo),
            block.within(block.values, super().halo),
            self.patch,
            self.search,
            self.strength,
            has_invalid=block.has_invalid,
            noise_distance=2 * sum(weight**2 for weight in profile) ** len(self.axes),
        )


def _moments(block: Block) -> NDArray[np.float64]:
    """Each sample's count, sum and sum of squares."""
    values = block.guide.reshape(len(block.guide), -1).astype(np.float64)
    if block.has_invalid:
        values = values[:, ~np.isnan(values[0])]
    return np.stack([np.full(len(values), values.shape[1]), values.sum(1), (values**2).sum(1)])


def _enough(moments: NDArray[np.float64]) -> bool:
    return bool(moments[0, 0] >= ENOUGH_PIXELS)


def _noise_to_signal(moments: NDArray[np.float64]) -> float:
    _, mean, mean_square = moments / max(moments[0, 0], 1)
    signal_variance = float(np.mean(mean_square - mean**2)) - 1
    return signal_variance**-0.5 if signal_variance > 0 else math.inf
