"""The default: non-local means between passes of DCT shrinkage, for noise as it really is."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from nlm_stream import kernels
from nlm_stream.blocks import Floats, Triple, add
from nlm_stream.methods import auto_passes as passes
from nlm_stream.methods.auto_grid import Box, Region
from nlm_stream.methods.base import Channel, Filter, Method
from nlm_stream.methods.tile import Tile
from nlm_stream.noise.model import Noise

# In sigmas of the noise's lowest frequencies, which are all that the guide keeps of it.
_PATCH_TOLERANCE = 0.58
_GUIDE_NOISE = 0.25
_CENTRE_WEIGHT = 0.1
# The means and the Wiener filter err differently, so a mix beats either.
_WIENER_SHARE = 0.75


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, for noise that grows with brightness or is correlated between neighbours.

    Non-local means takes its weights from a guide, which is the image with its noise stabilised
    and its weak DCT coefficients dropped. A Wiener filter then brings back the detail that the
    means lost. Local means are kept, so counts stay quantitative.

    It needs no options. `strength` multiplies the noise level assumed: above 1 is smoother, below
    1 gentler. The radii default to 1 and 5 in 2D, with a search of 7 for strongly correlated
    noise, and to 1 and 3 in 3D. It takes about three times as long as `Classic` in 2D, and one
    and a half times in 3D.

    >>> Auto(strength=0.8)
    Auto(patch_radius=None, search_radius=None, strength=0.8)
    """


@dataclass(frozen=True, kw_only=True)
class AutoFilter(Filter):
    ndim: Literal[2, 3]

    options = Auto
    working_arrays = 9

    @classmethod
    def fit(cls, method: Auto, channel: Channel) -> Self:
        # Correlated neighbours repeat each other's noise, so it takes more of them to average it.
        correlated = _lowest_power(channel.noise) > 4
        return cls(
            patch=channel.radius(method.patch_radius, 1, 1),
            search=channel.radius(method.search_radius, 7 if correlated else 5, 3),
            strength=method.strength or 1.0,
            ndim=2 if channel.ndim == 2 else 3,
        )

    @property
    def halo(self) -> Triple:
        return add(self.patch, self.search, passes.REACH[self.ndim])

    def change(self, tile: Tile) -> Floats:
        start = np.array(tile.origin)
        core = Box(start, start + tile.values.shape[1:] - 2 * np.array(tile.halo))
        noisy = Region(tile.values, core.grown(tile.halo))
        wiener, coarse = passes.Wiener.around(core, tile), passes.Coarse.around(core, tile)

        box = wiener.box.joined(coarse.box) if coarse else wiener.box
        means = Region(self._means_change(tile, noisy, box), box)
        change = means[core] * (1 - _WIENER_SHARE)
        pilot = Region(np.add(means.values, noisy[box], out=means.values), box)
        change += wiener.change(noisy, pilot, self.strength)[core] * _WIENER_SHARE
        if coarse:
            change += coarse.change(pilot, self.strength)[core]
        return change

    def _means_change(self, tile: Tile, noisy: Region, box: Box) -> Floats:
        reach = box.grown(add(self.patch, self.search))
        sigma = self.strength * math.sqrt(_lowest_power(tile.noise))
        return kernels.search.mean_change(
            passes.guide(tile, noisy, reach, self.strength),
            noisy[reach],
            self.patch,
            self.search,
            _PATCH_TOLERANCE * sigma,
            centre=_CENTRE_WEIGHT,
            has_invalid=tile.has_invalid,
            noise_distance=2 * (_GUIDE_NOISE * sigma) ** 2,
        )


def _lowest_power(noise: tuple[Noise, ...]) -> float:
    """About the number of pixels over which the noise is correlated."""
    return float(np.mean([each.spectrum[0] for each in noise if each.sigma]))
