"""The steps of `Bayes`: their sizes, and where their patches lie in the image."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nlm_stream import kernels
from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Triple
from nlm_stream.geometry.cells import Box
from nlm_stream.methods.base import Channel, Method

if TYPE_CHECKING:
    from nlm_stream.kernels.bayes.step import Groups

# A group's time grows with the cube of its patch, and each reference ranks its whole window.
_MOST_PIXELS = 512
_MOST_CANDIDATES = 2**17
_MOST_PATCHES = 4096

# The first step estimates a covariance from noisy patches, so it needs more of them than pixels.
_PATCHES_PER_PIXEL = 2.5
_CANDIDATES_PER_PATCH = 1.9


class _Default(NamedTuple):
    side: int
    patches: int
    grid: int
    radius: int


_DEFAULTS = {
    2: (_Default(5, 64, 4, 16), _Default(8, 64, 4, 16)),
    3: (_Default(3, 96, 3, 3), _Default(4, 64, 4, 2)),
}


@dataclass(frozen=True)
class Step:
    side: Triple
    """Of a patch."""
    patches: int
    """In a group."""
    grid: Triple
    """The spacing of the reference patches."""
    radius: Triple
    """Of the search window."""

    def __post_init__(self) -> None:
        spaced = all(1 <= grid <= side for grid, side in zip(self.grid, self.side, strict=True))
        if math.prod(self.side) > _MOST_PIXELS:
            raise InputError(
                f"Bayes solves for every pair of pixels in a patch, and a patch of "
                f"{math.prod(self.side)} pixels is over its limit of {_MOST_PIXELS}. Lower "
                "patch_radius to at most 10 in 2D or 3 in 3D, or leave it out."
            )
        if (candidates := math.prod(2 * r + 1 for r in self.radius)) > _MOST_CANDIDATES:
            raise InputError(
                f"Bayes ranks every patch in a search window, and a window of {candidates} is "
                f"over its limit of {_MOST_CANDIDATES}. Lower search_radius to at most 24 in 3D, "
                "or leave it out."
            )
        if not spaced or min(self.radius) < 0 or not 1 <= self.patches <= _MOST_PATCHES:
            raise InputError(
                f"A step needs a grid from 1 to its patch's side, a radius from 0 up, and 1 to "
                f"{_MOST_PATCHES} patches, not {self}."
            )

    @property
    def halo(self) -> Triple:
        """A pixel and another that affects it can lie at opposite ends of one window."""
        return _triple(2 * r + side - 1 for r, side in zip(self.radius, self.side, strict=True))

    def groups_for(self, needed: Box, image_shape: Triple) -> "tuple[Groups, Box]":
        """The groups that can change the needed pixels, and the box in which they lie.

        No patch leaves the image, since a mirrored patch repeats its original's noise. The last
        reference ends at the edge, and windows move inward there to keep their size.
        """
        side = _triple(map(min, self.side, image_shape))
        window, references, corners, bounds = [], [], [], []
        for axis, (start, stop) in enumerate(zip(needed.start, needed.stop, strict=True)):
            last, spacing, reach = image_shape[axis] - side[axis], self.grid[axis], self.halo[axis]
            window.append(min(2 * self.radius[axis], last) + 1)
            first = max(start - reach, 0) // spacing * spacing
            places = np.append(np.arange(first, min(stop + reach, last), spacing), last)
            lows = np.clip(places - self.radius[axis], 0, last + 1 - window[axis])
            highs = lows + window[axis] - 1 + side[axis]
            near = (lows < stop) & (highs > start)
            bounds.append((lows[near][0], highs[near][-1]))
            references.append(places[near] - lows[near][0])
            corners.append(lows[near] - lows[near][0])
        groups = kernels.step.Groups(self.patches, side, _triple(window), references, corners)
        return groups, Box(*np.transpose(bounds))


def choose_step(index: int, method: Method, channel: Channel) -> Step:
    """The first (0) or second (1) step's defaults, with whatever `method` fixes.

    Where coarse voxels or a thin axis cut a default patch or window short, it grows along the
    other axes, up to its size in 2D, so as to keep about as many pixels.
    """
    default, widest = _DEFAULTS[channel.ndim][index], _DEFAULTS[2][index]
    extents = _triple((1, *(n for n in channel.geometry.extents if n > 1))[-3:])
    if method.patch_radius is None:
        side = _default_side(channel, extents, default.side**channel.ndim, widest.side)
    else:
        side = _triple(2 * r + 1 for r in channel.radius(method.patch_radius, 0, 0))

    least = _PATCHES_PER_PIXEL * math.prod(side) if index == 0 else 0
    patches = round(max(default.patches, least) * _redundancy(channel))
    if method.search_radius is None:
        usual = (2 * default.radius + 1) ** channel.ndim
        places = _triple(max(n - s, 0) + 1 for n, s in zip(extents, side, strict=True))
        candidates = max(usual, _CANDIDATES_PER_PATCH * patches)
        radius = _default_radius(channel, places, candidates, widest.radius)
    else:
        radius = channel.radius(method.search_radius, 0, 0)
    grid = _triple(min(s, max(default.grid, (s + 1) // 2)) for s in side)
    return Step(side, patches, grid, radius)


def _redundancy(channel: Channel) -> float:
    """How many more patches a group needs because neighbours repeat each other's noise."""
    area = np.mean([noise.spectrum[0] for noise in channel.noise if noise.sigma])
    return min(max(math.sqrt(area), 1), 2)


def _default_side(channel: Channel, extents: Triple, pixels: int, widest: int) -> Triple:
    # Half of a thin axis is left for the patch to move along.
    sides = [
        _triple(
            min(r, n // 2) + 1 for r, n in zip(channel.radius(None, i, i), extents, strict=True)
        )
        for i in range(widest)
    ]
    return min(sides, key=lambda side: abs(math.log(math.prod(side) / pixels)))


def _default_radius(channel: Channel, places: Triple, candidates: float, widest: int) -> Triple:
    radii = [
        _triple(min(r, n // 2) for r, n in zip(channel.radius(None, i, i), places, strict=True))
        for i in range(widest + 1)
    ]

    def misfit(radius: Triple) -> float:
        window = (min(2 * r + 1, n) for r, n in zip(radius, places, strict=True))
        return abs(math.log(math.prod(window) / candidates))

    return min(radii, key=misfit)


def _triple(numbers: Iterable[int]) -> Triple:
    z, y, x = numbers
    return z, y, x
