"""Scratch arrays whose strides are fixed at compile time, and cutting a tile to fit them.

With strides that are constants, the dozens of loads in an unrolled loop share two pointers.
With strides known only at run time, each load has a pointer of its own, and they spill.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from nlm_stream.blocks import Floats, Triple
from nlm_stream.kernels.vectors import LANES, aligned_empty

STRIP = 8
"""The rows whose patch sums are taken together, sharing their squared differences."""

_CACHE_LINE = 16


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


@dataclass(frozen=True)
class Frame:
    """The layout of a (z, planes, rows, pitch) array that holds one block with its halo."""

    planes: int
    rows: int
    pitch: int

    @classmethod
    def around(cls, planes: int, height: int, width: int, halo: Triple) -> "Frame":
        """Room for a core of this size. Halos are rounded up so that most share compiled code."""
        rows = height + 2 * round_up(halo[1], 16) + STRIP + 1
        pitch = width + 2 * round_up(halo[2], 16) + _CACHE_LINE
        # An odd number of cache lines spreads a column of pixels over all the cache's sets.
        return cls(planes, rows, (pitch // _CACHE_LINE | 1) * _CACHE_LINE)

    @property
    def plane_step(self) -> int:
        return self.rows * self.pitch

    @property
    def z_step(self) -> int:
        return self.planes * self.plane_step


@dataclass(frozen=True)
class Loaded:
    """One block of a tile, copied into a frame."""

    scratch: Floats
    corner: int
    """The flat position of the first pixel inside the halo."""
    core: Triple
    place: tuple[slice, ...]
    """Where its core lies in the result."""


def load_blocks(
    planes: Sequence[Floats], frame: Frame, largest: Triple, patch: Triple, search: Triple
) -> Iterator[Loaded]:
    """Copy each block of the (z, y, x) `planes` in turn into one array.

    Loops overrun a block by part of a vector or strip. What they find there reaches no result.
    """
    halo = [p + s for p, s in zip(patch, search, strict=True)]
    core = [n - 2 * h for n, h in zip(planes[0].shape, halo, strict=True)]
    sides = [
        round_up(-(-n // -(-n // most)), step)
        for n, most, step in zip(core, largest, (1, STRIP, LANES), strict=True)
    ]
    scratch = aligned_empty(sides[0] + 2 * halo[0], frame.planes, frame.rows, frame.pitch)
    # The left edge of the first patch starts a vector, which aligns half of all loads.
    left = -search[2] % LANES
    scratch[:, :, : sides[1] + 2 * halo[1] + STRIP] = 0  # stray denormals would be slow
    corner = halo[0] * frame.z_step + halo[1] * frame.pitch + left + halo[2]
    for starts in product(*(range(0, n, side) for n, side in zip(core, sides, strict=True))):
        z, y, x = (min(side, n - at) for side, n, at in zip(sides, core, starts, strict=True))
        place = [slice(at, at + n) for at, n in zip(starts, (z, y, x), strict=True)]
        padded = tuple(slice(s.start, s.stop + 2 * h) for s, h in zip(place, halo, strict=True))
        for index, plane in enumerate(planes):
            box = plane[padded]
            np.copyto(scratch[: len(box), index, : box.shape[1], left : left + box.shape[2]], box)
        yield Loaded(scratch, corner, (z, y, x), tuple(place))
