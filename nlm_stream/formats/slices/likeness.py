"""Whether neighbouring files show the same thing, as the slices of a volume do.

Each file is reduced to its structures of medium size. Finer ones are noise or change from slice to
slice, and coarser ones, such as vignetting, are shared by all that one instrument takes.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.raster import Raster

_PAIRS = 7
_SIDE = 1024
"""Of the central square that is looked at."""
_MOST_DECODED = 1 << 24
_BINS = 24
_LEAST_BIN = 2
_LEAST_STRUCTURE = 0.5
"""The share of a file's reduced variance that must be more than noise, for it to be judged."""
_CHANCE = (-0.3, 0.2)
"""The likeness of unrelated images lies between these. Thick slices of a head may go below."""


def are_unrelated(paths: Sequence[str], open_slice: Callable[[str], Raster]) -> bool:
    """Whether most neighbours among some files in even steps have clear structures that differ."""
    first = open_slice(paths[0])
    if len(paths) < 2 or prod(first.pixels.chunks) > _MOST_DECODED:
        return False
    starts = np.unique(np.linspace(0, len(paths) - 2, _PAIRS).round().astype(int)).tolist()
    # From the middle outward, since a volume's ends are often empty.
    starts.sort(key=lambda start: abs(2 * start + 2 - len(paths)))
    unlike = alike = 0
    for start in starts:
        one, other = (_structure(open_slice(path)) for path in paths[start : start + 2])
        if one is not None and other is not None and _CHANCE[0] < np.vdot(one, other) < _CHANCE[1]:
            unlike += 1
        else:
            alike += 1
        if 2 * alike > len(starts):
            break
    return unlike > alike


def _structure(raster: Raster) -> NDArray[np.float64] | None:
    """Bins less their surroundings, scaled so that two of the same scene have a product of 1."""
    plane = _centre(raster)
    sides = [max(_LEAST_BIN, length // _BINS) // 2 * 2 for length in plane.shape]
    rows, columns = (length // side for length, side in zip(plane.shape, sides, strict=True))
    if min(rows, columns) < _BINS // 2:
        return None
    quarters = plane[: rows * sides[0], : columns * sides[1]].reshape(
        rows, 2, sides[0] // 2, columns, 2, sides[1] // 2
    )
    quarters = quarters.mean(axis=(2, 5), dtype=np.float64)
    # Two halves of each bin show the same structure under different noise.
    one = _less_surroundings(quarters[:, 0, :, 0] + quarters[:, 1, :, 1])
    other = _less_surroundings(quarters[:, 0, :, 1] + quarters[:, 1, :, 0])
    both, shared = (one + other) / 2, np.vdot(one, other)
    if not 0 < _LEAST_STRUCTURE * np.vdot(both, both) < shared:
        return None
    return both / np.sqrt(shared)


def _centre(raster: Raster) -> NDArray[Any]:
    """The first colour of the middle of a plane, without outliers and missing values."""
    lengths = list(zip(raster.axes, raster.pixels.shape, strict=True))
    spans = [(max(0, (n - _SIDE) // 2), min(n, _SIDE)) if a in "yx" else (0, 1) for a, n in lengths]
    values = raster.pixels[tuple(slice(start, start + length) for start, length in spans)]
    values = values.reshape([min(n, _SIDE) for axis, n in lengths if axis in "yx"])
    present = np.isfinite(values) & (values != raster.nodata)
    sample = values[present][:: max(1, values.size >> 16)].real.astype(np.float64)
    low, middle, high = np.percentile(sample, (0.1, 50, 99.9)) if sample.size else (0, 0, 0)
    scaled = (np.clip(values.real, low, high) - middle) / ((high - low) or 1)
    return np.where(present, scaled, 0)


def _less_surroundings(bins: NDArray[np.float64]) -> NDArray[np.float64]:
    around = np.lib.stride_tricks.sliding_window_view(bins, (5, 5)).mean(axis=(2, 3))
    return bins[2:-2, 2:-2] - around
