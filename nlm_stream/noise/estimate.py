"""From a sample of squares to the noise of each colour sample, and what lies under that noise."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Survey
from nlm_stream.noise import bands, spectra
from nlm_stream.noise.features import Direction
from nlm_stream.noise.line import SCATTER, Bins, Line, excess, fit_line
from nlm_stream.noise.model import FLOAT32_REACH, Noise, rician_noise
from nlm_stream.noise.patterns import is_mosaic, padding_value
from nlm_stream.noise.reading import Reading
from nlm_stream.noise.sample import Squares, square_statistic
from nlm_stream.noise.spectra import Doubles

_FINE = np.s_[..., : bands.FINE_BANDS]
_WEIGHTS = bands.sizes(bands.FINE) / bands.CELL**2
# Departures that are too small to matter fade to exactly nothing, which spares the filter work:
# of a log spectrum from white, of a correlation from 0, and of a log level from even.
_NEARLY_WHITE, _NEARLY_INDEPENDENT, _NEARLY_EVEN = 0.15, 0.12, 0.3
# With less than this share of the energy in every band, there is no noise.
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Estimate:
    """Of one index of the `c` axis."""

    noise: tuple[Noise, ...]
    mosaic: bool = False
    signal: tuple[float, ...] = ()
    """For each band, the odds that a coefficient's signal exceeds its noise."""
    contrast: tuple[tuple[Direction, tuple[float, ...]], ...] = ()
    """The same for the difference between neighbouring frames, planes or colour samples."""
    padding: float | None = None
    """A value that fills whole areas, where the noise could not."""


def estimate(kind: str, survey: Survey, ndim: int) -> Estimate:
    found = survey(square_statistic(partial(_of_channel, kind, ndim, False)))
    return found or survey(square_statistic(partial(_of_channel, kind, ndim, True), mosaic=True))


def given_noise(kind: str, sigma: tuple[float, ...]) -> tuple[Noise, ...]:
    return tuple(rician_noise(each) if kind == "rician" else Noise(each) for each in sigma)


def _of_channel(kind: str, ndim: int, mosaic: bool, squares: Squares) -> Any:
    """An `Estimate`, or None for a mosaic that was sampled as if it were not one."""
    count = squares.values.shape[2]
    if not len(squares.rank):
        return Estimate((Noise(0.0),) * (1 if mosaic else count))
    values, centre, unit = _standardised(squares.values, squares.valid)
    flat_and_grey = count == 1 and ndim == 2
    if flat_and_grey and is_mosaic(values[:, 0, 0], squares.valid):
        return None

    varying = [n for n in range(count) if np.ptp(values[:, 0, n])]
    found = {n: _readings(values, squares, n, varying) for n in varying}
    noise = [Noise(0.0)] * count
    for n, readings in found.items():
        rounding = _rounding(squares.values.dtype, centre[n])
        if readings:
            noise[n] = _noise(kind, readings, squares.axes, float(centre[n]), unit, rounding)
        else:
            noise[n] = _rough_noise(kind, values[:, 0, n], squares.valid, centre[n], unit)
    noisy = [readings for n, readings in found.items() if readings and noise[n].sigma]
    if mosaic and noisy:
        lit = [centre[n] / unit for n, readings in found.items() if readings and noise[n].sigma]
        pooled = {key: _pooled([each[key] for each in noisy], lit) for key in noisy[0]}
        noise = [_noise(kind, pooled, squares.axes, 0.0, unit, 0.0)]
    noise = noise[:1] if mosaic else noise
    padding = padding_value(squares.values[:, 0, 0], squares.valid, noise[0])
    if not noisy or squares.axes[0]:
        return Estimate(tuple(noise), mosaic, padding=padding)

    def odds(direction: Direction | None, view: int) -> tuple[float, ...]:
        return _stored(np.exp(np.mean([np.log(r[direction].signal[view]) for r in noisy], axis=0)))

    directions = list(noisy[0])
    contrast = tuple((each, odds(each, 1)) for each in directions if each)
    return Estimate(tuple(noise), mosaic, odds(directions[0], 0), contrast, padding)


def _standardised(values: NDArray[Any], valid: NDArray[np.bool_]) -> tuple[Floats, Doubles, float]:
    """Values that float32 can square at any scale, each sample's centre, and their unit.

    An invalid pixel takes the value of its square's first valid one.
    """
    if not valid.all():
        rows, columns = np.divmod(valid.reshape(len(valid), -1).argmax(axis=1), bands.SQUARE)
        first = values[np.arange(len(valid)), :, :, rows, columns]
        values = np.where(valid[:, None, None], values, first[..., None, None])
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.quantile(values[:, 0, :, 0, 0].astype(float), 0.5, axis=0, method="lower")
        ranges = values[:, 0].max(axis=(2, 3)).astype(float) - values[:, 0].min(axis=(2, 3))
        ranges = np.minimum(ranges[ranges > 0], 1e300)
        unit = float(np.quantile(ranges, 0.1, method="lower")) if len(ranges) else 1.0
        working = np.float32 if values.dtype.itemsize <= 2 else np.float64
        scaled = np.subtract(values, centre[:, None, None], dtype=working)
        scaled /= unit
        return np.clip(scaled, -1e7, 1e7, out=scaled).astype(np.float32, copy=False), centre, unit


def _readings(
    values: Floats, squares: Squares, sample: int, varying: list[int]
) -> dict[Direction | None, Reading]:
    """One for each direction in which there are partners, the most telling one first."""
    partners: dict[Direction | None, Floats | None] = {
        direction: values[:, n, sample] for n, direction in enumerate(squares.directions, 1)
    }
    if len(varying) > 1:
        partners["sample"] = values[:, 0, varying[varying.index(sample) - 1]]
    own, readings = values[:, 0, sample], {}
    # A copy, as in grey that is stored as colour, is no second look at the scene.
    if not partners or np.array_equal(own, next(iter(partners.values()))):  # type: ignore[arg-type]
        partners = {None: None, **partners}
    for direction, theirs in partners.items():
        if reading := Reading.of(own, theirs, direction, squares.valid):
            readings[direction] = reading
    return readings


def _pooled(readings: list[Reading], centres: list[float]) -> Reading:
    """One for all colours of a mosaic, which one sensor recorded."""
    levels = [each.spectrum[_FINE] @ _WEIGHTS for each in readings]
    moved = [
        replace(r, brightness=r.brightness + c, variance=r.variance * level)
        for r, c, level in zip(readings, centres, levels, strict=True)
    ]
    of_cells = "usable", "brightness", "variance", "doubt", "unclipped"
    cells = {name: np.concatenate([getattr(r, name) for r in moved]) for name in of_cells}
    means = {
        name: np.mean([getattr(r, name) / level for r, level in zip(moved, levels, strict=True)], 0)
        for name in ("spectrum", "guess", "seen")
    }
    return replace(readings[0], **cells, **means)


def _rounding(dtype: np.dtype[Any], centre: float) -> float:
    return float(np.finfo(dtype).eps) * abs(centre) / 2 if dtype.kind == "f" else 0.0


def _noise(
    kind: str,
    readings: dict[Direction | None, Reading],
    axes: tuple[int, ...],
    centre: float,
    unit: float,
    rounding: float,
) -> Noise:
    main = next(iter(readings.values()))
    if (main.guess / main.seen)[0][_FINE][1:].max() < _LEAST_SHARE:
        return Noise(0.0)
    level, spectrum = _whitened(main.spectrum)
    used = main.usable
    brightness, variance = main.brightness[used], main.variance[used] * level
    # Clipping takes away noise, which says nothing of the noise at other brightnesses.
    saturated = (1 - main.unclipped[used]) * (brightness > np.median(brightness))
    bins = Bins.of(brightness, variance, main.doubt[used] + 10 * saturated)
    line = fit_line(kind, bins, -centre / unit)

    order = np.argsort(brightness, kind="stable")
    counted = np.cumsum(main.unclipped[used][order] ** 8 + 1e-3)
    typical = float(line(brightness[order[np.searchsorted(counted, counted[-1] / 2)]]))
    sigma = unit * math.sqrt(typical)
    if not rounding < sigma < math.inf:
        return Noise(0.0)
    noise = _with_line(kind, sigma, centre)
    if line.slope:
        intercept = (line.intercept + line.slope * (noise.offset - centre) / unit) / typical
        slope = line.slope * sigma / unit / typical
        noise = replace(noise, intercept=intercept, slope=slope, floor=line.floor / typical)

    caution = (main.spectrum[_FINE] @ _WEIGHTS) / (main.guess[0][_FINE] @ _WEIGHTS)
    noise = replace(noise, caution=round(math.sqrt(min(caution, 1)), 3))
    noise = _with_spectrum(noise, spectrum, readings.get("plane"), axes)
    if kind == "auto" and not axes[0]:
        noise = replace(noise, unevenness=_unevenness(main, level, line))
    if "sample" in readings and kind != "rician":
        noise = _with_colour(noise, readings["sample"])
    return noise


def _with_line(kind: str, sigma: float, centre: float) -> Noise:
    if kind == "rician":
        return rician_noise(sigma)
    return Noise(sigma, float(centre) if abs(centre) > sigma * FLOAT32_REACH / 64 else 0.0)


def _rough_noise(
    kind: str, values: Floats, valid: NDArray[np.bool_], centre: float, unit: float
) -> Noise:
    """For a tiny image, or one full of gaps: white noise, from the steps between neighbours."""
    steps = [
        np.abs(np.diff(pixels))[known[..., 1:] & known[..., :-1]]
        for pixels, known in ((values, valid), (values.swapaxes(1, 2), valid.swapaxes(1, 2)))
    ]
    joined = np.concatenate(steps)
    # The median step of Gaussian noise is 0.954 sigma.
    sigma = unit * float(np.median(joined)) / 0.954 if len(joined) else 0.0
    return _with_line(kind, sigma, centre) if sigma else Noise(0.0)


def _whitened(spectrum: Doubles) -> tuple[float, Doubles]:
    """The variance that a spectrum stands for, and its bands over that, exactly 1 if nearly so."""
    logs = np.log(spectrum)
    mean = logs[_FINE] @ _WEIGHTS
    fine, coarse = np.split(logs - mean, [bands.FINE_BANDS])
    share = excess(math.sqrt(fine**2 @ _WEIGHTS), _NEARLY_WHITE)
    share_coarse = max(share, excess(math.sqrt(np.mean(coarse**2)), 2 * _NEARLY_WHITE))
    kept = np.exp(np.concatenate([share * fine, share_coarse * coarse]))
    level = float(kept[_FINE] @ _WEIGHTS)
    return math.exp(mean) * level, kept / level


def _correlation(reading: Reading) -> Doubles:
    """Between the noise of a square and of its partner, in each band."""
    own, apart = reading.guess
    mean = 1 - (apart[_FINE] @ _WEIGHTS) / (own[_FINE] @ _WEIGHTS)
    return np.clip(1 - apart / own, -0.5, 0.99) * excess(max(mean, 0), _NEARLY_INDEPENDENT)


def _with_spectrum(
    noise: Noise, spectrum: Doubles, planes: Reading | None, axes: tuple[int, ...]
) -> Noise:
    fine, coarse = np.split(spectrum, [bands.FINE_BANDS])
    table = bands.interpolated(fine, bands.FINE)[None] if np.ptp(fine) else np.ones((1, 1, 1))
    if planes and (shared := float(_correlation(planes)[_FINE] @ (fine * _WEIGHTS))) > 0:
        table = table * spectra.of_correlated_line(min(shared, 0.9), bands.CELL)[:, None, None]
    table = (table / table.mean()).transpose(np.argsort(axes))
    z, y, x = table.shape
    is_coarse = not axes[0] and not np.allclose(coarse, 1)
    return replace(
        noise,
        cell=(z, y, x),
        spectrum=_stored(table.ravel()),
        coarse=_stored(coarse) if is_coarse else (),
    )


def _with_colour(noise: Noise, samples: Reading) -> Noise:
    shared = _correlation(samples)
    energy = samples.guess[0][_FINE] * _WEIGHTS
    mean = max(float(shared[_FINE] @ energy / energy.sum()), 0.0)
    return replace(noise, shared=round(mean, 4), apart=_stored(1 - shared) if shared.any() else ())


def _unevenness(reading: Reading, level: float, line: Line) -> tuple[float, float]:
    """The least and the greatest factor by which squares' noise departs from the line."""
    weights = reading.usable * reading.unclipped**8 / (reading.doubt**2 + SCATTER**2)
    kept = weights.sum(axis=1) > 1
    if kept.sum() < 2:
        return 1.0, 1.0
    weights, total = weights[kept], weights[kept].sum(axis=1)
    ratios = (reading.variance * level / line(reading.brightness))[kept]
    means = (weights * ratios).sum(axis=1) / total
    scatter = (weights**2 * (ratios / means[:, None] - 1) ** 2).sum(axis=1) / total**2
    doubt = (weights * reading.doubt[kept]).sum(axis=1) / total
    # What a square's own scatter and the network's doubt can explain is no evidence.
    logs, errors = np.log(means), np.sqrt(scatter + doubt**2 / 4 + 0.2 / total)
    low = min(float(np.quantile(logs + 1.5 * errors, 0.05)), 0)
    high = max(float(np.quantile(logs - 1.5 * errors, 0.95)), 0)
    share = excess(high - low, _NEARLY_EVEN)
    # The lower end is widened, since too low a level does no harm.
    return round(math.exp(1.3 * share * low), 4), round(math.exp(share * high), 4)


def _stored(numbers: Doubles) -> tuple[float, ...]:
    """With few digits, for the sake of whoever reads a model file."""
    return tuple(float(f"{each:.4g}") for each in numbers.tolist())
