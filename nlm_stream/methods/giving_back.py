"""The last stage of `Auto` and `Bayes`: giving back the spots and filaments that they dimmed.

What a filter removed is blurred to the width of a small spot. Where that stands out of the noise,
it is added back, also over the pixels around, since most of a spot's light lies in its skirt.
Less evidence will do where the result still shows a peak or a ridge of the same sign.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, spanning, trim
from nlm_stream.geometry.cells import Placed
from nlm_stream.methods.block import Block
from nlm_stream.methods.shrinking import stack
from nlm_stream.noise.model import Noise


class _Sizes(NamedTuple):
    """All but the threshold are in pixels."""

    width: float
    """The blur's sigma."""
    radius: int
    """Where the blur is cut off."""
    flank: int
    """How far from a peak its background is read."""
    skirt: int
    """How far around a significant pixel light is given back."""
    threshold: float
    """In deviations of the blurred noise."""


# By the number of axes. A spot in 3D has more pixels to show it, and a halo costs more there.
_SIZES = {2: _Sizes(1.15, 3, 5, 3, 3.4), 3: _Sizes(1.0, 2, 2, 1, 2.85)}
# A peak of h deviations in the result adds min(2.7 h, 1.45 + 0.06 h) to the evidence. It has little
# noise, so a low one says much. Without the bend, noise would come back on all structure.
_STEEP, _BEND, _GENTLE = 2.7, 1.45, 0.06
# Each deviation over the threshold opens the gate by this much, in a Gaussian of this width.
_OPENING, _SKIRT_WIDTH = 0.45, 2.0
# Under this share of the noise, its fine part is too little to scale up to the whole.
_LEAST_FINE = 0.25
_SPECTRUM_SIDE = 16


def reach(ndim: int) -> Triple:
    sizes = _SIZES[ndim]
    return spanning(range(3 - ndim, 3), sizes.radius + sizes.flank + sizes.skirt)


def applied(block: Block, change: Placed, ndim: int, strength: float) -> Floats:
    """A filter's change to the core, less what is given back. With `ndim` 2, planes stay apart.

    `change` covers all of the image within `reach`, and is 0 at invalid pixels.
    """
    box = block.core.grown(reach(ndim))
    # Nothing was removed beyond the image. A mirror would double the noise along its edges.
    changes, values, level = change.padded(box, "constant"), block.placed[box], block.level_in(box)
    samples = zip(block.noise, values, changes, strict=True)
    results = (_applied_to_sample(*each, level, ndim, strength) for each in samples)
    return stack([trim(each, reach(ndim)) for each in results])


def _applied_to_sample(
    noise: Noise, values: Floats, change: Floats, level: Floats | None, ndim: int, strength: float
) -> Floats:
    sizes, axes, smooth = _SIZES[ndim], tuple(range(3 - ndim, 3)), kernels.stencils.smooth
    bell = tuple(kernels.stencils.gaussian(sizes.width, sizes.radius))
    blurs = smooth(values, axes, bell, True), smooth(change, axes, bell, False)
    passed, if_white = (blurred_variance(each, bell, ndim) for each in (noise, Noise(1.0)))
    line = np.multiply((noise.intercept, noise.slope, noise.floor), passed * strength**2)

    # The estimate errs low by design, so what the blur did not pass measures the noise again.
    side = 2 * sizes.flank + 1
    box = [(passed / max(1 - passed, _LEAST_FINE)) ** (1 / ndim) / side] * side
    measured = smooth(kernels.spots.fine_energy(change, blurs[1]), axes, box, False)

    # More of correlated noise stays in the result, so a peak there proves less.
    test = sizes.threshold, _STEEP * min(math.sqrt(if_white / passed), 1), _BEND, _GENTLE
    excess = kernels.spots.excess(*blurs, measured, level, axes, sizes.flank, line.tolist(), test)
    skirt = np.array(kernels.stencils.gaussian(_SKIRT_WIDTH, sizes.skirt))
    gate = smooth(excess, axes, (skirt * _OPENING ** (1 / ndim) / skirt.max()).tolist(), False)
    return kernels.spots.restored(change, blurs[1], gate)


@lru_cache(64)
def blurred_variance(noise: Noise, profile: tuple[float, ...], ndim: int) -> float:
    """The share of the noise's variance that passes a blur with `profile` along each axis."""
    frequencies = np.pi * (np.arange(_SPECTRUM_SIDE) + 0.5) / _SPECTRUM_SIDE
    offsets = np.arange(len(profile)) - len(profile) // 2
    response = (np.cos(np.outer(frequencies, offsets)) * profile).sum(axis=1)
    power = noise.power((1, *[_SPECTRUM_SIDE] * ndim)[-3:])
    return float(np.mean(power * math.prod(np.ix_(*[response**2] * ndim))))
