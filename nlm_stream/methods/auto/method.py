"""The default: non-local means between passes of DCT shrinkage, for noise as it really is."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, add
from nlm_stream.geometry.cells import Box, Placed
from nlm_stream.methods.auto import passes
from nlm_stream.methods.base import Channel, Filter, Method
from nlm_stream.methods.block import Block
from nlm_stream.noise.model import Noise

# In sigmas of the noise's lowest frequencies, which are all that the guide keeps of it.
_PATCH_TOLERANCE = 0.58
_GUIDE_NOISE = 0.25
_CENTRE_WEIGHT = 0.1
# The means and the Wiener filter err differently, so a mix beats either.
_WIENER_SHARE = 0.75
# Where they differ by over a sigma, it is the Wiener filter dimming a lone bright spot.
_LARGEST_DETAIL = 1.0
# Noise that is correlated over more pixels than this needs a wider search.
_WIDE_CORRELATION = 12


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, for noise that grows with brightness or is correlated between neighbours.

    Non-local means takes its weights from a guide, which is the image with its noise stabilised
    and its weak DCT coefficients dropped. A Wiener filter then brings back the detail that the
    means lost. Local means are kept, so counts stay quantitative.

    It needs no options. `strength` multiplies the noise level assumed: above 1 is smoother, below
    1 gentler. The radii default to 1 and 5 in 2D, with a search of 7 for widely correlated
    noise, and to 1 and 3 in 3D. It takes about twice as long as `Classic` in 2D, and one
    and a half times in 3D. The image is mirrored at its edges.

    >>> Auto(strength=0.8)
    Auto(patch_radius=None, search_radius=None, strength=0.8)
    """


@dataclass(frozen=True, kw_only=True)
class AutoFilter(Filter):
    ndim: Literal[2, 3]

    options = Auto
    working_arrays = 6.5

    @classmethod
    def fit(cls, method: Auto, channel: Channel) -> Self:
        search = _default_search(channel)
        if method.search_radius is not None:
            search = channel.radius(method.search_radius, 0, 0)
        return cls(
            patch=channel.radius(method.patch_radius, 1, 1),
            search=search,
            strength=method.strength or 1.0,
            ndim=2 if channel.ndim == 2 else 3,
        )

    @property
    def halo(self) -> Triple:
        return add(self.patch, self.search, passes.REACH[self.ndim])

    def change(self, block: Block) -> Floats:
        start = np.array(block.origin)
        core = Box(start, start + block.values.shape[1:] - 2 * np.array(block.halo))
        noisy = Placed(block.values, core.grown(block.halo))
        wiener, coarse = passes.Wiener.around(core, block), passes.Coarse.around(core, block)

        box = wiener.box.joined(coarse.box) if coarse else wiener.box
        means = Placed(self._means_change(block, noisy, box), box)
        change = means[core].copy()
        pilot = Placed(np.add(means.values, noisy[box], out=means.values), box)
        detail = wiener.change(noisy, pilot, self.strength)[core]
        detail -= change
        for noise, each, brightness in zip(block.noise, detail, pilot[core], strict=True):
            sigma = np.float32(1) if noise.constant else np.sqrt(noise.variance(brightness))
            limit = sigma * (_LARGEST_DETAIL * self.strength)
            np.clip(each, -limit, limit, out=each)
        detail *= _WIENER_SHARE
        change += detail
        if coarse:
            change += coarse.change(pilot, self.strength)[core]
        return change

    def _means_change(self, block: Block, noisy: Placed, box: Box) -> Floats:
        reach = box.grown(add(self.patch, self.search))
        sigma = self.strength * math.sqrt(_lowest_power(block.noise))
        return kernels.search.mean_change(
            passes.guide(block, noisy, reach, self.strength),
            noisy[reach],
            self.patch,
            self.search,
            _PATCH_TOLERANCE * sigma,
            centre=_CENTRE_WEIGHT,
            has_invalid=block.has_invalid,
            noise_distance=2 * (_GUIDE_NOISE * sigma) ** 2,
        )


def _default_search(channel: Channel) -> Triple:
    """Far enough to find about a hundred pixels with noise of their own."""
    extents = (1, *(extent for extent in channel.geometry.extents if extent > 1))[-3:]
    wide = 7 if _lowest_power(channel.noise) > _WIDE_CORRELATION else 5
    for in_3d in 3, 5:
        # Past half a thin axis, the window would only find mirror images.
        radii = zip(channel.radius(None, wide, in_3d), extents, strict=True)
        z, y, x = (min(radius, extent // 2) for radius, extent in radii)
        if (2 * z + 1) * (2 * y + 1) * (2 * x + 1) > 100:
            break
    return z, y, x


def _lowest_power(noise: tuple[Noise, ...]) -> float:
    """About the number of pixels over which the noise is correlated."""
    return float(np.mean([each.spectrum[0] for each in noise if each.sigma]))
