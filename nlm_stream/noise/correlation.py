"""Measures the noise's spectrum in the flattest cells."""

import math

import numpy as np

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise.spectra import Doubles, axis_profiles, dct_basis

# A spectrum that varies by less than this share, beyond its sampling error, counts as white.
_WHITE = 0.2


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


def is_white(spectrum: Doubles, cells: int) -> bool:
    """Whether a spectrum from the flattest tenth of so many cells is level, as far as it tells."""
    independent = max(cells / 25, 16)  # they may overlap
    return bool(np.var(spectrum / spectrum.mean()) < _WHITE**2 + 2 / independent)


def without_leak(spectrum: Doubles) -> Doubles:
    """Cap the lowest frequencies, where even flat cells hold some signal.

    Signal keeps rising towards them, and noise levels off: so it can rise no faster than the
    power law through the next frequency and one three times as high.
    """
    spectrum, shape = spectrum.copy(), np.array(spectrum.shape)
    profiles = axis_profiles(spectrum)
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
            spectrum[index] = min(spectrum[index], np.exp(np.sum(squares * logs) / squares.sum()))
    return spectrum
