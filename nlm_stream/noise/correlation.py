"""Measures the noise's spectrum, and tells correlated noise from the image's own texture."""

import math

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Floats
from nlm_stream.noise.spectra import Doubles, dct_basis

# A spectrum that varies by less than this share, beyond its sampling error, counts as white.
_WHITE = 0.2
# Noise is taken to be correlated no further than by a Gaussian blur of this many pixels.
_WIDEST_BLUR = 2.6
# A spectrum that falls by less than this from its second frequency to its third has levelled off.
_STEEP = 2.5
# Unless its third is only the overtone of a slope, which has under 1/80 of the first's energy.
_SLOPED = 50
# Real noise gave 1.0 to 1.7, and photographs and scans without noise mostly 2.5 to 10.
_UNSTEADY = 2


def energies(cells: Floats, shape: tuple[int, ...]) -> Floats:
    """The squared DCT coefficients of (pixels, cells), as (coefficients, cells), all above 0."""
    for axis, side in enumerate(shape):
        lines = cells.reshape(math.prod(shape[:axis]), side, -1)
        if side > 1:
            cells = np.einsum("ki,aib->akb", dct_basis((side,)).astype(np.float32), lines)
    cells = np.square(cells.reshape(math.prod(shape), -1))
    return np.maximum(cells, 1e-12, out=cells)


def measure(energy: Floats, telling: Floats, share: float) -> Doubles:
    """The flattened spectrum of the `share` of the cells with the least `telling`-weighted energy.

    Each coefficient is left out of the sum that picks its cells, or they would be picked for the
    weakness of their noise.
    """
    count = min(max(int(share * energy.shape[1]), 32), energy.shape[1])
    total = np.einsum("k,kn->n", telling, energy).astype(np.float64)
    spectrum = energy[:, np.argpartition(total, count - 1)[:count]].mean(axis=1, dtype=np.float64)
    for k in np.flatnonzero(telling):
        flattest = np.argpartition(total - telling[k] * energy[k], count - 1)[:count]
        spectrum[k] = energy[k, flattest].mean(dtype=np.float64)
    return np.maximum(spectrum, 1e-6 * spectrum.mean())


def is_smooth_field(spectrum: Doubles, mean_power: float) -> bool:
    """Whether a measured spectrum is that of a smooth random image, and not of noise.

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


def is_white(spectrum: Doubles, cells: int) -> bool:
    """Whether a spectrum from the flattest tenth of so many cells is level, as far as it tells."""
    independent = max(cells / 25, 16)  # they may overlap
    return bool(np.var(spectrum / spectrum.mean()) < _WHITE**2 + 2 / independent)


def is_unsteady(energy: Floats, telling: Floats) -> bool:
    """Whether ever flatter cells keep getting quieter, as in texture. Noise sets a floor."""
    few, many = measure(energy, telling, 1 / 40)[1:], measure(energy, telling, 1 / 4)[1:]
    return bool(np.median((many / few)[many > 0.3 * many.mean()]) > _UNSTEADY)


def highest(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The coefficients that are high along every axis, into which smooth signal does not leak."""
    return np.all([k >= side // 2 for k, side in zip(np.indices(shape), shape, strict=True)], 0)


def _widest_fall(side: int) -> float:
    """The first frequency's variance over the second's, for the widest noise."""
    lags = np.subtract.outer(np.arange(side), np.arange(side))
    basis = dct_basis((side,))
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
