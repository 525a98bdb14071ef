"""`Pixels` that are made of other pixels as they are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.raster import Pixels
from nlm_stream.geometry.regions import Region, Shape, extent


@dataclass(frozen=True)
class View:
    """The same pixels. A subclass overrides what it changes."""

    pixels: Pixels

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    @property
    def chunks(self) -> Shape:
        return self.pixels.chunks

    @property
    def remote(self) -> bool:
        return self.pixels.remote

    @property
    def decoded_bytes(self) -> int:
        return chunk_bytes(self.pixels)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        return self.pixels[region]


def chunk_bytes(pixels: Pixels) -> int:
    """What a read of one pixel decodes."""
    return max(pixels.decoded_bytes, prod(pixels.chunks) * pixels.dtype.itemsize)


@dataclass(frozen=True)
class Mapped(View):
    """What a function makes of the stored numbers, value by value."""

    function: Callable[[NDArray[Any]], NDArray[Any]]
    result_type: np.dtype[Any]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.result_type

    def __getitem__(self, region: Region) -> NDArray[Any]:
        return self.function(self.pixels[region]).astype(self.dtype, copy=False)


@dataclass(frozen=True)
class Reshaped(View):
    """With axes of length 1 added or removed."""

    lengths: Shape

    @property
    def shape(self) -> Shape:
        return self.lengths

    @property
    def chunks(self) -> Shape:
        return _carry_over(self.pixels.chunks, self.pixels.shape, self.shape, 1)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        stored = _carry_over(region, self.shape, self.pixels.shape, slice(0, 1))
        return self.pixels[stored].reshape(extent(region))


def _carry_over(per_axis: Sequence[Any], old: Shape, new: Shape, filler: Any) -> tuple[Any, ...]:
    kept = (each for each, length in zip(per_axis, old, strict=True) if length > 1)
    return tuple(next(kept) if length > 1 else filler for length in new)


@dataclass(frozen=True)
class Transposed(View):
    order: Shape

    @property
    def shape(self) -> Shape:
        return tuple(self.pixels.shape[axis] for axis in self.order)

    @property
    def chunks(self) -> Shape:
        return tuple(self.pixels.chunks[axis] for axis in self.order)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        stored = tuple(region[axis] for axis in np.argsort(self.order))
        return self.pixels[stored].transpose(self.order)


@dataclass(frozen=True)
class Mirrored(View):
    axes: tuple[int, ...]

    def __getitem__(self, region: Region) -> NDArray[Any]:
        stored = tuple(
            slice(length - part.stop, length - part.start) if axis in self.axes else part
            for axis, (part, length) in enumerate(zip(region, self.shape, strict=True))
        )
        return np.flip(self.pixels[stored], self.axes)


@dataclass(frozen=True)
class Sample(View):
    """One index along an axis, which keeps a length of 1."""

    axis: int
    index: int

    @property
    def shape(self) -> Shape:
        return tuple(1 if axis == self.axis else n for axis, n in enumerate(self.pixels.shape))

    @property
    def chunks(self) -> Shape:
        return tuple(map(min, self.pixels.chunks, self.shape))

    def __getitem__(self, region: Region) -> NDArray[Any]:
        one = slice(self.index, self.index + 1)
        return self.pixels[(*region[: self.axis], one, *region[self.axis + 1 :])]
