"""From pixels to one number for each of a grid of overlapping cells, and back."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.compiler import kernel

Starts: TypeAlias = Sequence[NDArray[np.int64]]
"""Where cells start along z, y and x. There is a cell at each combination."""


def cell_means(values: Floats, starts: Starts, sides: tuple[int, ...]) -> Floats:
    """The mean of each cell of the (z, y, x) `values`, less its NaNs, or NaN if all are."""
    out = np.empty([len(each) for each in starts], np.float32)
    rows = np.empty((2, values.shape[2]), np.float32)
    _cell_means(np.ascontiguousarray(values), tuple(starts), sides, out, *rows)
    return out


@kernel
def _cell_means(values, starts, sides, out, totals, counts):  # type: ignore[no-untyped-def]
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(starts[0])):
        for j in range(len(starts[1])):
            for x in range(len(totals)):
                totals[x] = counts[x] = zero
            for z in range(starts[0][i], starts[0][i] + sides[0]):
                for y in range(starts[1][j], starts[1][j] + sides[1]):
                    for x in range(len(totals)):
                        value = values[z, y, x]
                        totals[x] += value if value == value else zero
                        counts[x] += one if value == value else zero
            for k in range(len(starts[2])):
                total = count = zero
                for x in range(starts[2][k], starts[2][k] + sides[2]):
                    total += totals[np.uint64(x)]
                    count += counts[np.uint64(x)]
                out[i, j, k] = total / count


def spread(numbers: Floats, starts: Starts, windows: Sequence[Floats]) -> Floats:
    """At each pixel, the sum over its cells of their number times their window along each axis."""
    shape = [each[-1] + len(window) for each, window in zip(starts, windows, strict=True)]
    out = np.zeros(shape, np.float32)
    _spread(np.array(numbers, order="C"), tuple(starts), tuple(windows), out, out[0, 0].copy())
    return out


@kernel
def _spread(numbers, starts, windows, out, row):  # type: ignore[no-untyped-def]
    for i in range(len(starts[0])):
        for j in range(len(starts[1])):
            for x in range(len(row)):
                row[x] = 0
            for dx in range(len(windows[2])):
                weight = windows[2][dx]
                for k in range(len(starts[2])):
                    row[np.uint64(starts[2][k] + dx)] += numbers[i, j, k] * weight
            for dz in range(len(windows[0])):
                for dy in range(len(windows[1])):
                    z, y = starts[0][i] + dz, starts[1][j] + dy
                    weight = windows[0][dz] * windows[1][dy]
                    for x in range(len(row)):
                        out[z, y, x] += weight * row[x]


def blend(numbers: Floats, starts: Starts, windows: Sequence[Floats]) -> Floats:
    """At each pixel, the mean of its cells' numbers, weighted by their windows."""
    out = spread(numbers, starts, windows)
    for axis, (along, window) in enumerate(zip(starts, windows, strict=True)):
        places = np.add.outer(along, np.arange(len(window))).ravel()
        totals = np.bincount(places, np.tile(window, len(along))).astype(np.float32)
        if (totals != 1).any():
            out *= np.reciprocal(totals).reshape(-1, *[1] * (2 - axis))
    return out
