"""Finds the patches in a search window that are nearest to a reference patch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.bayes.offsets import BATCH, Box, box_in
from nlm_stream.kernels.compiler import subroutine
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Memory,
    Register,
    Vector,
    fma,
    is_nan,
    loop,
    traced,
    where,
)

_NOISE_DISTANCE = 2.0
_INFINITY_BITS = 0x7F800000


class Search(NamedTuple):
    """What is compared with what, and room for the outcome."""

    has_invalid: bool
    patch: Box
    """It spans all samples."""
    window: Box
    """The corners of the candidates."""
    wanted: int
    distances: Floats
    group: NDArray[np.int64]


def make_search(
    image: Floats, has_invalid: bool, side: Triple, window: Triple, wanted: int
) -> Search:
    patch, candidates = box_in(image, (len(image), *side)), box_in(image, window)
    distances = np.zeros(candidates.size + LANES, np.float32)
    group = np.zeros(wanted, np.int64)
    return Search(bool(has_invalid), patch, candidates, wanted, distances, group)


def _measurer(with_gaps: bool) -> Callable[..., None]:
    """Sums of squared differences, one candidate to a lane.

    A gap, where either patch is invalid, counts as pure noise, and the sum is divided by the share
    of pixels compared: else a patch of gaps would be nearer than any in a texture. Where there is
    no gap, both forms give the same bits.
    """
    batch = BATCH // 2 if with_gaps else BATCH

    @traced
    def measure(
        image: Memory, own: Index, corner: Index, boxes: Any, size: Vector, distances: Memory
    ) -> None:
        patch, window = (Box(*box) for box in boxes)
        for first in loop(0, window.runs, batch):
            candidates = [image + corner + window.starts.index(first + i) for i in range(batch)]
            sums, gaps = ([Register(0) for _ in candidates] for _ in range(2))
            for pixel in loop(0, patch.size):
                offset = patch.offsets.index(pixel)
                value = image.broadcast(own + offset)
                for candidate, total, missing in zip(candidates, sums, gaps, strict=True):
                    difference = candidate[offset] - value
                    if with_gaps:
                        missing.set(missing.get() + where(is_nan(difference), 1, 0))
                        difference = where(is_nan(difference), 0, difference)
                    total.set(fma(difference, difference, total.get()))
            for i, (total, missing) in enumerate(zip(sums, gaps, strict=True)):
                distance = total.get()
                if with_gaps:
                    distance = fma(missing.get(), _NOISE_DISTANCE, distance)
                    distance *= size / (size - missing.get())
                distances[window.slots.index(first + i)] = distance

    return measure


_measure, _measure_with_gaps = _measurer(False), _measurer(True)


@subroutine
def _cutoff(bits: NDArray[np.int32], size: int, wanted: int) -> tuple[int, int]:
    """A bound below which lie at most `wanted` finite distances, and how many may equal it.

    Positive floats sort as their bits do, so this bisects on those. Counting is vectorised, and
    has no branch to mispredict as a heap or quickselect has.
    """
    low, high, below_low = 0, _INFINITY_BITS + 1, 1
    while high - low > 1 and below_low < wanted:
        middle = np.int32((low + high) // 2)
        below = np.int32(0)
        for i in range(size):
            below = np.int32(below + (bits[i] < middle))
        if below <= wanted:
            low, below_low = int(middle), int(below)
        else:
            high = int(middle)
    return low, wanted - below_low if low < _INFINITY_BITS else 0


@subroutine
def find_group(image: Floats, search: Search, corner: int, own: int) -> int:
    """Write the corners of the nearest patches to `search.group`, in raster order, and count them.

    The reference is candidate number `own` of the window at `corner`. It is always among them,
    unless it has no valid pixel: then there are none. Of equal candidates the first ones win.
    """
    has_invalid, patch, window, wanted, distances, group = search
    reference = corner + window.offsets[own]
    if has_invalid:
        _measure_with_gaps(image, reference, corner, (patch, window), float(patch.size), distances)
    else:
        _measure(image, reference, corner, (patch, window), float(patch.size), distances)
    bits = distances.view(np.int32)
    if bits[own] == _INFINITY_BITS:
        return 0
    bits[own] = -1
    bound, ties = _cutoff(bits, window.size, wanted)
    count = 0
    for i in range(window.size):
        group[np.uint64(count)] = corner + window.offsets[i]
        count += bits[i] < bound
        if bits[i] == bound and ties:
            count, ties = count + 1, ties - 1
        if count == wanted:
            break
    return count
