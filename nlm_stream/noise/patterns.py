"""Two regular patterns that are neither scene nor noise: a sensor's colour mosaic, and padding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands
from nlm_stream.noise.model import Noise

# Noise and texture give an F statistic near 1, and a mosaic tens to thousands.
_MOSAIC_F = 10
_SQUARES_TESTED = 25


def is_mosaic(squares: Floats, valid: NDArray[np.bool_]) -> bool:
    """Whether the pixels of each 2x2 differ in the same way all over a square."""
    whole = squares[np.flatnonzero(valid.all(axis=(1, 2)))[:_SQUARES_TESTED]]
    if not len(whole):
        return False
    cells = bands.cells_of(whole - whole[:, :1, :1])
    # A tapered window keeps slopes and edges out of the highest frequency.
    even = np.hanning(bands.CELL + 2)[1:-1]
    odd = even * (-1) ** np.arange(bands.CELL)
    waves = [np.outer(y, x).ravel() for y, x in ((odd, odd), (odd, even), (even, odd))]
    heights = kernels.dense.product(cells, np.transpose(waves))
    scatter = heights.var(axis=1) + 1e-9 * np.square(cells).max(axis=(1, 2))[:, None] + 1e-30
    diagonal, *axial = np.median(bands.CELLS * heights.mean(axis=1) ** 2 / scatter, axis=0)
    # Rows alone also alternate where a scanner draws them in both directions.
    return bool(max(diagonal, min(axial)) > _MOSAIC_F)


def padding_value(squares: NDArray[Any], valid: NDArray[np.bool_], noise: Noise) -> float | None:
    """The value of constant cells, if there are some, and they lie far from all that is noisy."""
    corners = squares[:, :: bands.CELL, :: bands.CELL]
    if (
        50 * np.count_nonzero(corners == squares[:, 7 :: bands.CELL, 7 :: bands.CELL])
        < corners.size
    ):
        return None  # the usual case, which is quickly seen
    cells = bands.cells_of(squares)[bands.cells_of(valid).all(axis=-1)]
    constant = cells[(cells == cells[:, :1]).all(axis=1), 0]
    if not noise.sigma or 50 * len(constant) < len(cells) or not len(constant):
        return None
    values, counts = np.unique(constant, return_counts=True)
    value = values[counts.argmax()]
    with np.errstate(over="ignore"):
        others = np.abs(cells[cells != value].astype(float) - float(value))
    # Noise that is merely clipped, or counts that are mostly zero, come close to the value.
    return value.item() if len(others) and np.quantile(others, 0.001) > noise.sigma else None
