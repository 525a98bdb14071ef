"""Cutting a block into pieces of one shape, one for each vector lane."""

import functools
import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nlm_stream.geometry.blocks import Triple
from nlm_stream.kernels.simd.vectors import LANES

STRIP = 8
"""The rows whose patch sums are taken together, sharing their squared differences."""
# What starting and ending a row's loops costs, as if it were this many more pixels.
_ROW_COST = 6


class Pieces(NamedTuple):
    """Pieces that cover a block. Where they overlap or repeat, they give the same pixels.

    A traced function gets an `Index` in place of each number, and `Memory` for the array.
    """

    shape: Any
    halo: Any
    groups: Any
    """How many groups of `LANES` pieces there are. A group is computed at once."""
    corners: Any
    """The (z, y, x) of each, by group and lane."""


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


@functools.lru_cache(64)
def cut(core: Triple, largest: Triple, halo: Triple, overhang: Triple, band: int) -> Pieces:
    """Choose the shape of piece that takes the least work, counting that of idle lanes.

    The loops run up to `overhang` past a piece's edge, and take `band` pixels along x at a time.
    """

    def work(shape: Sequence[int]) -> float:
        count = math.prod(math.ceil(n / side) for n, side in zip(core, shape, strict=True))
        # About half of the work is done for whole strips, and half for the rows that need it.
        rows = sum(round_up(shape[1] + dy, STRIP) + shape[1] + dy for dy in range(overhang[1] + 1))
        columns = round_up(shape[2] + overhang[2], band) + _ROW_COST
        return round_up(count, LANES) * (shape[0] + overhang[0] / 2) * rows * columns

    sides = (
        {math.ceil(n / (math.ceil(n / most) + more)) for more in range(LANES)}
        for n, most in zip(core, largest, strict=True)
    )
    # A scratch array is loaded by whole vectors, which must not pass the end of a row.
    shape = min(((z, y, max(x, min(core[2], LANES))) for z, y, x in product(*sides)), key=work)
    starts = (np.minimum(range(0, n, side), n - side) for n, side in zip(core, shape, strict=True))
    corners = np.array(list(product(*starts)), np.int64)
    groups = math.ceil(len(corners) / LANES)
    return Pieces(shape, halo, groups, np.resize(corners, (groups, LANES, 3)))
