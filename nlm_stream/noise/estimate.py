"""The first pass's noise model: a variance line and a spectrum, from the flattest cells."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Survey
from nlm_stream.noise import correlation, spectra, texture
from nlm_stream.noise.cells import cell_statistic
from nlm_stream.noise.line import Bins, Line, fit_line
from nlm_stream.noise.model import FLOAT32_REACH, Noise, rician_noise
from nlm_stream.noise.screen import screen
from nlm_stream.noise.spectra import Doubles

# Fewer cells than this tell the noise's level, and no more.
_FEW_CELLS = 64
_WHITE_SPECTRUM = np.ones((1, 1, 1))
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
    noisy, clipped = screen(cells)
    if not noisy.any():
        return Noise(0.0)
    whole = noisy & ~clipped
    if whole.sum() >= max(noisy.sum() / 20, _FEW_CELLS) or 2 * whole.sum() > noisy.sum():
        noise = _of_cells(kind, cells[whole])
        # Where noise grows with the light, the dark cells that touch zero belong on its line.
        if noise.slope <= 0 or whole.sum() > 0.9 * noisy.sum():
            return noise
        noisy &= ~clipped | (cells.max(axis=(1, 2, 3)) < cells.max())
    return _of_cells(kind, cells[noisy])


def _of_cells(kind: str, cells: NDArray[Any]) -> Noise:
    pixels, means, centre, unit = _standardised(cells)
    line, spectrum = _line_and_spectrum(kind, means, pixels, cells.shape[1:], -centre / unit)

    typical = float(np.median(line(means)))
    sigma = unit * math.sqrt(typical)
    rounding = float(np.finfo(cells.dtype).eps) * abs(centre) / 2 if cells.dtype.kind == "f" else 0
    # A smooth function leaves a trace in every coefficient, and so does its rounding.
    if not max(rounding, unit / 1000) < sigma < math.inf:
        return Noise(0.0)
    offset = centre if abs(centre) > sigma * FLOAT32_REACH / 64 else 0.0
    noise = rician_noise(sigma) if kind == "rician" else Noise(sigma, offset)
    if line.slope:
        intercept = (line.intercept + line.slope * (offset - centre) / unit) / typical
        slope = line.slope * sigma / unit / typical
        noise = replace(noise, intercept=intercept, slope=slope, floor=line.floor / typical)
    z, y, x = spectrum.shape
    return replace(noise, cell=(z, y, x), spectrum=tuple(spectrum.ravel().tolist()))


def _standardised(cells: NDArray[Any]) -> tuple[Floats, Doubles, float, float]:
    """(pixels, cells) less their means, the means, and the centre and the unit that both are in.

    The unit is the range of a flat cell, so float32 can square the pixels at any scale.
    """
    pixels = np.array(cells.reshape(len(cells), -1).T, np.float64, order="C")
    with np.errstate(over="ignore"):
        centre = float(np.quantile(pixels[0], 0.5, method="lower"))
        ranges = np.minimum(np.ptp(pixels, axis=0), 1e300)
        unit = float(np.quantile(ranges[ranges > 0], 0.1, method="lower"))
        pixels -= centre
        pixels /= unit
    means = np.clip(pixels, -1e14, 1e14, out=pixels).mean(axis=0)
    pixels -= means
    return np.clip(pixels.astype(np.float32), -1e4, 1e4), means, centre, unit


def _line_and_spectrum(
    kind: str, means: Doubles, pixels: Floats, shape: tuple[int, ...], zero: float
) -> tuple[Line, Doubles]:
    """The variance by brightness, where `zero` is no light, and a spectrum with a mean of 1."""
    energy = correlation.energies(pixels, shape)
    low, highest = spectra.frequencies(shape).ravel() <= 0.5, texture.highest(shape).ravel()

    def binned(quiet: NDArray[np.bool_], usual: Floats | float) -> Bins:
        weights = _averaging(quiet, usual), _averaging(~quiet, usual)
        variances, structure = np.einsum("rk,kn->rn", weights, energy)
        return Bins.of(means, variances, structure, pixels)

    if len(means) < _FEW_CELLS:
        return fit_line(kind, binned(~low | highest, 1.0), zero), _WHITE_SPECTRUM

    quiet, usual = _quiet_coefficients(energy)
    bins = binned(quiet, usual)
    line = fit_line("auto" if kind == "rician" else kind, bins, zero)
    levels = line(means).astype(np.float32)
    relative, telling = energy / levels, _averaging(~quiet, usual) + _averaging(low, usual)
    measured = correlation.measure(relative, telling, 0.1).reshape(shape)
    spectrum = correlation.without_leak(measured)
    if kind == "rician":
        # No line fits its variance, so the bins set the level, and the spectrum only its shape.
        spectrum /= np.sum(measured.ravel() * _averaging(quiet, usual))

    if correlation.is_white(spectrum, len(means)):
        spectrum = _WHITE_SPECTRUM * spectrum.ravel()[quiet].mean()
    elif kind == "auto" and line.slope < 0:
        # Correlated and falling is far more often dark texture beside a smooth bright area.
        return _line_and_spectrum("gaussian", means, pixels, shape, zero)
    else:
        floor = binned(highest, np.where(highest, 1, usual / usual[highest].mean()))
        dark, bright = fit_line("auto", floor, zero)(np.quantile(means, [0.05, 0.95]))
        if (
            texture.is_peak_on_floor(measured, shot_noise=line.slope > 0 and bright > 2 * dark)
            or texture.is_smooth_field(measured, len(energy) * means.var() / levels.mean())
            or texture.is_unsteady(relative, telling)
        ):
            # Even the flattest cells hold texture, so only the white floor under it is noise.
            bins, spectrum = floor, _WHITE_SPECTRUM
    bins = replace(bins, variance=bins.variance * spectrum.mean())
    return fit_line(kind, bins, zero), spectrum / spectrum.mean()


def _quiet_coefficients(energy: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """Which coefficients measure the noise, and the median energy of each. The rest tell of signal.

    Noise is about the same in every cell and signal is not, so signal shows where the mean is far
    above the median. It also shows wherever correlated noise is weak.
    """
    some = np.sort(energy[:, :1024], axis=1)
    usual = some[:, some.shape[1] // 2]
    strong = 1 + np.flatnonzero(usual[1:] > 0.1 * usual[1:].mean())
    by_signal = strong[np.argsort((energy.mean(axis=1) / usual)[strong])]
    return np.isin(np.arange(len(usual)), by_signal[: math.ceil(len(strong) * 2 / 3)]), usual


def _averaging(chosen: NDArray[np.bool_], usual: Floats | float) -> Floats:
    """Weights for the mean of the chosen energies over their usual ones, less the first."""
    weights = chosen.astype(np.float32)
    weights[0] = 0
    return weights / usual / max(weights.sum(), 1)
