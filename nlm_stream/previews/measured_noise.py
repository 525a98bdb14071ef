"""The noise that a plane shows, beside what the fitted model expects of it.

This shares no code with the first pass, so that a fault there shows as a gap between the two.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import dctn

from nlm_stream.geometry.blocks import Triple
from nlm_stream.noise.model import Noise

Numbers: TypeAlias = NDArray[np.float64]

CELL = 8
_MOST_CELLS_A_SIDE = 96
_FEWEST_CELLS = 16
_MOST_GROUPS = 14
# Each DCT coefficient's frequency, in steps of 1/16 cycle a pixel.
_RING = np.rint(np.hypot(*np.indices((CELL, CELL)))).ravel()
# The image's own structure is mostly in the coarser rings.
_FIRST_PLOTTED_RING, _FIRST_FINE_RING = 3, 6


class Curves(NamedTuple):
    """Two standard deviations at each `x`, in the image's units."""

    x: Numbers
    measured: Numbers
    expected: Numbers


@dataclass(frozen=True)
class MeasuredNoise:
    by_brightness: Curves
    by_frequency: Curves
    """In cycles a pixel, from coarse grain to fine."""


def measure_noise(plane: Numbers, noise: Noise, cell: Triple) -> MeasuredNoise | None:
    """None if too little is valid. `cell` has `CELL` along the plane's two axes, and else 1."""
    cells = _cells(plane)
    if len(cells) < _FEWEST_CELLS:
        return None
    brightness = cells.mean((1, 2))
    # Squares of the image's own values could overflow.
    unit = np.ptp(cells)
    cells_in_units = (cells - brightness[:, None, None]) / unit
    measured = dctn(cells_in_units, axes=(1, 2), norm="ortho").reshape(len(cells), -1) ** 2
    levels = _expected_level(cells, cells_in_units, noise)
    power = noise.power(cell).ravel()

    count = min(len(cells) // _FEWEST_CELLS, _MOST_GROUPS)
    groups = np.array_split(np.argsort(brightness), count)
    flat = [group[_flattest(measured[group], _FIRST_FINE_RING, 1 / 2)] for group in groups]
    is_fine = _RING >= _FIRST_FINE_RING
    fine = measured[:, is_fine].mean(1) / power[is_fine].mean()
    by_brightness = Curves(
        np.array([np.median(brightness[group]) for group in flat]),
        unit * np.sqrt([np.median(fine[group]) for group in flat]),
        unit * np.sqrt([np.median(levels[group]) for group in flat]),
    )
    chosen = _flattest(measured, _FIRST_PLOTTED_RING, 1 / 4)
    rings = np.arange(_FIRST_PLOTTED_RING, CELL + 1)
    by_frequency = Curves(
        rings / (2 * CELL),
        unit * np.sqrt([measured[chosen][:, ring == _RING].mean() for ring in rings]),
        unit * np.sqrt([levels[chosen].mean() * power[ring == _RING].mean() for ring in rings]),
    )
    return MeasuredNoise(by_brightness, by_frequency)


def _cells(plane: Numbers) -> Numbers:
    """Overlapping cells, without those that have an invalid pixel or are constant."""
    if min(plane.shape) < CELL:
        return np.empty((0, CELL, CELL))
    down, across = (max(side // _MOST_CELLS_A_SIDE, CELL // 4) for side in plane.shape)
    cells = sliding_window_view(plane, (CELL, CELL))[::down, ::across].reshape(-1, CELL, CELL)
    return cells[np.ptp(cells, (1, 2)) > 0]


def _expected_level(cells: Numbers, cells_in_units: Numbers, noise: Noise) -> Numbers:
    """The model's variance for each cell, on the scale of `cells_in_units`."""
    if not noise.sigma:
        return np.zeros(len(cells))
    normalised = np.empty(cells.shape, np.float32)
    noise.normalise(cells, normalised)
    # Normalising need not be linear, so each cell's own ratio of spreads converts back.
    spread = np.maximum(normalised.var((1, 2), dtype=np.float64), np.finfo(np.float32).tiny)
    return noise.variance(normalised.mean((1, 2))) * cells_in_units.var((1, 2)) / spread


def _flattest(measured: Numbers, first_ring: int, share: float) -> NDArray[np.intp]:
    """The cells with least structure below `first_ring`, which leaves the other rings unbiased."""
    structure = measured[:, first_ring > _RING].sum(1)
    return np.argsort(structure)[: round(share * len(measured))]
