"""How an array is laid out as pages, cut into strips or tiles, and compressed."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, TIFF

from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Pixels
from nlm_stream.geometry.regions import Shape, counts, round_up

_CODECS = {
    "none": COMPRESSION.NONE,
    **dict.fromkeys(("deflate", "zlib", "gzip"), COMPRESSION.ADOBE_DEFLATE),
    "lzw": COMPRESSION.LZW,
    "zstd": COMPRESSION.ZSTD,
}
_TILE_SIDE = 256
_STRIP_ROWS = 64
_SEGMENT_BYTES = 2 << 20
_LARGEST_SEGMENT = 2**31 - 1


@dataclass(frozen=True)
class Paging:
    """The array, transposed to `order`, is pages of rows and columns, with samples if any."""

    order: Shape
    rows: int
    columns: int
    samples: int | None
    """The axis of each, in the array itself."""

    @property
    def interleaved(self) -> bool:
        """Whether the samples of a pixel lie together, rather than each in a plane of its own."""
        return self.samples == self.order[-1]

    @property
    def outer(self) -> Shape:
        """The axes along which pages follow one another."""
        return tuple(a for a in self.order if a not in (self.rows, self.columns, self.samples))

    def page_count(self, shape: Shape) -> int:
        return prod(shape[axis] for axis in self.outer)

    def sample_count(self, shape: Shape) -> int:
        return 1 if self.samples is None else shape[self.samples]

    def behind(self, axes: int) -> "Paging":
        """The same pages, in an array that has this many more axes at its front."""
        order = (*range(axes), *(axis + axes for axis in self.order))
        samples = None if self.samples is None else self.samples + axes
        return Paging(order, self.rows + axes, self.columns + axes, samples)


@dataclass(frozen=True)
class TiffSegments:
    """See `Segments`. A tile is padded to its full size, and the last strip is not."""

    paging: Paging
    dtype: np.dtype[Any]
    box: Shape
    tiled: bool
    codec: COMPRESSION

    @property
    def order(self) -> Shape:
        return self.paging.order

    @property
    def compressed(self) -> bool:
        return self.codec != COMPRESSION.NONE

    @property
    def predicted(self) -> bool:
        """Whether differences along each row are stored, which compress better.

        Not every reader undoes that for floats and 64-bit integers. ImageJ, which opens only
        strips, undoes it for LZW alone, and would show the differences as pixels.
        """
        if not self.tiled and self.codec == COMPRESSION.ADOBE_DEFLATE:
            return False
        return self.compressed and self.dtype.kind in "iu" and self.dtype.itemsize <= 4

    def sizes(self, shape: Shape) -> NDArray[Any] | None:
        if self.compressed:
            return None
        sizes = np.full(counts(shape, self.box), prod(self.box) * self.dtype.itemsize, np.uint32)
        height, rows = shape[self.paging.rows], self.box[self.paging.rows]
        if not self.tiled and height % rows:
            last = np.moveaxis(sizes, self.paging.rows, 0)[-1]
            last[...] = last // rows * (height % rows)
        return sizes

    def plain_bytes(self, shape: Shape) -> int:
        padded = self.tiled and not self.compressed
        return prod(round_up(shape, self.box) if padded else shape) * self.dtype.itemsize

    def encode(self, values: NDArray[Any]) -> bytes:
        rows = self._as_rows(values)
        stored = np.zeros(self._stored_shape(rows.shape), self.dtype.newbyteorder("<"))
        inside = stored[: rows.shape[0], : rows.shape[1]]
        inside[...] = rows
        if not self.compressed:
            return stored.tobytes()
        if self.predicted:
            inside[:, 1:] -= rows[:, :-1]
        # The fastest level, since what noise is left gives the slower ones little to gain.
        level = {} if self.codec == COMPRESSION.LZW else {"level": 1}
        return bytes(TIFF.COMPRESSORS[self.codec](stored, **level))

    def decode(self, content: bytes, shape: Shape) -> NDArray[Any]:
        height, width, depth = size = self._as_rows(np.broadcast_to(0, shape)).shape
        plain = TIFF.DECOMPRESSORS[self.codec](content) if self.compressed else content
        stored = np.frombuffer(plain, self.dtype.newbyteorder("<"))
        rows = stored.reshape(self._stored_shape(size))[:height, :width, :depth]
        if self.predicted:
            rows = rows.cumsum(axis=1, dtype=self.dtype)
        return rows.reshape([shape[axis] for axis in self.order]).transpose(np.argsort(self.order))

    def _as_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """A segment as rows, columns and samples."""
        height, width = values.shape[self.paging.rows], values.shape[self.paging.columns]
        return values.transpose(self.order).reshape(height, width, -1)

    def _stored_shape(self, shape: Shape) -> Shape:
        tile = self.box[self.paging.rows], self.box[self.paging.columns], shape[2]
        return tile if self.tiled else shape


def plan_segments(
    pixels: Pixels, paging: Paging, storage: Storage, tiled: bool = False
) -> TiffSegments:
    """By default, tiles are compressed and strips are not."""
    default = "deflate" if tiled else "none"
    name = default if storage.compression is None else str(storage.compression).lower()
    if name not in _CODECS:
        raise unknown_choice("TIFF compression", storage.compression, _CODECS)
    shape, box = pixels.shape, [1] * len(pixels.shape)
    if paging.interleaved:
        box[paging.order[-1]] = paging.sample_count(shape)
    pixel = prod(box) * pixels.dtype.itemsize
    if tiled:
        side = _halved(_TILE_SIDE, 16, lambda side: side * side * pixel)
        for axis in paging.rows, paging.columns:
            wanted = storage.chunks[axis] if storage.chunks else side
            box[axis] = -(-min(wanted, shape[axis]) // 16) * 16  # As TIFF demands.
    else:
        width = box[paging.columns] = shape[paging.columns]
        rows = _halved(_STRIP_ROWS, 1, lambda rows: rows * width * pixel)
        box[paging.rows] = min(rows, shape[paging.rows])
    if prod(box) * pixels.dtype.itemsize > _LARGEST_SEGMENT:
        raise InputError(
            f"A TIFF tile or strip of {tuple(box)} exceeds 2 GiB. Give smaller chunks."
        )
    return TiffSegments(paging, pixels.dtype, tuple(box), tiled, _CODECS[name])


def _halved(side: int, least: int, size: Callable[[int], int]) -> int:
    while side > least and size(side) > _SEGMENT_BYTES:
        side //= 2
    return side
