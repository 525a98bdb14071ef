"""Scratch arrays that interleave several pieces of a block, so that each vector lane holds one.

A pixel of such an array is a whole vector. A shift along any axis is then an aligned load, and
pixels that are neighbours along x can share work in registers, as those along y do.

The strides are fixed at compile time, so the dozens of loads in an unrolled loop share a few
pointers. With strides known only at run time, each load has a pointer of its own, and they spill.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.nlm.cutting import STRIP, Pieces, round_up
from nlm_stream.kernels.simd.lanes import transposed
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Integer,
    Memory,
    Rows,
    Vector,
    aligned_empty,
    loop,
)

# Loops may run past either end of a row's halo, by fewer pixels than this.
_OVERRUN = 16
_CACHE_LINE = 16


def band(first: Memory, pixels: int) -> Rows:
    """Vectors that span this many pixels along x."""
    return Rows(first, LANES, pixels)


class Plane(NamedTuple):
    """A (z, y, x) array as its first element and its steps, so all views share compiled code."""

    start: Any
    z_step: Any
    y_step: Any

    def rows(self, pieces: Pieces, group: Index, z: Index) -> list[Memory]:
        """Traced. The first row of layer `z`, in each piece of a group."""
        corners = (pieces.corners + (group * LANES + lane) * 3 for lane in range(LANES))
        return [
            self.start + ((at.index(0) + z) * self.z_step + at.index(1) * self.y_step + at.index(2))
            for at in corners
        ]


def as_outputs(arrays: Floats) -> tuple[Plane, ...]:
    return tuple(map(_as_plane, arrays))


def as_inputs(arrays: Sequence[Floats]) -> tuple[Plane, ...]:
    """`Scratch.load` reads whole vectors, so rows that are shorter, or not dense, are copied."""
    spare = max(LANES - arrays[0].shape[2], 0)
    return tuple(
        _as_plane(np.pad(each, [(0, 0), (0, 0), (0, spare)]) if spare else each)
        for each in (a if a.strides[2] == a.itemsize else a.copy() for a in arrays)
    )


def _as_plane(array: Floats) -> Plane:
    z_step, y_step, _ = (stride // array.itemsize for stride in array.strides)
    return Plane(as_strided(array, (1,), (array.itemsize,)), z_step, y_step)


@dataclass(frozen=True)
class Scratch:
    """The layout of a (layers, planes, rows, pitch) array: a group of pieces with their halos."""

    planes: int
    rows: int
    pitch: int

    @classmethod
    def around(cls, planes: int, largest: Triple, halo: Triple) -> "Scratch":
        """Room for pieces of this size. Halos are rounded up so that most share compiled code."""
        rows = largest[1] + 2 * round_up(halo[1], 8) + STRIP + 1
        pitch = (largest[2] + 2 * round_up(halo[2], 8) + _OVERRUN) * LANES
        # An odd number of cache lines spreads a column of pixels over all the cache's sets.
        return cls(planes, rows, (pitch // _CACHE_LINE | 1) * _CACHE_LINE)

    @property
    def plane_step(self) -> int:
        return self.rows * self.pitch

    @property
    def z_step(self) -> int:
        return self.planes * self.plane_step

    def step(self, z: Any, y: Any, x: Any) -> Any:
        return z * self.z_step + y * self.pitch + x * LANES

    def allocate(self, layers: int, pieces: Pieces) -> Floats:
        """An array with a spare row before it, since loops also run left of the first pixel.

        What they read outside a piece reaches no result. It is zeroed because denormals are slow.
        """
        height, width = (pieces.shape[axis] + 2 * pieces.halo[axis] for axis in (1, 2))
        array = aligned_empty(layers, self.planes, self.rows, self.pitch)
        array[:, :, 0] = array[:, :, 1 + height : 1 + height + STRIP] = 0
        array[:, :, 1 : 1 + height, width * LANES :] = 0
        return array.reshape(-1)[self.pitch :]

    def load(
        self, planes: Sequence[Plane], pieces: Pieces, group: Index, z: Index, layer: Memory
    ) -> None:
        """Traced. Interleave one layer of a group of pieces. `z` counts from the halo's start."""
        height, width = (pieces.shape[axis] + 2 * pieces.halo[axis] for axis in (1, 2))
        for index, plane in enumerate(planes):
            rows = plane.rows(pieces, group, z)
            for y in loop(0, height):
                for start in loop(0, width, LANES):
                    x = start.at_most(width - LANES).at_least(0)
                    pixels = transposed([row[y * plane.y_step + x] for row in rows])
                    for n, pixel in enumerate(pixels):
                        layer[index * self.plane_step + self.step(0, y, x + n)] = pixel


def store(
    planes: Sequence[Plane],
    pieces: Pieces,
    group: Index,
    z: Index,
    found: Callable[[Index, Index], Sequence[Vector]],
) -> None:
    """Traced. Write what is `found` at each (y, x) of one layer of a group, a vector a plane."""
    for index, plane in enumerate(planes):
        rows = plane.rows(pieces, group, z)
        for y in loop(0, pieces.shape[1]):
            for x in loop(0, pieces.shape[2]):
                found(y, x)[index].scatter([row + (y * plane.y_step + x) for row in rows])


@dataclass(frozen=True)
class Stack:
    """A place in a scratch array, in each of the layers that a patch around it spans."""

    layers: tuple[Memory, ...]

    @property
    def centre(self) -> Memory:
        return self.layers[len(self.layers) // 2]

    def __add__(self, offset: Integer) -> "Stack":
        return Stack(tuple(layer + offset for layer in self.layers))
