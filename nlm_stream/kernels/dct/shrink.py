"""Shrinks the DCT coefficients of overlapping cells, and averages the cells.

The transform goes axis by axis, so cells share most of it: all in a slab share the part along z,
and all in a row the part along y. Both have a lane for each x. The row is then transposed, which
gives the part along x a lane for each frequency along z and y, and lets a cell start anywhere.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.dct.overlap import Starts, spread
from nlm_stream.kernels.dct.transform import dct, filled, inverse_dct, scales
from nlm_stream.kernels.simd.lanes import lane_sum, transposed
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Memory,
    Register,
    Vector,
    aligned_empty,
    aligned_zeros,
    fma,
    is_nan,
    loop,
    traced,
    where,
)

# Keeps a gain from being 0 / 0, and squares from being denormal.
_TINY = 1e-12


class Shrunk(NamedTuple):
    change: Floats
    """What to add to the values."""
    kept: Floats
    """How much noise each cell keeps, which for white noise is its number of coefficients."""


def shrink(
    values: Floats,
    pilot: Floats | None,
    starts: Starts,
    power: NDArray[np.float64],
    levels: Floats | float = 1.0,
    *,
    threshold: NDArray[np.float64] | float = 1.0,
    emphasis: NDArray[np.float64] | float = 1.0,
    has_invalid: bool = False,
) -> Shrunk:
    """Shrink the (z, y, x) `values`, which the cells must cover.

    A cell has the shape of `power`, and its coefficients have the noise `power * level`. With `Q`
    as `threshold` times that, each but the mean is multiplied by `emphasis` and by a gain: Wiener's
    `p² / (p² + Q)`, where `p` is the pilot's coefficient, or without a pilot the smooth threshold
    `c⁴ / (c⁴ + Q²)`. A cell counts by a Kaiser window over the noise that it keeps. A NaN enters
    as the mean of its line.
    """
    shape = values.shape
    inputs = [values] if pilot is None else [values, pilot]
    counts = [len(each) for each in starts]
    levels = np.broadcast_to(np.float32(levels), counts)
    tables = np.stack(np.broadcast_arrays(power * threshold, power, emphasis))
    if shape[0] == 1:  # With y in the place of z, a slab is a few rows and stays in the cache.
        inputs = [each.swapaxes(0, 1) for each in inputs]
        power, tables, levels = power.swapaxes(0, 1), tables.swapaxes(1, 2), levels.swapaxes(0, 1)
        starts = starts[1], starts[0], starts[2]

    depth, height, width = inputs[0].shape
    lanes = _whole_vectors(power.shape[0] * power.shape[1])
    # Rows an odd number of cache lines apart do not evict each other.
    pitch = 16 * (-(-width // 16) | 1)
    padded = aligned_empty(len(inputs) + 1, depth, height, pitch)
    padded[0] = padded[..., width:] = 0
    for target, each in zip(padded[1:], inputs, strict=True):
        target[..., :width] = each
    weights = np.empty((*levels.shape, LANES), np.float32)
    _shrink(power.shape, pilot is not None, has_invalid)(
        padded,
        tuple(starts),
        _tables(tables, lanes),
        np.array(levels, order="C"),
        weights,
        aligned_zeros(len(padded), power.shape[0], height, pitch),
        aligned_zeros(len(padded), lanes, pitch),
        aligned_zeros(len(padded), pitch, lanes),
        aligned_zeros(power.shape[2], lanes),
    )
    total = spread(weights[..., 0], starts, [_window(n) for n in power.shape])
    change = np.divide(padded[0, ..., :width], total, out=total).reshape(shape)
    return Shrunk(change, np.reciprocal(weights[..., 0]).reshape(counts))


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


@cache
def _window(side: int) -> Floats:
    return np.kaiser(side, 2.0).astype(np.float32)


def _tables(numbers: NDArray[Any], lanes: int) -> Floats:
    """Four numbers for each coefficient, laid out as (vector, x, number, lane)."""
    threshold, power, emphasis = numbers
    z, y, x = np.ix_(*map(scales, power.shape))
    scale = (z * y * x) ** 2
    threshold = threshold / scale
    threshold[0, 0, 0] = 0
    tables = np.stack([threshold, power, emphasis * scale, scale]).reshape(4, -1, power.shape[2])
    tables = np.pad(tables, ((0, 0), (0, lanes - tables.shape[1]), (0, 0)))
    ordered = tables.reshape(4, -1, LANES, power.shape[2]).transpose(1, 3, 0, 2)
    return np.array(ordered, np.float32, order="C")


def _forward(side: int, has_invalid: bool) -> Kernel:
    @traced
    def forward(source: Memory, step: Index, target: Memory, pitch: Index, count: Index) -> None:
        for i in loop(0, count, LANES):
            pixels = [source[i + k * step] for k in range(side)]
            for k, each in enumerate(dct(filled(pixels) if has_invalid else pixels)):
                target[i + k * pitch] = each

    return forward


def _backward(side: int) -> Kernel:
    window = _window(side)

    @traced
    def backward(source: Memory, pitch: Index, target: Memory, step: Index, count: Index) -> None:
        for i in loop(0, count, LANES):
            for k, each in enumerate(inverse_dct([source[i + k * pitch] for k in range(side)])):
                target[i + k * step] = fma(each, window[k], target[i + k * step])

    return backward


@traced
def _transpose(source: Memory, target: Memory, height: Index, width: Index) -> None:
    for y in loop(0, height, LANES):
        for x in loop(0, width, LANES):
            rows = [source[(y + k) * width + x] for k in range(LANES)]
            for k, column in enumerate(transposed(rows)):
                target[(x + k) * height + y] = column


def _row_of_cells(sides: Triple, piloted: bool, has_invalid: bool) -> Kernel:
    side, lanes = sides[2], _whole_vectors(sides[0] * sides[1])
    window = _window(side)

    def coefficients(at: Memory) -> list[Vector]:
        pixels = [at[i * lanes] for i in range(side)]
        if has_invalid:
            pixels = [where(is_nan(each), 0.0, each) for each in filled(pixels)]
        return dct(pixels)

    def one_vector(at: Memory, size: Index, table: Memory, level: Vector, out: Memory) -> Vector:
        """Write the change to one vector of a cell, and return the noise that it keeps."""
        gains = []
        pilot = coefficients(at + size if piloted else at)
        for k, each in enumerate(pilot):
            signal, noise = fma(each, each, _TINY), table[4 * k * LANES] * level
            if piloted:
                gains.append(signal / (signal + noise))
            else:
                ratio = noise / signal
                gains.append(1 / fma(ratio, ratio, 1))
        changes, kept = [], Vector.of(0.0)
        for k, each in enumerate(coefficients(at) if piloted else pilot):
            power, emphasis, scale = (table[(4 * k + n) * LANES] for n in (1, 2, 3))
            kept = fma(gains[k] * power, gains[k], kept)
            changes.append(each * fma(gains[k], emphasis, -scale))
        for i, each in enumerate(inverse_dct(changes)):
            out[i * lanes] = each * window[i]
        return kept

    @traced
    def row_of_cells(
        columns: Memory,
        size: Index,
        starts: Memory,
        count: Index,
        tables: Memory,
        levels: Memory,
        weights: Memory,
        cell: Memory,
    ) -> None:
        for n in loop(0, count):
            total, level, kept = columns + starts.index(n) * lanes, levels.broadcast(n), Register(0)
            for j in loop(0, lanes, LANES):
                table = tables + j * (4 * side)
                kept.set(kept.get() + one_vector(total + size + j, size, table, level, cell + j))
            weights[n * LANES] = weight = 1 / lane_sum(kept.get())
            for j in loop(0, side * lanes, LANES):
                total[j] = fma(cell[j], weight, total[j])

    return row_of_cells


@specialised
def _shrink(sides: Triple, piloted: bool, has_invalid: bool) -> Kernel:
    side_z, side_y, _ = sides
    along_z, along_y = _forward(side_z, has_invalid), _forward(side_y, has_invalid)
    back_z, back_y = _backward(side_z), _backward(side_y)
    row_of_cells = _row_of_cells(sides, piloted, has_invalid)

    def run(image, starts, tables, levels, weights, slab, row, columns, cell):  # type: ignore[no-untyped-def]
        # Along the first axis, each working array has the change and then the inputs.
        lanes, pitch = row.shape[1:]
        plane = image.shape[2] * pitch
        for i, z in enumerate(starts[0]):
            for n in range(1, len(image)):
                along_z(image[n, z], plane, slab[n], plane, plane)
            _clear(slab, side_z * plane)
            for j, y in enumerate(starts[1]):
                for n in range(1, len(image)):
                    for k in range(side_z):
                        along_y(slab[n, k, y], pitch, row[n, k * side_y], pitch, pitch)
                    _transpose(row[n], columns[n], lanes, pitch)
                size, count = lanes * pitch, len(starts[2])
                _clear(columns, size)
                row_of_cells(
                    columns, size, starts[2], count, tables, levels[i, j], weights[i, j], cell
                )
                _transpose(columns, row, pitch, lanes)
                for k in range(side_z):
                    back_y(row[0, k * side_y], pitch, slab[0, k, y], pitch, pitch)
            back_z(slab, plane, image[0, z], plane, plane)

    return run


@traced
def _clear(target: Memory, count: Index) -> None:
    for i in loop(0, count, LANES):
        target[i] = 0.0
