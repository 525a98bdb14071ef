"""Sorting one list to a vector lane, by a network that is the same for any values.

Stores are the limit, so the network's first rounds, which sort every `stride`-th value, are done in
registers, on the way from the unsorted list to the sorted one.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.simd.vectors import Index, Rows, loop, maximum, minimum

_IN_REGISTERS = 8


def network(count: int, below: int | None = None) -> NDArray[np.int64]:
    """The pairs that Batcher's merge exchange puts in order, to sort `count` values.

    With `below`, every `below`-th value must be in order already.
    """
    pairs = [np.empty((0, 2), np.int64)]
    index = np.arange(count)
    top = 1 << (count - 1).bit_length() - 1
    block = top if below is None else below // 2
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


@functools.lru_cache(8)
def sorting_plan(count: int, step: int) -> tuple[int, int, NDArray[np.int64], Floats]:
    """What `sort_lanes` needs for lists whose values are `step` apart.

    The sorted list needs room for as many values as the last entry has.
    """
    stride = max((1 << (count - 1).bit_length()) // _IN_REGISTERS, 1)
    pairs = network(count, below=stride) * step
    padding = np.where(np.arange(stride * _IN_REGISTERS) < count, 0, np.inf).astype(np.float32)
    return stride, pairs.size, pairs, padding


def sort_lanes(source: Rows, target: Rows, count: Index, step: int, plan: Sequence[Any]) -> None:
    """Sort `count` values, none negative, into `target`."""
    stride, length, pairs, padding = plan
    for first in loop(0, stride):
        places = [first + n * stride for n in range(_IN_REGISTERS)]
        few = [maximum(source[p.at_most(count - 1) * step], padding.broadcast(p)) for p in places]
        for a, b in network(_IN_REGISTERS):
            few[a], few[b] = minimum(few[a], few[b]), maximum(few[a], few[b])
        for place, value in zip(places, few, strict=True):
            target[place * step] = value
    for at in loop(0, length, 2):
        lower, upper = pairs.index(at), pairs.index(at + 1)
        pair = target[lower], target[upper]
        target[lower], target[upper] = minimum(*pair), maximum(*pair)
