"""Distances over the patch positions that a t-test keeps, after Maruf and El-Sakka."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats, Statistic, Triple
from nlm_stream.methods.base import ENOUGH_PIXELS, Channel, Filter, Method, option
from nlm_stream.methods.block import Block

Test = Literal["centre", "intensity"]


@dataclass(frozen=True, kw_only=True)
class Reduced(Method):
    """Compares patches only at the positions that a t-test over the whole image keeps.

    After Maruf and El-Sakka, "Improved non-local means algorithm based on dimensionality
    reduction". The test `"centre"` drops the positions that differ most from the patch's centre,
    about half, so the patch follows the data's anisotropy. `"intensity"` is the paper's literal
    test, which only the image's borders decide. The radii default to 3 and 5 in 2D, and to 2 and 3
    in 3D; `strength` to 0.85.

    >>> Reduced(alpha=0.01).test
    'centre'
    """

    test: Test = option("centre", "what the t-test compares between patch positions")
    alpha: float = option(0.05, "the t-test's significance level")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("alpha", 0, 1)
        if self.alpha in (0, 1):
            raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {self.alpha:g}.")


@dataclass(frozen=True, kw_only=True)
class ReducedFilter(Filter):
    kept_positions: tuple[int, ...]
    """Flat indices into the patch."""
    t_statistics: tuple[float, ...]
    """For every position, and 0 where it is undefined."""

    options = Reduced

    def __post_init__(self) -> None:
        super().__post_init__()
        size = math.prod(2 * radius + 1 for radius in self.patch)
        if not self.kept_positions or not all(0 <= each < size for each in self.kept_positions):
            raise InputError(f"kept_positions must be one or more numbers from 0 to {size - 1}.")
        if not all(map(math.isfinite, self.t_statistics)):
            raise InputError("t_statistics must be finite numbers.")

    @classmethod
    def fit(cls, method: Reduced, channel: Channel) -> Self:
        patch = channel.radius(method.patch_radius, 3, 2)
        of_block = partial(_moments, patch, method.test)
        t, kept = channel.survey(
            Statistic(of_block, np.add, partial(_t_test, method), _enough, patch, share=1 / 4)
        )
        return cls(
            patch=patch,
            search=channel.radius(method.search_radius, 5, 3),
            strength=method.strength or 0.85,
            kept_positions=tuple(np.flatnonzero(kept).tolist()),
            t_statistics=tuple(t.tolist()),
        )

    def change(self, block: Block) -> Floats:
        patch, samples = (
            kernels.distances.Scattered(self.patch, self.kept_positions),
            len(block.guide),
        )
        weights = kernels.weights.exponential(self.strength, patch.total * samples, False, None)
        unknown = [2.0] * samples if block.has_invalid else None
        return kernels.search.weighted_change(
            block.guide, block.values, patch, self.search, weights, unknown
        )


def _moments(patch: Triple, test: Test, block: Block) -> NDArray[np.float64]:
    return kernels.moments.position_moments(block.guide, patch, test == "centre").reshape(3, -1)


def _enough(moments: NDArray[np.float64]) -> bool:
    return bool(moments[0].max() >= ENOUGH_PIXELS)


def _t_test(
    method: Reduced, moments: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    from scipy.special import stdtr  # slow to import, and no other method needs it

    count, total, squares = moments
    centre = np.arange(len(count)) == len(count) // 2
    pooled = ~centre if method.test == "centre" else np.ones_like(centre)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        variance = np.maximum(squares - total * mean, 0) / (count - 1)
        t = (mean - total[pooled].sum() / count[pooled].sum()) / np.sqrt(variance / count)
    p = stdtr(count - 1, -t) if method.test == "centre" else 2 * stdtr(count - 1, -np.abs(t))
    return np.where(np.isfinite(t), t, 0), centre | ~(p < method.alpha)
