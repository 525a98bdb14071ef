"""Sorting one list in each vector lane, by a network that is the same for any values.

It is a bitonic sort. Stores are what limits a network, so each step loads a group of 16 values,
takes them through up to four rounds of comparisons in registers, and only then stores them.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.kernels.simd.vectors import LANES, Bits, Index, Memory, loop, when

GROUP = 16
_HALF = GROUP // 2
Network: TypeAlias = list[tuple[int, int]]
"""Pairs of places, in each of which the smaller value is moved to the first."""


def _merge(places: Sequence[int]) -> Network:
    """Batcher's network for two sorted halves."""
    if len(places) == 2:
        return [(places[0], places[1])]
    neighbours = zip(places[1:-1:2], places[2::2], strict=True)
    return [*_merge(places[::2]), *_merge(places[1::2]), *neighbours]


def _sort(places: Sequence[int]) -> Network:
    half = len(places) // 2
    return [*_sort(places[:half]), *_sort(places[half:]), *_merge(places)] if half else []


def _bitonic(places: Sequence[int], length: int) -> Network:
    """Sorts each run of `length` places, if its values rise and fall only once."""
    half = len(places) // 2
    if length == 1:
        return []
    across = list(zip(places[:half], places[half:], strict=True)) if length == len(places) else []
    rest = min(length, half)
    return [*across, *_bitonic(places[:half], rest), *_bitonic(places[half:], rest)]


# The first merges a group's halves, and each other is `_bitonic` with that many rounds.
_NETWORKS = [_merge(range(GROUP)), *(_bitonic(range(GROUP), 2**n) for n in range(1, 5))]


def room_for(count: int) -> int:
    """The length that a list takes up while it is sorted."""
    return max(1 << (count - 1).bit_length(), GROUP)


@functools.lru_cache(8)
def sorting_steps(count: int) -> NDArray[np.int64]:
    """What follows the sorting of each group, as rows of (network, lower, upper, stride).

    A step's group is 8 values from `lower` and 8 from `upper`, each `stride` after the last.
    """
    sizes = (2**n for n in range(GROUP.bit_length(), room_for(count).bit_length()))
    steps = [step for size in sizes for step in _merge_steps(size, count)]
    return np.array(steps, np.int64).reshape(-1, 4)


def _merge_steps(size: int, count: int) -> Iterator[tuple[int, int, int, int]]:
    """Merge the sorted halves of every `size` values. Those past `count` are infinite, and stay."""
    run = size // GROUP
    for start, n in product(range(0, count - size // 2, size), range(run)):
        yield 0, start + n, start + size // 2 + run - 1 - n, run
    # Now every value is in the right run of this length, and each run is bitonic.
    while run > 1:
        stride = max(run // GROUP, 1)
        rounds = (run // stride).bit_length() - 1
        for start, n in product(range(0, count, GROUP * stride), range(stride)):
            yield rounds, start + n, start + n + _HALF * stride, stride
        run = stride


def sort_lanes(
    source: Memory, pitch: int, count: Index, target: Memory, steps: Memory, step_count: Index
) -> None:
    """Traced. Sort `count` vectors, none negative, that lie `pitch` apart, into `target`.

    The source is padded with infinity to whole groups, and the target to `room_for(count)`.
    """
    for first in loop(0, count, GROUP):
        sources = [source + (first + n) * pitch for n in range(GROUP)]
        _apply(_sort(range(GROUP)), sources, [target + (first + n) * LANES for n in range(GROUP)])
    for at in loop(0, 4 * step_count, 4):
        kind, lower, upper, stride = (steps.index(at + n) for n in range(4))
        for number, network in enumerate(_NETWORKS):
            with when(kind.equals(number)):
                halves = target + lower * LANES, target + upper * LANES
                places = [half + n * LANES * stride for half in halves for n in range(_HALF)]
                _apply(network, places, places)


def _apply(network: Network, sources: Sequence[Memory], targets: Sequence[Memory]) -> None:
    # Floats that are not negative sort as their bits do, and integers are compared faster.
    values = [Bits.of(source[0]) for source in sources]
    for a, b in network:
        values[a], values[b] = values[a].at_most(values[b]), values[a].at_least(values[b])
    for target, value in zip(targets, values, strict=True):
        target[0] = value.as_floats()
