"""From the readings of many cells to one `Noise`: a line, a spectrum, and how uneven it is."""

import math
from dataclasses import replace

import numpy as np

from nlm_stream.noise import bands, spectra
from nlm_stream.noise.features import Direction
from nlm_stream.noise.line import Bins, Line, fit_line, trust
from nlm_stream.noise.model import FLOAT32_REACH, MOST_UNEVEN, Noise, rician_noise
from nlm_stream.noise.reading import Reading
from nlm_stream.noise.spectra import Doubles

Readings = dict[Direction | None, Reading]
"""One for each direction in which there are partners, the most telling one first."""

# Variances within this factor of each other are not worth measuring again in each place.
_EVEN = 1.5


def summarise(
    kind: str, readings: Readings, axes: tuple[int, ...], centre: float, unit: float
) -> Noise:
    """The readings' values are the image's less `centre`, over `unit`."""
    main = next(iter(readings.values()))
    if not main.is_noisy:
        return Noise(0.0)
    used = main.usable
    brightness = main.brightness[used]
    # Clipping takes away noise, which says nothing of the noise at other brightnesses.
    saturated = (1 - main.unclipped[used]) * (brightness > np.median(brightness))
    bins = Bins.of(brightness, main.variance[used], main.doubt[used] + 10 * saturated)
    line = fit_line(kind, bins, -centre / unit)

    order = np.argsort(brightness, kind="stable")
    counted = np.cumsum(main.unclipped[used][order] ** 8 + 1e-3)
    typical = float(line(brightness[order[np.searchsorted(counted, counted[-1] / 2)]]))
    sigma = unit * math.sqrt(typical)
    if not 0 < sigma < math.inf:
        return Noise(0.0)
    noise = replace(white_noise(kind, sigma, centre), caution=round(float(main.caution), 3))
    if line.slope:
        intercept = (line.intercept + line.slope * (noise.offset - centre) / unit) / typical
        slope = line.slope * sigma / unit / typical
        noise = replace(noise, intercept=intercept, slope=slope, floor=line.floor / typical)

    noise = _with_spectrum(noise, main.spectrum, readings.get("plane"), axes)
    if kind == "auto" and not axes[0]:
        unevenness = _unevenness(main, line)
        noise = replace(noise, unevenness=unevenness, abrupt=unevenness != (1, 1))
    if "sample" in readings and kind != "rician":
        noise = _with_colour(noise, readings["sample"])
    return noise


def white_noise(kind: str, sigma: float, centre: float) -> Noise:
    if kind == "rician":
        return rician_noise(sigma)
    return Noise(sigma, float(centre) if abs(centre) > sigma * FLOAT32_REACH / 64 else 0.0)


def briefly(numbers: Doubles) -> tuple[float, ...]:
    """With few digits, for the sake of whoever reads a model file."""
    return tuple(float(f"{each:.4g}") for each in numbers.clip(1e-8, 1e8).tolist())


def _with_spectrum(
    noise: Noise, spectrum: Doubles, planes: Reading | None, axes: tuple[int, ...]
) -> Noise:
    fine, coarse = np.split(spectrum, [bands.FINE_BANDS])
    layers = fine[None]
    if planes and (planes.apart != 1).any():
        # In a tomogram, coarse grain reaches further along z than fine grain does.
        shared = np.clip(1 - planes.apart[: bands.FINE_BANDS], 0, 0.9)
        layers = fine * np.transpose([spectra.of_correlated_line(r, bands.CELL) for r in shared])
    table = np.ones((1, 1, 1))
    if np.ptp(layers):
        table = np.stack([bands.interpolated(each, bands.FINE) for each in layers])
    table = (table / table.mean()).transpose(np.argsort(axes))
    z, y, x = table.shape
    is_coarse = not axes[0] and not np.allclose(coarse, 1)
    return replace(
        noise,
        cell=(z, y, x),
        spectrum=briefly(table.ravel()),
        coarse=briefly(coarse) if is_coarse else (),
    )


def _with_colour(noise: Noise, samples: Reading) -> Noise:
    if (samples.apart == 1).all():
        return noise
    apart = np.clip(samples.apart, 0.01, 1.5)
    shared = max(1 - bands.mean(apart * samples.spectrum) / bands.mean(samples.spectrum), 0.0)
    return replace(noise, shared=round(shared, 4), apart=briefly(apart))


def _unevenness(reading: Reading, line: Line) -> tuple[float, float]:
    """The least and the greatest factor by which the noise departs from the line."""
    weights = reading.usable * reading.unclipped**8 * trust(reading.doubt)
    kept = weights.sum(axis=1) > 1
    if kept.sum() < 2:
        return 1.0, 1.0
    weights, total = weights[kept], weights[kept].sum(axis=1)
    ratios = (reading.variance / line(reading.brightness))[kept]
    means = (weights * ratios).sum(axis=1) / total
    scatter = (weights**2 * (ratios / means[:, None] - 1) ** 2).sum(axis=1) / total**2
    doubt = (weights * reading.doubt[kept]).sum(axis=1) / total
    # What a square's own scatter and the network's doubt can explain is no evidence.
    logs, errors = np.log(means), 1.5 * np.sqrt(scatter + doubt**2 / 4 + 0.2 / total)
    low = min(np.exp(np.quantile(logs + errors, 0.05)), 1)
    high = max(np.exp(np.quantile(logs - errors, 0.95)), 1)
    if high < _EVEN * low:
        return 1.0, 1.0
    # Too low a level does no harm, so the quietest cells set that end even if no square is quiet.
    low = min(low, np.quantile(ratios[weights > 0], 0.05))
    low, high = briefly(np.clip([low, high], 1 / MOST_UNEVEN, MOST_UNEVEN))
    return low, high
