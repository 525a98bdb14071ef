"""A matrix product whose bits depend on nothing but its inputs, unlike a threaded BLAS's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.compiler import kernel
from nlm_stream.kernels.simd.vectors import LANES, Index, Memory, Register, fma, loop, traced

# This much of the result stays in registers while its sums are formed.
_ROWS, _COLUMNS = 6, 16


def product(left: NDArray[Any], right: NDArray[Any]) -> Floats:
    """`left @ right` in float32, where `right` is a matrix and `left` has any leading axes."""
    rows = np.ascontiguousarray(left, np.float32).reshape(-1, left.shape[-1])
    width = right.shape[1]
    padded = np.zeros((len(right), -(-width // _COLUMNS) * _COLUMNS), np.float32)
    padded[:, :width] = right
    result = np.empty((len(rows), padded.shape[1]), np.float32)
    _product(rows, padded, result)
    return result[:, :width].reshape(*left.shape[:-1], width)


@traced
def _multiply(
    left: Memory, right: Memory, result: Memory, height: Index, depth: Index, width: Index
) -> None:
    for top in loop(0, height, _ROWS):
        rows = [(top + n).at_most(height - 1) for n in range(_ROWS)]
        for column in loop(0, width, _COLUMNS):
            starts = [column + n for n in range(0, _COLUMNS, LANES)]
            sums = [[Register(0.0) for _ in starts] for _ in rows]
            for k in loop(0, depth):
                theirs = [right[k * width + start] for start in starts]
                for row, totals in zip(rows, sums, strict=True):
                    ours = left.broadcast(row * depth + k)
                    for total, vector in zip(totals, theirs, strict=True):
                        total.set(fma(ours, vector, total.get()))
            for row, totals in zip(rows, sums, strict=True):
                for total, start in zip(totals, starts, strict=True):
                    result[row * width + start] = total.get()


@kernel
def _product(left, right, result):  # type: ignore[no-untyped-def]
    _multiply(left, right, result, len(left), len(right), right.shape[1])
