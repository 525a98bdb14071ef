"""Picking the strength by the error against a repeat.

The repeat's noise is unrelated to the result, so it adds the same to the squared error of every
strength, and the one nearest to the repeat is the one nearest to the truth.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Statistic, StoredBlock, Survey, trim
from nlm_stream.methods.base import ENOUGH_PIXELS
from nlm_stream.methods.model.channel import FittedChannel
from nlm_stream.noise.repeats import Exposure

STRENGTHS = 0.3, 0.55, 0.8, 1.0, 1.25, 1.6, 2.2
# In sigmas. With `hot_pixels`, exposures that differ by more have one.
_SPIKE = 12


def judged(
    channel: FittedChannel,
    strengths: tuple[float, ...],
    survey: Survey,
    exposures: tuple[Exposure, ...],
    ndim: int,
) -> FittedChannel:
    """The channel at the best of these strengths, with what it gains. Frames are kept apart."""
    trials = [replace(channel.with_strength(each), time_radius=0) for each in strengths]
    of_block, halo = partial(_errors, trials, exposures), trials[0].halo(ndim)
    sums = survey(Statistic(of_block, np.add, np.asarray, _enough, halo, share=0.2))
    noise, errors = sums[1] / 2, sums[2:]
    best = int(np.argmin(errors))
    gain = None
    if noise:
        # What is left is a small difference of two large sums, and no less than its own scatter.
        left = max(errors[best] - noise, 2 * noise / math.sqrt(sums[0]))
        gain = round(10 * math.log10(noise / left), 2)
    return replace(channel.with_strength(strengths[best]), repeat_gain=gain)


def _errors(
    trials: list[FittedChannel], exposures: tuple[Exposure, ...], both: StoredBlock
) -> NDArray[np.float64]:
    """The number of pixels, then the squared distance from the repeat of the input and trials."""
    block = replace(both, values=both.values[::2])
    sigmas = np.reshape([each.sigma for each in trials[0].noise], (-1, 1, 1, 1))
    gains, offsets = np.reshape(np.transpose(exposures), (2, -1, 1, 1, 1))
    double = np.dtype(float)
    results = [
        next(each.denoise_frames(lambda _: block, range(1), 1, double))[1] for each in trials
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        repeat = gains * both.core[1::2] + offsets
        apart: Any = [(each - repeat) / sigmas.max() for each in (block.core, *results)]
        counted = np.isfinite(apart[0]).all(axis=0) & (sigmas > 0)
        if both.valid is not None:
            counted &= trim(both.valid, both.halo)
        if trials[0].hot_pixels is not None:
            counted &= np.abs(apart[0]) < _SPIKE
    return np.array([counted.sum(), *(np.square(each[counted]).sum() for each in apart)])


def _enough(sums: NDArray[np.float64]) -> bool:
    return bool(sums[0] >= ENOUGH_PIXELS)
