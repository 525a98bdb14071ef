"""A DCT across colour samples gathers the signal in their sum, so they can be filtered apart."""

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise.model import Noise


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
    shared, others = float(np.mean([each.shared for each in noise])), len(noise) - 1
    return [1 + shared * others] + [max(1 - shared, 0.01)] * others
