"""Non-local Bayes: the best quality, at the highest cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.blocks import Floats, Triple, add
from nlm_stream.errors import InputError
from nlm_stream.methods.base import Channel, Filter, Method, check_number
from nlm_stream.methods.bayes_steps import Step, choose_steps
from nlm_stream.methods.tile import Tile
from nlm_stream.noise import spectra

if TYPE_CHECKING:
    from nlm_stream.kernels.bayes import Grid

_GUARD = {2: 0.25, 3: 0.5}


@dataclass(frozen=True, kw_only=True)
class Bayes(Method):
    """Learns how similar patches vary, and removes what varies only as noise does.

    After Lebrun, Buades and Morel, "A nonlocal Bayesian image denoising algorithm". It gives the
    best quality, on a par with BM3D and BM4D, and is the slowest method. A first step learns from
    the noisy patches, and a second from the first one's result. Patches have sides of 5 and 8 in
    2D, within a radius of 16, and sides of 3 and 4 in 3D, within radii of 3 and 2. A given radius
    sets both steps. `strength` multiplies the noise level assumed, and is 1 by default. Search
    windows move inward at the image's edges.

    >>> Bayes(strength=1.2).strength
    1.2
    """


@dataclass(frozen=True, kw_only=True)
class BayesFilter(Filter):
    """`patch` and `search` only sum up the last of `steps`, which hold the sizes in use."""

    steps: tuple[Step, ...]
    guard: float
    """The first step's ε, which keeps flat regions from being singular."""

    options = Bayes
    working_arrays = 9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("guard", self.guard, 1e-3, 1e3)
        if not self.steps:
            raise InputError("Bayes needs at least one step.")

    @classmethod
    def fit(cls, method: Bayes, channel: Channel) -> Self:
        steps = choose_steps(method, channel)
        z, y, x = steps[-1].side
        return cls(
            patch=(z // 2, y // 2, x // 2),
            search=steps[-1].radius,
            strength=method.strength or 1.0,
            steps=steps,
            guard=_GUARD[channel.ndim],
        )

    @property
    def halo(self) -> Triple:
        return add(*(step.halo for step in self.steps))

    def change(self, tile: Tile) -> Floats:
        sizes = [n - 2 * h for n, h in zip(tile.values.shape[1:], tile.halo, strict=True)]
        needed = core = [range(o, o + n) for o, n in zip(tile.origin, sizes, strict=True)]
        grids: list[Grid] = []
        for step in reversed(self.steps):
            grids.insert(0, step.grid_for(needed, tile.image_shape))
            needed = grids[0].pixels()

        tile_start = [o - h for o, h in zip(tile.origin, tile.halo, strict=True)]
        values = kernels.bayes.with_slack(tile.values[_slices(needed, tile_start)])
        start = [pixels.start for pixels in needed]
        change = None
        for step, grid in zip(self.steps, grids, strict=True):
            change = self._step(tile, values, change, grid.seen_from(start), step.patches)
        assert change is not None
        return change[_slices(core, start)]

    def _step(
        self, tile: Tile, values: Floats, change: Floats | None, grid: "Grid", patches: int
    ) -> Floats:
        """A better change to `values` than that of the step before, which is overwritten."""
        guide = values if change is None else np.add(change, values, out=change)
        colours = spectra.dct_basis((len(values),))
        compared, variance = guide, values[:0]
        if not all(noise.constant for noise in tile.noise):
            pairs = list(zip(tile.noise, guide, strict=True))
            compared = np.stack([noise.stabilise(plane) for noise, plane in pairs])
            variance = _mix(colours**2, np.stack([noise.variance(plane) for noise, plane in pairs]))
        learnt_from = values[:0] if change is None else _mix(colours, guide)
        images = kernels.bayes.Images(compared, _mix(colours, values), learnt_from, variance)
        covariances = [noise.covariance(grid.side) * self.strength**2 for noise in tile.noise]
        correlation = np.einsum("cs,sij->cij", colours**2, covariances)
        mixed = kernels.bayes.step_change(
            images, tile.has_invalid, grid, patches, correlation, self.guard
        )
        return _mix(colours.T, mixed)


def _mix(matrix: NDArray[np.float64], samples: Floats) -> Floats:
    """`matrix @ samples`, summed in an order that is the same at every pixel, unlike BLAS's."""
    if len(samples) == 1:
        return samples
    mixed = np.zeros_like(samples)
    for out, factors in zip(mixed, matrix.astype(np.float32), strict=True):
        for factor, sample in zip(factors, samples, strict=True):
            out += factor * sample
    return mixed


def _slices(pixels: Sequence[range], start: Sequence[int]) -> tuple[slice, ...]:
    """The index of these pixels of the image in an array of samples that begins at `start`."""
    inner = (slice(p.start - s, p.stop - s) for p, s in zip(pixels, start, strict=True))
    return slice(None), *inner
