"""The first pass's noise model: a variance line and a spectrum, from the flattest cells."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Floats, Survey
from nlm_stream.noise import spectra
from nlm_stream.noise.cells import cell_statistic
from nlm_stream.noise.line import Bins, Line, free_line, level_line, poisson_line, rician_line
from nlm_stream.noise.model import FLOAT32_REACH, Noise, rician_noise
from nlm_stream.noise.screen import noisy_cells
from nlm_stream.noise.spectra import Doubles

# Fewer cells than this tell the noise's level, and no more.
_FEW_CELLS = 64
# A spectrum that varies by less than this share, beyond its sampling error, counts as white.
_WHITE = 0.2
# Texture, which colour samples have in common, can feign this much correlation between them.
_LEAST_SHARED = 0.15


def fit_noise(kind: str, sigma: tuple[float, ...] | None, survey: Survey) -> tuple[Noise, ...]:
    """The noise of each colour sample of one channel. It reads no pixels if `sigma` says it all."""
    if sigma is None:
        return survey(cell_statistic(partial(_of_channel, kind)))
    return tuple(rician_noise(each) if kind == "rician" else Noise(each) for each in sigma)


def _of_channel(kind: str, cells: NDArray[Any]) -> tuple[Noise, ...]:
    samples = cells.swapaxes(0, 1)
    found = [_of_sample(kind, each) for each in samples]
    noisy = [(values, noise) for values, noise in zip(samples, found, strict=True) if noise.sigma]
    if len(noisy) < 2 or kind == "rician":
        return tuple(found)
    # The variance of the samples' sum tells how much of their noise they have in common.
    total = np.sum([(v - np.float64(noise.offset)) / noise.sigma for v, noise in noisy], axis=0)
    shared = min((_of_sample(kind, total).sigma ** 2 / len(noisy) - 1) / (len(noisy) - 1), 1.0)
    return tuple(replace(each, shared=shared if shared > _LEAST_SHARED else 0.0) for each in found)


def _of_sample(kind: str, cells: NDArray[Any]) -> Noise:
    """The noise in (cells, z, y, x) values as they were stored."""
    cells = noisy_cells(cells)
    if not len(cells):
        return Noise(0.0)
    pixels, centre, unit = _standardised(cells)
    means = pixels.mean(axis=0, dtype=np.float64)
    pixels -= means.astype(np.float32)
    line, spectrum = _line_and_spectrum(kind, means, pixels, cells.shape[1:], -centre / unit)

    typical = float(np.median(line(means)))
    sigma = unit * math.sqrt(typical)
    rounding = float(np.finfo(cells.dtype).eps) * abs(centre) / 2 if cells.dtype.kind == "f" else 0
    # A smooth function leaves a trace in every coefficient, and so does its rounding.
    smooth = spectrum.size > 1 and np.ptp(means) > FLOAT32_REACH * math.sqrt(typical)
    if smooth or not rounding < sigma < math.inf:
        return Noise(0.0)
    offset = centre if abs(centre) > sigma * FLOAT32_REACH / 64 else 0.0
    noise = rician_noise(sigma) if kind == "rician" else Noise(sigma, offset)
    if line.slope:
        intercept = (line.intercept + line.slope * (offset - centre) / unit) / typical
        slope = line.slope * sigma / unit / typical
        noise = replace(noise, intercept=intercept, slope=slope, floor=line.floor / typical)
    z, y, x = spectrum.shape
    return replace(noise, cell=(z, y, x), spectrum=tuple(spectrum.ravel().tolist()))


def _standardised(cells: NDArray[Any]) -> tuple[Floats, float, float]:
    """(pixels, cells) that float32 can square, with the centre and the unit that they are in."""
    pixels = np.array(cells.reshape(len(cells), -1).T, np.float64, order="C")
    with np.errstate(over="ignore"):
        centre = float(np.quantile(pixels[0], 0.5, method="lower"))
        ranges = np.minimum(np.ptp(pixels, axis=0), 1e300)
        unit = float(np.quantile(ranges[ranges > 0], 0.1, method="lower"))
        pixels -= centre
        pixels /= unit
    return np.clip(pixels, -1e10, 1e10, out=pixels).astype(np.float32), centre, unit


def _line_and_spectrum(
    kind: str, means: Doubles, pixels: Floats, shape: tuple[int, ...], zero: float
) -> tuple[Line, Doubles]:
    """The variance by brightness, where `zero` is no light, and a spectrum with a mean of 1."""
    energy = spectra.energies(pixels, shape)
    quiet, telling, low = roles = _roles(energy, shape)
    variances, structure = np.einsum("rk,kn->rn", roles[:2], energy)
    bins = Bins.of(means, variances, structure, pixels)
    if kind == "poisson":
        line = poisson_line(bins, zero)
    else:
        line = level_line(bins) if kind == "gaussian" else free_line(bins)

    energy /= line(means).astype(np.float32)
    spectrum = spectra.measure(energy, telling + low, shape)
    sampling_error = 2 / max(len(means) / 25, 16)
    if len(means) < _FEW_CELLS or np.var(spectrum / spectrum.mean()) < _WHITE**2 + sampling_error:
        spectrum = np.full((1, 1, 1), spectrum.ravel()[quiet > 0].mean())
    level = float(spectrum.mean())
    if kind == "rician":
        return rician_line(replace(bins, variance=bins.variance * level), zero), spectrum / level
    return Line(level * line.intercept, level * line.slope, level * line.floor), spectrum / level


def _roles(energy: Floats, shape: tuple[int, ...]) -> Floats:
    """Three means over coefficients: those that measure noise, that tell of signal, and low ones.

    Noise is about the same in every cell and signal is not, so signal shows where the mean is far
    above the median. It also shows wherever correlated noise is weak.
    """
    frequency = spectra.frequencies(shape).ravel()
    if energy.shape[1] < _FEW_CELLS:
        usual, signal = np.ones_like(frequency), -frequency
    else:
        some = np.sort(energy[:, :1024], axis=1)
        usual = some[:, some.shape[1] // 2]
        signal = energy.mean(axis=1) / usual
    strong = 1 + np.flatnonzero(usual[1:] > 0.1 * usual[1:].mean())
    quiet = np.zeros(len(usual), bool)
    quiet[strong[np.argsort(signal[strong])[: math.ceil(len(strong) * 2 / 3)]]] = True
    roles = np.stack([quiet, ~quiet, frequency <= 0.5]) & (frequency > 0)
    return (roles / usual / np.maximum(roles.sum(axis=1, keepdims=True), 1)).astype(np.float32)
