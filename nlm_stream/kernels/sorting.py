"""Sorting one list to a vector lane, by a network that is the same for any values."""

import functools

import numpy as np
from numpy.typing import NDArray

from nlm_stream.kernels.vectors import Index, Memory, Rows, loop, maximum, minimum


@functools.lru_cache(8)
def network(count: int) -> NDArray[np.int64]:
    """The pairs that Batcher's merge exchange puts in order, to sort `count` values."""
    pairs = []
    index = np.arange(count)
    top = 1 << (count - 1).bit_length() - 1
    block = top
    while block:
        span, gap, side = top, block, 0
        while True:
            lower = index[(index & block == side) & (index + gap < count)]
            pairs.append(np.stack([lower, lower + gap], axis=1))
            if span == block:
                break
            span, gap, side = span // 2, span - block, block
        block //= 2
    return np.concatenate(pairs)


def sort_lanes(values: Rows, pairs: Memory, length: Index) -> None:
    """Sort in place. `pairs` is a flat `network` of `length` numbers, scaled to positions."""
    for at in loop(0, length, 2):
        lower, upper = pairs.index(at), pairs.index(at + 1)
        a, b = values[lower], values[upper]
        values[lower], values[upper] = minimum(a, b), maximum(a, b)
