"""Noise spectra: the variances of a block's orthonormal DCT coefficients."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Triple

Doubles = NDArray[np.float64]


def dct_basis(shape: tuple[int, ...]) -> Doubles:
    """The orthonormal DCT of a flattened block, with one row for each coefficient."""
    return reduce(np.kron, map(_dct_matrix, shape))


def _dct_matrix(side: int) -> Doubles:
    matrix = np.cos(np.pi / side * np.outer(np.arange(side), np.arange(side) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def frequencies(shape: Triple) -> Doubles:
    """The frequency of each coefficient, where 1 is the highest along one axis."""
    return np.sqrt(sum(f**2 for f in np.ix_(*(np.arange(side) / side for side in shape))))


def resample(spectrum: Doubles, shape: Triple) -> Doubles:
    """The same noise's spectrum for a block of another shape, with a mean of 1."""
    for axis, (have, want) in enumerate(zip(spectrum.shape, shape, strict=True)):
        if want == 1:
            spectrum = spectrum.mean(axis, keepdims=True)
            continue
        places = np.arange(want) * have / want
        weights = np.stack([np.interp(places, np.arange(have), unit) for unit in np.eye(have)])
        spectrum = np.moveaxis(np.exp(np.tensordot(weights, np.log(spectrum), (0, axis))), 0, axis)
    return spectrum / spectrum.mean()


def neighbour_correlations(spectrum: Doubles) -> list[float]:
    """The correlation between adjacent pixels along each axis, and 0 along an axis of one pixel."""
    found = []
    for axis, side in enumerate(spectrum.shape):
        power = np.moveaxis(spectrum, axis, 0).reshape(side, -1).mean(axis=1)
        basis = _dct_matrix(side)
        products = np.diagonal(basis.T * power @ basis, 1)
        found.append(float(products.mean() / power.mean()) if side > 1 else 0.0)
    return found
