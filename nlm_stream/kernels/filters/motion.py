"""Finding where each cell of one frame has moved to in another, and fetching it from there."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.compiler import kernel
from nlm_stream.kernels.simd.lanes import lane_sum
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Memory,
    Register,
    aligned_empty,
    fma,
    loop,
    traced,
)

WIDTH = 32
"""Of a cell."""


def followed(
    ours: Floats,
    theirs: Floats,
    values: Floats,
    sides: Triple,
    search: Triple,
    margin: float,
    noise: float,
) -> Floats:
    """`values` with each cell taken from where `theirs` is most like `ours`.

    All are (samples, z, y, x) with a halo of `search`, which the result lacks, around whole cells.
    `ours` and `theirs` have one sample and no NaN, and are smooth, so that every other row will do.
    A cell stays in place unless moving cuts its squared error by the share `margin`. It is not
    even tried where that would take less than `noise`, the squared error of one pixel.
    """
    shape = [n - 2 * r for n, r in zip(values.shape[1:], search, strict=True)]
    result = np.empty((len(values), *shape), np.float32)
    arrays = (np.ascontiguousarray(each) for each in (ours[0], theirs[0], values))
    floor = noise * -(-sides[0] // 2) * (sides[1] // 2) * WIDTH
    _follow(
        *arrays, _offsets(search), sides, search, 1 - margin, floor, result, aligned_empty(LANES)
    )
    return result


@cache
def _offsets(search: Triple) -> NDArray[np.int64]:
    """The nearest first, so that a tie goes to the least motion."""
    offsets = product(*(range(-radius, radius + 1) for radius in search))
    return np.array(sorted(offsets, key=lambda offset: np.dot(offset, offset)))


@traced
def _squared_error(
    ours: Memory, theirs: Memory, size: tuple[Index, Index], steps: tuple[Index, Index], out: Memory
) -> None:
    sums = [Register(0.0) for _ in range(0, WIDTH, LANES)]
    for z in loop(0, size[0], 2):
        for y in loop(0, size[1], 2):
            row = z * steps[0] + y * steps[1]
            for n, total in enumerate(sums):
                gap = ours[row + n * LANES] - theirs[row + n * LANES]
                total.set(fma(gap, gap, total.get()))
    out[0] = lane_sum(sum((each.get() for each in sums[1:]), sums[0].get()))


@kernel
def _follow(ours, theirs, values, offsets, sides, search, bonus, floor, result, error):  # type: ignore[no-untyped-def]
    steps = ours.shape[1] * ours.shape[2], ours.shape[2]
    mine, others = ours.reshape(-1), theirs.reshape(-1)
    for z in range(0, result.shape[1], sides[0]):
        for y in range(0, result.shape[2], sides[1]):
            for x in range(0, result.shape[3], WIDTH):
                here = (z + search[0]) * steps[0] + (y + search[1]) * steps[1] + x + search[2]
                least, best = np.inf, 0
                for n in range(len(offsets)):
                    there = here + offsets[n, 0] * steps[0] + offsets[n, 1] * steps[1]
                    there += offsets[n, 2]
                    _squared_error(mine[here:], others[there:], sides[:2], steps, error)
                    if error[0] < least:
                        least, best = error[0] * (bonus if n == 0 else 1), n
                    if n == 0 and least < floor:
                        break
                dz, dy = offsets[best, 0] + search[0], offsets[best, 1] + search[1]
                first = x + offsets[best, 2] + search[2]
                for s in range(len(values)):
                    for k in range(z, z + sides[0]):
                        for j in range(y, y + sides[1]):
                            source, target = values[s, k + dz, j + dy, first:], result[s, k, j, x:]
                            for i in range(WIDTH):
                                target[i] = source[i]
