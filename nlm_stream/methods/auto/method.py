"""The default: non-local means between passes of DCT shrinkage, for noise as it really is."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, add
from nlm_stream.geometry.cells import Box, Placed
from nlm_stream.methods.auto.passes import CoarseGrid, Passes, is_flat, reach
from nlm_stream.methods.auto.prior import Prior
from nlm_stream.methods.base import Channel, Method
from nlm_stream.methods.block import Block
from nlm_stream.methods.colour import noise_shares
from nlm_stream.methods.shrinking import blended, variances_in
from nlm_stream.methods.sparing import SparingFilter
from nlm_stream.noise import bands
from nlm_stream.noise.model import Noise

Depth = Literal[1, 2, 4, 8]

# In sigmas of the noise's lowest frequencies, which are all that the guide keeps of it.
_GUIDE_NOISE = 0.25
_PATCH_TOLERANCE = 0.66
_CENTRE_WEIGHT = 0.1
# The means and the Wiener filter err differently, so a mix beats either.
_WIENER_SHARE = 0.7
# In sigmas. Unlimited, the DCT's corrections to the means would dim small bright spots.
_LARGEST_CORRECTION = 0.9
# A DCT spreads a bright object's noise over its cell, which would dig holes beside it. So the
# corrections fade at a pixel whose cell has over this many times its variance.
_UNEVEN_CELL = 3
# The depth of a cell where planes are at most so unlike. Beyond, it is 2.
_DEPTHS: dict[float, Depth] = {0.52: 8, 0.67: 4}
# Noise that is correlated over more pixels than this needs a wider search.
_WIDE_CORRELATION = 12


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default, for noise that grows with brightness or is correlated between neighbours.

    Non-local means takes its weights from a guide, which is the image with its noise stabilised
    and its weak DCT coefficients dropped. A Wiener filter then brings back the detail that the
    means lost, and a last stage gives back the spots and filaments that stand out of what was
    removed. Means over wide areas are kept. Small objects near the noise are still dimmed, so give
    `conserve` to measure them.

    It needs no options. `strength` multiplies the noise level assumed: above 1 is smoother, below
    1 gentler. The search window is round. The radii default to 1 and 5 in 2D, with a search of 7
    for widely correlated noise, and to 1 and 3 in 3D, with less along z where planes are unlike.
    The image is mirrored at its edges, and no result leaves the range of the values near it.

    >>> Auto(strength=0.8)
    Auto(patch_radius=None, search_radius=None, strength=0.8)
    """


@dataclass(frozen=True, kw_only=True)
class AutoFilter(SparingFilter):
    ndim: Literal[2, 3]

    depth: Depth = 8
    """Of the DCT's cells along z, in 3D. It is less where neighbouring planes are unlike."""
    prior: Prior = Prior()

    options = Auto
    working_arrays = 7.5

    @classmethod
    def fit(cls, method: Auto, channel: Channel) -> Self:
        prior = Prior.of(channel.estimate)
        depth = _depth(channel, prior)
        (z, y, x), search = channel.radius(None, 1, 1), _default_search(channel, depth)
        patch = z * (depth == 8), y, x
        if method.patch_radius is not None:
            patch = channel.radius(method.patch_radius, 0, 0)
        if method.search_radius is not None:
            search = channel.radius(method.search_radius, 0, 0)
        return cls(
            patch=patch,
            search=search,
            strength=method.strength or 1.0,
            ndim=2 if channel.ndim == 2 else 3,
            depth=depth,
            prior=prior,
        )

    @property
    def reach(self) -> Triple:
        return add(self.patch, self.search, reach(self._depth))

    @property
    def _depth(self) -> int:
        return 1 if self.ndim == 2 else self.depth

    @property
    def spot_ndim(self) -> int:
        return 2 if is_flat(self._depth) else 3

    def change_in(self, block: Block, core: Box) -> Floats:
        passes = Passes(block, self._depth, self.strength, self.prior)
        grid = passes.wiener_grid(core)
        coarse = CoarseGrid.around(core, block.image_shape) if is_flat(self._depth) else None

        box = grid.box.joined(coarse.bins.box) if coarse else grid.box
        means = Placed(self._means_change(passes, box), box)
        pilot = Placed(means.values + block.placed[box], box)
        change, detail = means[core], passes.wiener_change(grid, pilot)[core]
        detail -= change
        detail *= _WIENER_SHARE
        if coarse:
            detail += passes.coarse_change(coarse, pilot)[core]
        inner = core.slices_in(grid.box)
        for noise, each, brightness in zip(block.noise, detail, pilot[grid.box], strict=True):
            limit = passes.sigma_in(core) * _LARGEST_CORRECTION
            if not noise.constant:
                own = noise.variance(brightness[inner])
                around = blended(variances_in(grid, (noise,), brightness[None], None), grid)
                each *= np.minimum(_UNEVEN_CELL * own / around[inner], 1)
                limit = limit * np.sqrt(own)
            np.clip(each, -limit, limit, out=each)
        return change + detail

    def _means_change(self, passes: Passes, box: Box) -> Floats:
        block, around = passes.block, box.grown(add(self.patch, self.search))
        sigma = self.strength * math.sqrt(_lowest_power(block.noise))
        # A sharp image keeps more noise in its guide. A distance over more values scatters less.
        values = len(block.values) / noise_shares(block.noise)[0] * (1.5 if self.patch[0] else 1)
        tolerance = _PATCH_TOLERANCE * math.exp(0.09 * self.prior.sharpness) * values**-0.2
        return kernels.search.mean_change(
            passes.guide(around),
            block.placed[around],
            self.patch,
            self.search,
            tolerance * sigma,
            centre=_CENTRE_WEIGHT,
            has_invalid=block.has_invalid,
            noise_distance=2 * (_GUIDE_NOISE * sigma) ** 2,
            level=block.level_in(around),
            rounded=True,
        )


def _depth(channel: Channel, prior: Prior) -> Depth:
    """By how unlike neighbouring planes are, or where that was not measured, by their spacing."""
    if channel.ndim == 2:
        return 1
    if prior.planes:
        unlike = bands.unlikeness(prior.signal, prior.planes, slack=1.3)
        return next((depth for most, depth in _DEPTHS.items() if unlike <= most), 2)
    planes_in_eight_pixels = channel.radius(None, 0, 8)[0]
    return 8 if planes_in_eight_pixels > 5 else 4 if planes_in_eight_pixels > 2 else 2


def _default_search(channel: Channel, depth: int) -> Triple:
    """Far enough to find about a hundred pixels with noise of their own."""
    extents = (1, *(extent for extent in channel.geometry.extents if extent > 1))[-3:]
    wide = 7 if _lowest_power(channel.noise) > _WIDE_CORRELATION else 5
    for in_3d in 3, 4, 5:
        # Past half a thin axis, the window would only find mirror images.
        radii = zip(channel.radius(None, wide, in_3d), extents, strict=True)
        z, y, x = (min(radius, extent // 2) for radius, extent in radii)
        z = min(z, max(depth - 1, 1))
        if (2 * z + 1) * (2 * y + 1) * (2 * x + 1) > 200:
            break
    return z, y, x


def _lowest_power(noise: tuple[Noise, ...]) -> float:
    """About the number of pixels over which the noise is correlated."""
    return float(np.mean([each.spectrum[0] for each in noise if each.sigma]))
