"""How the noise's variance depends on brightness."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise.spectra import Doubles

_BINS = 6
_SMALLEST_BIN = 16
# Texture only ever adds variance, so a line above a bin is this much worse than one below it.
_OVERSHOOT = 3
# A true slope fits closely, and one that texture feigns does not. So a free line must have this
# many times less error than the simple kind, and that much less again, in mean log variance.
_FIT_RATIO = 1.7
_EVIDENCE = 0.04


@dataclass(frozen=True)
class Line:
    intercept: float
    slope: float
    floor: float

    def __call__(self, brightness: Doubles) -> Doubles:
        return np.maximum(self.intercept + self.slope * brightness, self.floor)


@dataclass(frozen=True)
class Bins:
    """The flattest cells at each of about a dozen levels of brightness."""

    brightness: Doubles
    variance: Doubles
    weight: Doubles
    purity: Doubles
    """1 where the cells look like noise alone. Near 0, their variance is only an upper bound."""

    @classmethod
    def of(cls, means: Doubles, variances: Floats, structure: Floats, pixels: Floats) -> Self:
        """From each cell's mean, two independent measures of its energy, and its centred pixels."""
        order = np.argsort(means)
        # Half the bins follow the number of cells, and half the range, where bright ones are few.
        place = np.arange(len(means)) / len(means)
        place += (means[order] - means.min()) / (np.ptp(means) or 1)
        groups = np.split(order, np.flatnonzero(np.diff(np.floor(_BINS * place))) + 1)
        rows = []
        for group in [each for each in groups if len(each) >= _SMALLEST_BIN] or [order]:
            flattest = group[np.argsort(structure[group])[: max(len(group) // 10, 8)]]
            squares = np.square(pixels[:, flattest], dtype=np.float64) + 1e-30
            kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
            measures = (
                each[flattest].mean(dtype=np.float64) for each in (means, variances, structure)
            )
            rows.append((*measures, kurtosis, np.sqrt(len(group))))
        brightness, variance, texture, kurtosis, weight = np.array(rows).T
        # Edges add more to one measure than to the other, and beads leave a few pixels far out.
        edges = texture / variance / max(np.median(texture / variance), 1)
        excess = np.maximum(edges, kurtosis / np.median(kurtosis) / 1.5)
        return cls(brightness, variance, weight / weight.sum(), np.maximum(excess, 1) ** -2)


def fit_line(kind: str, bins: Bins, zero: float) -> Line:
    """The line for a kind of noise, where `zero` is the brightness of no signal."""
    if kind == "poisson":
        return _poisson_line(bins, zero)
    if kind == "rician":
        return _rician_line(bins, zero)
    return _level_line(bins) if kind == "gaussian" else _free_line(bins)


def _level_line(bins: Bins) -> Line:
    """The best constant variance."""
    return _best(bins, bins.variance, np.zeros_like(bins.variance))[1]


def _free_line(bins: Bins) -> Line:
    """A line with a slope if the bins call for one."""
    level = _best(bins, bins.variance, np.zeros_like(bins.variance))
    return _simplest(level, _best(bins, *_through_pairs(bins)))


def _poisson_line(bins: Bins, zero: float) -> Line:
    """A rising line, which starts at the brightness `zero` unless the bins show a pedestal."""
    lit = bins.brightness > zero
    gains = bins.variance[lit] / (bins.brightness[lit] - zero)
    intercepts, slopes = _through_pairs(bins)
    simple = _best(bins, -gains * zero, gains)
    free = _best(bins, intercepts[slopes > 0], slopes[slopes > 0])
    return _simplest(simple, free) if lit.all() else _free_line(bins)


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
    # The bias at low signals is so sensitive to sigma that the lower envelope is too low.
    near = found < 1.4 * _level_line(replace(bins, variance=found)).intercept
    level = float(np.average(found[near], weights=bins.weight[near] ** 2))
    return Line(level, 0.0, level)


def _through_pairs(bins: Bins) -> tuple[Doubles, Doubles]:
    i, j = np.nonzero(bins.brightness[:, None] < bins.brightness)
    slopes = (bins.variance[j] - bins.variance[i]) / (bins.brightness[j] - bins.brightness[i])
    return bins.variance[i] - slopes * bins.brightness[i], slopes


def _best(bins: Bins, intercepts: Doubles, slopes: Doubles) -> tuple[float, Line]:
    floor = float(bins.variance.min())
    if not len(slopes):
        return np.inf, Line(floor, 0.0, floor)
    lines = intercepts[:, None] + slopes[:, None] * bins.brightness
    errors = np.log(np.maximum(lines, floor / 2) / bins.variance)
    costs = (np.maximum(_OVERSHOOT * errors, -bins.purity * errors) * bins.weight).sum(axis=1)
    best = costs.argmin()
    return costs[best], Line(float(intercepts[best]), float(slopes[best]), floor)


def _simplest(simple: tuple[float, Line], free: tuple[float, Line]) -> Line:
    return free[1] if _FIT_RATIO * free[0] < simple[0] - _EVIDENCE else simple[1]
