"""How the noise's variance depends on brightness, from the network's verdict on each cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nlm_stream.noise.spectra import Doubles

_BINS = 8
# In the logarithm of a variance: how much it scatters among cells with the same noise, and how far
# a bin may miss a line that is right for all practical purposes.
_SCATTER = 0.3
_TOLERANCE = 0.04
# A slope of this many standard errors is taken for none, and one of twice as many for 3/4 of it.
_SLOPE_ERRORS = 2.5


@dataclass(frozen=True)
class Line:
    intercept: float
    slope: float
    floor: float

    def __call__(self, brightness: Doubles) -> Doubles:
        return np.maximum(self.intercept + self.slope * brightness, self.floor)


@dataclass(frozen=True)
class Bins:
    """The noise at each of about a dozen levels of brightness."""

    brightness: Doubles
    variance: Doubles
    error: Doubles
    """Of the variance's logarithm."""

    @classmethod
    def of(cls, brightness: Doubles, variance: Doubles, doubt: Doubles) -> Self:
        order = np.argsort(brightness, kind="stable")
        brightness, variance, doubt = brightness[order], variance[order], doubt[order]
        # Half the bins follow the number of cells, and half the range, where bright ones are few.
        place = np.searchsorted(brightness, brightness) / len(brightness)
        place += (brightness - brightness[0]) / (np.ptp(brightness) or 1)
        index = np.unique(np.floor(_BINS * place), return_inverse=True)[1]
        weights = trust(doubt)
        total = np.bincount(index, weights)
        means = (np.bincount(index, weights * v) / total for v in (brightness, variance, doubt))
        brightness, variance, doubt = means
        # The network errs alike on like cells, so their number does not reduce its doubt.
        return cls(brightness, variance, np.sqrt(1 / total + doubt**2 / 4 + _TOLERANCE**2))


def trust(doubt: Doubles) -> Doubles:
    """How much a cell's variance counts."""
    return 1 / (doubt**2 + _SCATTER**2)


def excess(value: float, threshold: float) -> float:
    """A factor that is 0 while `value` is within `threshold`, and rises smoothly to 1 beyond."""
    return 1 - (threshold / value) ** 2 if abs(value) > threshold else 0.0


def fit_line(kind: str, bins: Bins, zero: float) -> Line:
    """The line for a kind of noise, where `zero` is the brightness of no signal."""
    if kind == "rician":
        return _rician_line(bins, zero)
    level = _level(bins)
    if kind == "gaussian":
        return level
    free, significance = _regression(bins, level)
    simple = level
    if kind == "poisson" and (bins.brightness > zero).all():
        gain = _level(replace(bins, variance=bins.variance / (bins.brightness - zero))).intercept
        simple = Line(-gain * zero, gain, free.floor)
        significance = max(significance, 0) and significance * (1 - gain / free.slope)
    share = excess(significance, _SLOPE_ERRORS)
    if not share:
        return simple
    intercept = simple.intercept + share * (free.intercept - simple.intercept)
    return Line(intercept, simple.slope + share * (free.slope - simple.slope), free.floor)


def _weights(bins: Bins, fitted: Doubles | float) -> Doubles:
    """A bin counts by its error, and less where it lies far off, above all if it lies above."""
    miss = np.log(bins.variance / fitted)
    return 1 / (bins.error**2 + np.where(miss > 0, 0.5, 0.1) * miss**2)


def _level(bins: Bins) -> Line:
    """The best constant variance."""
    logs, weights = np.log(bins.variance), bins.error**-2
    for _ in range(4):
        level = float(np.exp((logs * weights).sum() / weights.sum()))
        weights = _weights(bins, level)
    return Line(level, 0.0, level)


def _regression(bins: Bins, level: Line) -> tuple[Line, float]:
    """The best line, and its slope in standard errors."""
    x, y, floor = bins.brightness, bins.variance, float(bins.variance.min())
    i, j = np.nonzero(x[:, None] < x)
    if not len(i):
        return level, 0.0
    # It starts from the best line through two bins, so that a few doubtful ones cannot mislead it.
    lines = np.maximum(
        y[i, None] + ((y[j] - y[i]) / (x[j] - x[i]))[:, None] * (x - x[i, None]), floor
    )
    fitted = lines[(np.abs(np.log(y / lines)) / bins.error**2).sum(axis=1).argmin()]
    for _ in range(3):
        weights = _weights(bins, fitted) / np.maximum(y, fitted) / fitted
        centre, height = ((weights * each).sum() / weights.sum() for each in (x, y))
        spread = float((weights * (x - centre) ** 2).sum())
        slope = float((weights * (x - centre) * (y - height)).sum()) / spread
        line = Line(float(height - slope * centre), slope, floor)
        fitted = line(x)
    return line, line.slope * spread**0.5


def _rician_line(bins: Bins, zero: float) -> Line:
    """The variance in each part of the complex image whose magnitudes the bins hold."""
    # The mean and the variance of a magnitude under unit noise, by quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    signal = np.geomspace(1.5, 30, 40)
    magnitudes = np.hypot(signal[:, None, None] + nodes[:, None], nodes)
    mean = np.einsum("sij,i,j->s", magnitudes, weights, weights) / (2 * np.pi)
    variance = signal**2 + 2 - mean**2
    ratios, brightness = mean / np.sqrt(variance), bins.brightness - zero
    seen = brightness / np.sqrt(bins.variance)
    found = bins.variance / np.interp(seen, ratios, variance)
    # Weaker signals cannot be told from the background, whose mean square is twice the variance.
    weak = seen < ratios[0]
    found[weak] = (brightness**2 + bins.variance)[weak] / 2
    return _level(replace(bins, variance=found))
