"""Non-local Bayes: the best quality, at the highest cost."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from nlm_stream import kernels
from nlm_stream.checks import check_number
from nlm_stream.geometry.blocks import Floats, Triple, add, less
from nlm_stream.geometry.cells import Box, CellGrid, Placed
from nlm_stream.methods.auto.method import Auto, AutoFilter
from nlm_stream.methods.base import Channel, Method
from nlm_stream.methods.bayes.steps import Step, choose_step
from nlm_stream.methods.block import Block
from nlm_stream.methods.colour import mix, noise_shares
from nlm_stream.methods.shrinking import blended, means_in, stack
from nlm_stream.methods.sparing import SparingFilter
from nlm_stream.noise import spectra

if TYPE_CHECKING:
    from nlm_stream.kernels.bayes.step import Groups

_GUARD = {2: 0.25, 3: 0.5}
_PILOT_IN_GUIDE = 0.5
_PILOT_IN_RESULT = 0.3
# Below this many photons a pixel, which is variance / slope², the pilot takes over the result.
_SPARSE_COUNT = 0.5
# By the number of axes: the cells over which the result keeps the input's mean.
_MEAN_SIDES = {2: (1, 24, 24), 3: (8, 8, 8)}


@dataclass(frozen=True, kw_only=True)
class Bayes(Method):
    """Learns how similar patches vary, and removes what varies only as noise does.

    After Lebrun, Buades and Morel, "A nonlocal Bayesian image denoising algorithm". It gives the
    best quality, on a par with BM3D and BM4D, and is the slowest method. A first step learns from
    the noisy patches, and a second from the first one's result. Where the noise is correlated or
    grows with brightness, `Auto`'s result is blended in. Like `Auto`, it keeps the means of wide
    areas, and gives back faint spots.

    Patches have sides of 5 and 8 in 2D, within a radius of 16, and sides of 3 and 4 in 3D, within
    radii of 3 and 2. A given radius sets both steps. `strength` multiplies the noise level
    assumed, and is 1 by default. Search windows move inward at the image's edges.

    >>> Bayes(strength=1.2)
    Bayes(patch_radius=None, search_radius=None, strength=1.2)
    """


@dataclass(frozen=True, kw_only=True)
class BayesFilter(SparingFilter):
    """The steps hold the sizes in use. `patch` and `search` only sum up the second."""

    first: Step
    second: Step
    guard: float
    """The first step's ε, which keeps flat regions from being singular."""
    pilot: AutoFilter | None
    """For noise that is correlated or sparse, much of which survives in a group's mean patch."""

    options = Bayes
    # The steps take up to 9 arrays, and the pilot takes a copy of its pixels besides its own.
    working_arrays = max(9, 1 + AutoFilter.working_arrays)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("guard", self.guard, 1e-3, 1e3)

    @classmethod
    def fit(cls, method: Bayes, channel: Channel) -> Self:
        first, second = (choose_step(index, method, channel) for index in range(2))
        plain = all(noise.white and noise.constant and noise.even for noise in channel.noise)
        z, y, x = (side // 2 for side in second.side)
        return cls(
            patch=(z, y, x),
            search=second.radius,
            strength=method.strength or 1.0,
            first=first,
            second=second,
            guard=_GUARD[channel.ndim],
            pilot=None if plain else AutoFilter.fit(Auto(strength=method.strength), channel),
        )

    def with_strength(self, strength: float) -> Self:
        pilot = self.pilot and self.pilot.with_strength(strength)
        return replace(self, strength=strength, pilot=pilot)

    @property
    def reach(self) -> Triple:
        z, y, x = map(max, self.first.halo, self.pilot.reach if self.pilot else (0, 0, 0))
        cell = less(_MEAN_SIDES[self.spot_ndim], (1, 1, 1))
        return add((z, y, x), self.second.halo, cell)

    @property
    def spot_ndim(self) -> int:
        return 3 if self.second.side[0] > 2 else 2

    def change_in(self, block: Block, core: Box) -> Floats:
        # Patches without a photon resemble all others, so groups of sparse counts come out dark.
        sides = _MEAN_SIDES[self.spot_ndim]
        grid = CellGrid.over(block.image_shape, sides, [-(-n // 2) for n in sides]).touching(core)
        change = self._both_steps(block, grid.box)
        if block.has_invalid:
            change[np.isnan(block.placed[grid.box])] = np.nan
        # A cell that a thin image cuts short counts for less, so that it adds no more noise.
        share = math.sqrt(math.prod(grid.sides) / math.prod(sides))
        change -= stack([blended(share * means, grid) for means in means_in(change, grid)])
        return Placed(change, grid.box)[core]

    def _both_steps(self, block: Block, core: Box) -> Floats:
        noisy = block.placed
        second, box = self.second.groups_for(core, block.image_shape)
        first, outer = self.first.groups_for(box, block.image_shape)

        pilot = self.pilot and Placed(self.pilot.change_in(block, box), box)
        guide = Placed(self._step(block, first, outer, None), outer)[box]
        if pilot:
            guide += _PILOT_IN_GUIDE * (pilot.values - guide)
        guide = noisy[box] + guide
        change = Placed(self._step(block, second, box, guide), box)[core]
        if pilot:
            for noise, each, own, values in zip(
                block.noise, change, pilot[core], noisy[core], strict=True
            ):
                sparseness = _SPARSE_COUNT * noise.slope**2 / noise.variance(values + own)
                each += np.clip(sparseness, _PILOT_IN_RESULT, 1) * (own - each)
        return change

    def _step(self, block: Block, groups: "Groups", box: Box, guide: Floats | None) -> Floats:
        """The change to the pixels in `box`. Colour samples share their groups."""
        noisy, level = block.placed[box], block.level_in(box)
        colours = spectra.dct_basis((len(noisy),))
        noisy = kernels.step.with_slack(noisy)
        best = noisy if guide is None else kernels.step.with_slack(guide)
        compared, variance = best, noisy[:0]
        if not all(noise.constant for noise in block.noise):
            samples = list(zip(block.noise, best, strict=True))
            compared = np.stack([noise.stabilise(values) for noise, values in samples])
            variance = mix(colours**2, np.stack([n.variance(values) for n, values in samples]))
        if level is not None:
            level = kernels.step.with_slack(level[None])
            variance = variance * level if len(variance) else level.repeat(len(noisy), axis=0)
        learnt_from = noisy[:0] if guide is None else mix(colours, best)
        noisy = mix(colours, noisy)
        covariances = [noise.covariance(groups.side) * self.strength**2 for noise in block.noise]
        correlation = np.einsum("c,cs,sij->cij", noise_shares(block.noise), colours**2, covariances)
        images = kernels.step.Images(compared, noisy, learnt_from, variance)
        mixed = kernels.step.step_change(images, block.has_invalid, groups, correlation, self.guard)
        return mix(colours.T, mixed)
