"""Products and Cholesky solves for small matrices.

Matrices are flat, and padded to whole panels. The padding may hold anything, since no sum runs
over it. A row lies across the lanes, so a group's matrices stay in the first-level cache, and
patches reach them as whole vectors. One group to a lane would need eight times the room, and a
transpose each way.
"""

from typing import NamedTuple

import numpy as np

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.compiler import subroutine
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Integer,
    Memory,
    Register,
    Vector,
    fma,
    loop,
    traced,
)

# A panel is the part of a product that is summed in registers.
PANEL_ROWS = 4
PANEL_COLUMNS = 2 * LANES

# A pivot with less than this share of its diagonal entry left is mostly rounding error.
_LEAST_PIVOT = 2e-6


class Matrix(NamedTuple):
    """The first entry of a matrix, and the steps to its next row and column."""

    start: Memory
    down: Integer
    across: Integer = 1


def multiply_band(
    out: Matrix,
    left: Matrix,
    right: Matrix,
    depth: Index,
    columns: tuple[Integer, Integer],
    *,
    subtract: bool = False,
) -> None:
    """Write the first `PANEL_ROWS` rows of `left @ right` to `out`, or subtract them from it."""
    panel = [(i, j) for i in range(PANEL_ROWS) for j in range(0, PANEL_COLUMNS, LANES)]
    for column in loop(*columns, PANEL_COLUMNS):
        target = out.start + column
        sums = [Register(target[i * out.down + j] if subtract else 0) for i, j in panel]
        for inner in loop(0, depth):
            factors, values = left.start + inner * left.across, right.start + inner * right.down
            for (i, j), total in zip(panel, sums, strict=True):
                factor = factors.broadcast(i * left.down)
                total.set(fma(-factor if subtract else factor, values[column + j], total.get()))
        for (i, j), total in zip(panel, sums, strict=True):
            target[i * out.down + j] = total.get()


@traced
def _eliminate_above(system: Memory, width: Index, top: Index, start: Index) -> None:
    band, factors = Matrix(system + top * width, width), Matrix(system + top, 1, width)
    multiply_band(band, factors, Matrix(system, width), top, (start, width), subtract=True)


@traced
def _eliminate_below(system: Memory, width: Index, top: Index, start: Index, size: Index) -> None:
    end = top + PANEL_ROWS
    band, below = Matrix(system + top * width, width), Matrix(system + end * width, width)
    factors = Matrix(band.start + end, width)
    multiply_band(band, factors, below, size - end, (start, width), subtract=True)


@traced
def _subtract_row(
    system: Memory, target: Index, source: Index, factor: Vector, start: Index, stop: Index
) -> None:
    for j in loop(start, stop, LANES):
        system[target + j] = fma(-factor, system[source + j], system[target + j])


@traced
def _scale_row(system: Memory, row: Index, factor: Vector, start: Index, stop: Index) -> None:
    for j in loop(start, stop, LANES):
        system[row + j] *= factor


@subroutine
def solve(system: Floats, size: int, pitch: int, ridge: float, least: Floats) -> bool:
    """Replace `B` in `[A | B]` by `A⁻¹ B`, unless a pivot fails. Each half is `pitch` wide.

    Only the upper triangle of `A` counts, and its diagonal is first raised by the share `ridge`.
    `least` is room for `PANEL_ROWS` numbers.
    """
    width = 2 * pitch
    for top in range(0, size, PANEL_ROWS):
        start, end = top - top % PANEL_COLUMNS, min(top + PANEL_ROWS, size)
        for i in range(top, end):
            least[i - top] = system[i * width + i] * _LEAST_PIVOT
            system[i * width + i] *= 1 + ridge
        _eliminate_above(system, width, top, start)
        for i in range(top, end):
            row = i * width
            if not system[row + i] > least[i - top]:
                return False
            _scale_row(system, row, np.float32(1) / np.sqrt(system[row + i]), start, width)
            for later in range(i + 1, end):
                _subtract_row(system, later * width, row, system[row + later], start, width)

    for top in range((size - 1) // PANEL_ROWS * PANEL_ROWS, -1, -PANEL_ROWS):
        _eliminate_below(system, width, top, pitch, size)
        for i in range(min(top + PANEL_ROWS, size) - 1, top - 1, -1):
            row = i * width
            _scale_row(system, row, np.float32(1) / system[row + i], pitch, width)
            for earlier in range(top, i):
                factor = system[earlier * width + i]
                _subtract_row(system, earlier * width, row, factor, pitch, width)
    return True
