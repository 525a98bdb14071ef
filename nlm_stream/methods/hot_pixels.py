"""Lone pixels that neither the noise nor their neighbours can explain."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Statistic, Triple, trim
from nlm_stream.methods.base import ENOUGH_PIXELS, Channel
from nlm_stream.methods.block import Block
from nlm_stream.methods.shrinking import stack

# A second round takes what is left of a spike that covers a few pixels, as a gamma ray's does.
_ROUNDS = 2
REACH: Triple = 0, 2 * _ROUNDS, 2 * _ROUNDS
_SIGMAS = 3.5
# This spares a Gaussian spot with a width of 0.9 pixels or more, however bright it is.
_SHARPNESS = 1.4


def replaced(block: Block, sigmas: float = _SIGMAS, rounds: int = _ROUNDS) -> Block:
    """The block without them. Its outermost pixels mean nothing: two for each round."""
    samples = []
    for noise, values in zip(block.noise, block.values, strict=True):
        line, limit = (
            (noise.intercept, noise.slope, noise.floor),
            sigmas * noise.unevenness[1] ** 0.5,
        )
        for _ in range(rounds):
            values = kernels.spikes.without_spikes(values, line, limit, _SHARPNESS)
        samples.append(values)
    return replace(block, values=stack(samples))


def share_in(channel: Channel, step: int) -> float:
    """Of the valid pixels in the first pass's sample. A mosaic's neighbours are `step` 2 apart."""
    halo = 0, step * REACH[1], step * REACH[2]
    return channel.survey(Statistic(partial(_counts, step), np.add, _share, _enough, halo))


def _counts(step: int, block: Block) -> NDArray[np.int64]:
    counts = np.zeros(2, np.int64)
    for y, x in np.ndindex(step, step):
        phase = replace(block, values=np.ascontiguousarray(block.values[..., y::step, x::step]))
        before, after = (trim(each.values, REACH) for each in (phase, replaced(phase)))
        counts += np.count_nonzero(np.abs(after - before) > 0), np.count_nonzero(before == before)
    return counts


def _share(counts: NDArray[np.int64]) -> float:
    return float(counts[0] / max(counts[1], 1))


def _enough(counts: NDArray[np.int64]) -> bool:
    return bool(counts[1] >= ENOUGH_PIXELS)
