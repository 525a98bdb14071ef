"""Noise spectra: the variances of a cell's orthonormal DCT coefficients.

Products go through `einsum`, since the rounding of a BLAS product can depend on its threads.
"""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]


@cache
def dct_basis(shape: tuple[int, ...]) -> Doubles:
    """The orthonormal DCT of a flattened cell, with one row for each coefficient."""
    return reduce(np.kron, map(_dct_matrix, shape))  # type: ignore[arg-type]


def _dct_matrix(side: int) -> Doubles:
    matrix = np.cos(np.pi / side * np.outer(np.arange(side), np.arange(side) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


@cache
def frequencies(shape: tuple[int, ...]) -> Doubles:
    """The frequency of each coefficient, where 1 is the highest along one axis."""
    return np.sqrt(sum(f**2 for f in np.ix_(*(np.arange(side) / side for side in shape))))


def resample(table: Doubles, shape: tuple[int, ...]) -> Doubles:
    """Positive numbers for the coefficients of a cell, at the frequencies of another cell's."""
    if table.size == 1:
        return np.full(shape, table.item())
    for axis, (have, want) in enumerate(zip(table.shape, shape, strict=True)):
        if want == 1:
            table = table.mean(axis, keepdims=True)
        elif have != want:
            logs = np.log(np.moveaxis(table, axis, 0))
            logs = np.einsum("ik,i...->k...", _interpolation(have, want), logs)
            table = np.moveaxis(np.exp(logs), 0, axis)
    return table


@cache
def _interpolation(have: int, want: int) -> Doubles:
    places = np.arange(want) * have / want
    return np.stack([np.interp(places, np.arange(have), unit) for unit in np.eye(have)])


def of_correlated_line(correlation: float, side: int) -> Doubles:
    """The spectrum of noise whose neighbours have this correlation, as a narrow blur gives it."""
    lags, basis = np.abs(np.subtract.outer(np.arange(side), np.arange(side))), _dct_matrix(side)
    return np.einsum("ki,ij,kj->k", basis, correlation ** (lags**1.7), basis)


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
