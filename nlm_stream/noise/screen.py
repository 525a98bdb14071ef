"""Tells cells of noise from padding, drawings and clipping, by their repeated values."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# In smaller cells, repeats say nothing.
_SMALLEST_CELL = 16


def screen(cells: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which of the (cells, z, y, x) show noise, and which have it cut off at one end.

    None shows noise if hardly any is free of flat areas, as in a drawing.
    """
    size = math.prod(cells.shape[1:])
    ordered = np.sort(cells.reshape(-1, size), axis=1)
    varies = ordered[:, 0] != ordered[:, -1]
    if size < _SMALLEST_CELL or not varies.any():
        return varies, np.zeros_like(varies)
    noisy = ~_flat(cells, ordered)
    return noisy & (10 * noisy.sum() > varies.sum()), _clipped(ordered)


def _flat(cells: NDArray[Any], ordered: NDArray[Any]) -> NDArray[np.bool_]:
    """Low counts repeat a value too, but in scattered pixels, where a flat area is in one piece."""
    run = ordered.shape[1] // 5
    repeats = ordered[:, run:] == ordered[:, :-run]
    flat = ordered[:, 0] == ordered[:, -1]
    tied = np.flatnonzero(repeats.any(axis=1) & ~flat)
    if len(tied):
        repeated = ordered[tied, repeats[tied].argmax(axis=1)]
        cohesion = _cohesion(cells[tied] == repeated[:, None, None, None])
        flat[tied] = (cohesion > 0.4) | (np.median(cohesion) > 0.2)
    return flat


def _cohesion(marks: NDArray[np.bool_]) -> NDArray[np.float64]:
    """How far neighbours' marks are from independent, averaged over the axes: 0 to 1."""
    share = marks.mean(axis=(1, 2, 3))
    axes = [axis for axis in (1, 2, 3) if marks.shape[axis] > 1]
    changes = [np.diff(marks, axis=axis).mean(axis=(1, 2, 3)) for axis in axes]
    return np.abs(1 - np.mean(changes, axis=0) / (2 * share * (1 - share)))


def _clipped(ordered: NDArray[Any]) -> NDArray[np.bool_]:
    """Pixels pile up at the highest value of all, or at a lowest one from which they spread."""
    run = max(ordered.shape[1] // 16, 2)
    clipped = ordered[:, -1 - run] == ordered[:, -1].max()
    piled = np.flatnonzero(ordered[:, 0] == ordered[:, run])
    rows = ordered[piled]
    levels = np.count_nonzero(rows[:, 1:] != rows[:, :-1], axis=1)
    clipped[piled] |= (levels >= 4) & (3 * levels > np.count_nonzero(rows != rows[:, :1], axis=1))
    return clipped
