"""Boxes of an uncompressed array in a file.

Plain reads and writes are used, since mapped pages count as the process's memory, and a mapped
file that is cut off kills the process.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import prod
from os import SEEK_END
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.fetched import open_bytes
from nlm_stream.formats.format import reading
from nlm_stream.formats.raster import Pixels, Stored
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, pieces, whole
from nlm_stream.storage.gzipped import is_gzipped, stated_size, unpacked
from nlm_stream.storage.locations import is_url

_SKIPPED_BYTES = 16 << 10
"""Reading past this much costs about the same as one more call."""
_RUN_BYTES = 1 << 20
_SLAB_BYTES = 8 << 20
SLAB_MEMORY = 5 * _SLAB_BYTES
"""The most that a loop over `slabs` holds: two slabs, each as read and as stored, and a part."""


@dataclass(frozen=True)
class RawPixels(Stored):
    """A C-ordered array at `offset` in a file, or in what a gzipped file unpacks to."""

    path: str
    offset: int
    stored_shape: Shape
    stored_dtype: np.dtype[Any]
    order: Shape
    """For each axis of the image, the stored axis that it is."""
    gzipped: bool

    @property
    def shape(self) -> Shape:
        return tuple(self.stored_shape[axis] for axis in self.order)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored_dtype.newbyteorder("=")

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.order)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        box = tuple(region[axis] for axis in np.argsort(self.order))
        with reading(self.path, region), self.open() as file:
            values = read_box(file, self.offset, self.stored_shape, self.stored_dtype, box)
        return values.astype(self.dtype, copy=False).transpose(self.order)

    def open(self) -> AbstractContextManager[Any]:
        return unpacked(self.path) if self.gzipped else open_bytes(self.path, buffering=0)


def open_raw(
    path: str, offset: int, shape: Shape, dtype: np.dtype[Any], order: Sequence[int]
) -> RawPixels:
    """Pixels as a header describes them, refused unless the file holds them all."""
    if offset < 0 or min(shape, default=0) < 1:
        raise ValueError(f"its header gives the shape {shape} at byte {offset}")
    gzipped = not is_url(path) and is_gzipped(path)
    pixels = RawPixels(path, offset, shape, dtype, tuple(order), gzipped)
    needed = offset + prod(shape) * dtype.itemsize
    if pixels.gzipped and stated_size(path) == needed % 2**32:
        return pixels
    with pixels.open() as file:
        refuse_cut_off(path, needed, file.seek(0, SEEK_END))
    return pixels


def refuse_cut_off(path: str, needed: int, size: int | None = None) -> None:
    """Refuse a file that ends before the bytes that it describes. By default `size` is its own."""
    size = Path(path).stat().st_size if size is None else size
    if size < needed:
        raise InputError(
            f"{path} is cut off: it describes {needed:,} bytes or more, and holds {size:,}. "
            "Copy or export it again."
        )


def slabs(pixels: Pixels, order: Sequence[int], dtype: np.dtype[Any]) -> Iterator[NDArray[Any]]:
    """Flat runs that together make the C-ordered array `pixels.transpose(order)`."""
    shape = tuple(pixels.shape[axis] for axis in order)
    room = _SLAB_BYTES // dtype.itemsize
    slab: Shape = ()
    for length in reversed(shape):
        slab = (max(1, min(length, room)), *slab)
        room //= length
    for _, box in pieces(whole(shape), slab):
        values = pixels[tuple(box[axis] for axis in np.argsort(order))]
        yield np.ascontiguousarray(values.transpose(order), dtype).reshape(-1)


def read_box(
    file: Any, offset: int, shape: Shape, dtype: np.dtype[Any], region: Region
) -> NDArray[Any]:
    """Read a region of the C-ordered array at `offset`, in few calls and little spare memory."""
    values = np.empty(extent(region), dtype)
    if not values.size:
        return values
    # Axes after `axis` are read whole and cropped, which beats a call for each short row.
    axis = len(shape) - 1
    while axis > 0:
        size = prod(shape[axis:]) * dtype.itemsize
        wanted = prod(values.shape[axis:]) * dtype.itemsize
        if size - wanted > _SKIPPED_BYTES or size > _RUN_BYTES:
            break
        axis -= 1
    inner = shape[axis + 1 :]
    stride = prod(inner) * dtype.itemsize
    step = max(1, _RUN_BYTES // stride)
    buffer = np.empty((min(step, values.shape[axis]), *inner), dtype)
    crop = (slice(None), *region[axis + 1 :])
    for index, position in _runs(shape, region, axis):
        for first in range(0, values.shape[axis], step):
            run = buffer[: values.shape[axis] - first]
            file.seek(offset + position * dtype.itemsize + first * stride)
            _fill(file, run.reshape(-1).view(np.uint8).data)
            values[index][first : first + step] = run[crop]
    return values


def _fill(file: Any, target: memoryview) -> None:
    while target:
        count = file.readinto(target)
        if not count:
            raise EOFError("the file ends before its pixels do")
        target = target[count:]


def _runs(shape: Shape, region: Region, axis: int) -> Iterator[tuple[Shape, int]]:
    """Each index of the region before `axis`, and the element at which its run along it starts."""
    strides = [prod(shape[i + 1 :]) for i in range(axis + 1)]
    corner = sum(part.start * stride for part, stride in zip(region, strides, strict=False))
    for index in np.ndindex(extent(region[:axis])):
        yield index, corner + sum(i * stride for i, stride in zip(index, strides, strict=False))
