"""Noise spectra: the variances of a block's orthonormal DCT coefficients.

Products go through `einsum`, since the rounding of a BLAS product can depend on its threads.
"""

import math
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Floats

Doubles = NDArray[np.float64]

# Noise is taken to be correlated no further than by a Gaussian blur of this many pixels.
_WIDEST_BLUR = 2.6
# A spectrum that falls by less than this from its second frequency to its third has levelled off.
_STEEP = 2.5
# Unless its third is only the overtone of a slope, which has under 1/80 of the first's energy.
_SLOPED = 50


def dct_basis(shape: tuple[int, ...]) -> Doubles:
    """The orthonormal DCT of a flattened block, with one row for each coefficient."""
    return reduce(np.kron, map(_dct_matrix, shape))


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


def neighbour_correlations(spectrum: Doubles) -> list[float]:
    """The correlation between adjacent pixels along each axis, and 0 along an axis of one pixel."""
    found = []
    for axis, side in enumerate(spectrum.shape):
        power = np.moveaxis(spectrum, axis, 0).reshape(side, -1).mean(axis=1)
        basis = _dct_matrix(side)
        products = np.einsum("k,ki,ki->i", power, basis[:, 1:], basis[:, :-1])
        found.append(float(products.mean() / power.mean()) if side > 1 else 0.0)
    return found


def energies(cells: Floats, shape: tuple[int, ...]) -> Floats:
    """The squared DCT coefficients of (pixels, cells), as (coefficients, cells), all above 0."""
    for axis, side in enumerate(shape):
        lines = cells.reshape(math.prod(shape[:axis]), side, -1)
        if side > 1:
            cells = np.einsum("ki,aib->akb", _dct_matrix(side).astype(np.float32), lines)
    cells = np.square(cells.reshape(math.prod(shape), -1))
    return np.maximum(cells, 1e-12, out=cells)


def measure(energy: Floats, telling: Floats, shape: tuple[int, ...]) -> Doubles:
    """The noise spectrum, from the tenth of the cells with the least `telling`-weighted energy.

    Each coefficient is left out of the sum that picks its cells, or they would be picked for the
    weakness of their noise.
    """
    count = min(max(energy.shape[1] // 10, 32), energy.shape[1])
    total = np.einsum("k,kn->n", telling, energy).astype(np.float64)
    spectrum = energy[:, np.argpartition(total, count - 1)[:count]].mean(axis=1, dtype=np.float64)
    for k in np.flatnonzero(telling):
        flattest = np.argpartition(total - telling[k] * energy[k], count - 1)[:count]
        spectrum[k] = energy[k, flattest].mean(dtype=np.float64)
    return np.maximum(spectrum, 1e-6 * spectrum.mean()).reshape(shape)


def is_texture(spectrum: Doubles, mean_power: float) -> bool:
    """Whether a measured spectrum is that of a smooth image with no flat place, and not of noise.

    `mean_power` is what the spread of the cells' means puts in the first coefficient.
    """
    profiles = [each for each in _profiles(spectrum) if len(each) >= 4]
    if not profiles or any(p[2] < _STEEP * p[3] and p[1] < _SLOPED * p[3] for p in profiles):
        return False
    if all(each[1] / each[2] > _widest_fall(len(each)) for each in profiles):
        return True
    # Narrower, it could be either. But an image that holds only it and white noise is a texture.
    top = spectrum[highest(spectrum.shape)]
    has_floor = top[0] < 3 * top.mean() and top.mean() > 1e-3 * spectrum.ravel()[1:].mean()
    return has_floor and all(mean_power / each[1] < 2 * each[1] / each[2] for each in profiles)


def highest(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The coefficients that are high along every axis, into which smooth signal does not leak."""
    return np.all([k >= side // 2 for k, side in zip(np.indices(shape), shape, strict=True)], 0)


def _widest_fall(side: int) -> float:
    """The first frequency's variance over the second's, for the widest blur that counts as noise."""
    lags = np.subtract.outer(np.arange(side), np.arange(side))
    basis = _dct_matrix(side)
    power = np.einsum("ki,ij,kj->k", basis, np.exp(-((lags / _WIDEST_BLUR) ** 2) / 4), basis)
    return float(power[1] / power[2])


def _profiles(spectrum: Doubles) -> list[Doubles]:
    """Views of the spectrum along each axis."""
    return [np.moveaxis(spectrum, axis, 0)[:, 0, 0] for axis in range(3)]


def without_leak(spectrum: Doubles) -> Doubles:
    """Cap the lowest frequencies, where even flat cells hold some signal.

    Signal keeps rising towards them, and noise levels off: so it can rise no faster than the
    power law through the next frequency and one three times as high.
    """
    spectrum, shape = spectrum.copy(), np.array(spectrum.shape)
    profiles = _profiles(spectrum)
    for profile in profiles:
        for k in range((len(profile) - 1) // 3, 0, -1):
            exponent = np.log((k + 1) / k) / np.log(3 * k / (k + 1))
            rise = max(profile[k + 1] / profile[3 * k], 1) ** exponent
            profile[k] = min(profile[k], profile[k + 1] * rise)
    spectrum[0, 0, 0] = np.mean([profile[1] for profile in profiles if len(profile) > 1])
    # Off the axes, the cap is what the axes have at the same frequency.
    for index in np.ndindex(*((shape + 2) // 3)):
        if np.count_nonzero(index) > 1:
            squares = (index / shape) ** 2
            frequency = np.sqrt(squares.sum())
            logs = [np.interp(frequency * len(p), range(len(p)), np.log(p)) for p in profiles]
            spectrum[index] = min(spectrum[index], np.exp(squares @ logs / squares.sum()))
    return spectrum
