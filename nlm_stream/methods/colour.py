"""A DCT across colour samples gathers the signal in their sum, so they can be filtered apart."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands
from nlm_stream.noise.model import Noise
from nlm_stream.noise.spectra import Doubles


def mix(matrix: NDArray[np.float64], samples: Floats) -> Floats:
    """`matrix @ samples`, summed in an order that is the same at every pixel, unlike BLAS's.

    A single sample comes back as it is.
    """
    if len(samples) == 1:
        return samples
    mixed = np.zeros_like(samples)
    for out, factors in zip(mixed, matrix.astype(np.float32), strict=True):
        for factor, sample in zip(factors, samples, strict=True):
            out += factor * sample
    return mixed


def noise_shares(noise: tuple[Noise, ...]) -> list[float]:
    """The variance of each DCT component of unit noise. What samples share goes to the first."""
    return _shares(1 - float(np.mean([each.shared for each in noise])), len(noise))


@lru_cache(32)
def noise_powers(
    noise: tuple[Noise, ...], sides: tuple[int, ...], binned: bool = False
) -> list[Doubles]:
    """For each DCT component across the samples, the variance of each coefficient of a cell."""
    own = [each.binned_power()[None] if binned else each.power(sides) for each in noise]
    if len(noise) == 1:
        return own
    apart = [bands.for_cell(n.apart, sides, binned) if n.apart else 1 - n.shared for n in noise]
    return [np.mean(own, axis=0) * share for share in _shares(sum(apart) / len(noise), len(noise))]


def _shares(apart: Any, samples: int) -> list[Any]:
    together = np.maximum(1 + (1 - apart) * (samples - 1), 0.1)
    return [together] + [np.maximum(apart, 0.01)] * (samples - 1)
