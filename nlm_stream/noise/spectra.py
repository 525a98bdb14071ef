"""Noise spectra: the variances of a block's orthonormal DCT coefficients.

Products go through `einsum`, since the rounding of a BLAS product can depend on its threads.
"""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]


def dct_basis(shape: tuple[int, ...]) -> Doubles:
    """The orthonormal DCT of a flattened block, with one row for each coefficient."""
    return reduce(np.kron, map(_dct_matrix, shape))  # type: ignore[arg-type]


def _dct_matrix(side: int) -> Doubles:
    matrix = np.cos(np.pi / side * np.outer(np.arange(side), np.arange(side) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def frequencies(shape: tuple[int, ...]) -> Doubles:
    """The frequency of each coefficient, where 1 is the highest along one axis."""
    return np.sqrt(sum(f**2 for f in np.ix_(*(np.arange(side) / side for side in shape))))


def resample(spectrum: Doubles, shape: tuple[int, ...]) -> Doubles:
    """The same noise's spectrum for a block of another shape, with a mean of 1."""
    for axis, (have, want) in enumerate(zip(spectrum.shape, shape, strict=True)):
        if want == 1:
            spectrum = spectrum.mean(axis, keepdims=True)
            continue
        places = np.arange(want) * have / want
        weights = np.stack([np.interp(places, np.arange(have), unit) for unit in np.eye(have)])
        logs = np.einsum("ik,i...->k...", weights, np.log(np.moveaxis(spectrum, axis, 0)))
        spectrum = np.moveaxis(np.exp(logs), 0, axis)
    return spectrum / spectrum.mean()


def neighbour_correlations(spectrum: Doubles) -> dict[int, float]:
    """The correlation between adjacent pixels along each axis that has several."""
    found = {}
    for axis, side in enumerate(spectrum.shape):
        power = np.moveaxis(spectrum, axis, 0).reshape(side, -1).mean(axis=1)
        basis = _dct_matrix(side)
        products = np.einsum("k,ki,ki->i", power, basis[:, 1:], basis[:, :-1])
        if side > 1:
            found[axis] = float(products.mean() / power.mean())
    return found


def axis_profiles(spectrum: Doubles) -> list[Doubles]:
    """Views of the spectrum along each axis."""
    return [np.moveaxis(spectrum, axis, 0)[:, 0, 0] for axis in range(3)]
