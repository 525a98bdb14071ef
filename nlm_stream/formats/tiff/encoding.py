"""How an array is laid out as pages, cut into tiles and compressed, for all three TIFF writers."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import prod
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, TIFF

from nlm_stream.errors import unknown_choice
from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Pixels, Raster
from nlm_stream.formats.tiff import tags
from nlm_stream.geometry.regions import Shape, pieces, whole
from nlm_stream.version import VERSION

CLASSIC_LIMIT = 2**32 - 2**25
"""The most bytes for a file that is not BigTIFF, with room for its metadata."""

_CODECS = {
    "none": None,
    **dict.fromkeys(("deflate", "zlib", "gzip"), "adobe_deflate"),
    "lzw": "lzw",
    "zstd": "zstd",
}
_TILE_SIDE = 256
_TILE_BYTES = 2 << 20
_BAND_BYTES = 4 << 20
_RATIONAL = 2**32 - 1


@dataclass(frozen=True)
class Paging:
    """The array, transposed to `order`, is pages of rows and columns, with samples if any."""

    order: Shape
    rows: int
    columns: int
    samples: int | None
    """The axis of each, in the array itself."""

    @property
    def planar(self) -> Literal["contig", "separate"] | None:
        if self.samples is None:
            return None
        return "contig" if self.samples == self.order[-1] else "separate"

    @property
    def outer(self) -> Shape:
        """The axes along which pages follow one another."""
        return tuple(a for a in self.order if a not in (self.rows, self.columns, self.samples))

    def pages(self, shape: Shape) -> Iterator[Shape]:
        """The index of each page along the outer axes."""
        return np.ndindex(*(shape[axis] for axis in self.outer))

    def sample_count(self, shape: Shape) -> int:
        return 1 if self.samples is None else shape[self.samples]


def codec(storage: Storage, default: str) -> str | None:
    name = default if storage.compression is None else str(storage.compression).lower()
    if name not in _CODECS:
        raise unknown_choice("TIFF compression", storage.compression, _CODECS)
    return _CODECS[name]


def codec_options(name: str | None, dtype: np.dtype[Any]) -> dict[str, Any]:
    if name is None:
        return {}
    return {
        "compression": name,
        "compressionargs": _level(name),
        "predictor": _is_predicted(dtype),
        "maxworkers": 1,
    }


def encode(segment: NDArray[Any], name: str) -> bytes:
    """A segment as tifffile would store it under `codec_options`."""
    values = np.array(segment, segment.dtype.newbyteorder("<"), order="C")
    if _is_predicted(segment.dtype):
        values[:, 1:] -= segment[:, :-1]
    return bytes(TIFF.COMPRESSORS[COMPRESSION[name.upper()]](values, **_level(name)))


def _level(name: str) -> dict[str, int]:
    """The fastest, since one task compresses everything, and noise leaves little more to gain."""
    return {} if name == "lzw" else {"level": 1}


def _is_predicted(dtype: np.dtype[Any]) -> bool:
    """Not every reader undoes the predictors for floats and 64-bit integers."""
    return dtype.kind in "iu" and dtype.itemsize <= 4


def tile_shape(raster: Raster, paging: Paging, storage: Storage) -> tuple[int, int]:
    shape = raster.pixels.shape
    if storage.chunks is None:
        side = _TILE_SIDE
        pixel = paging.sample_count(shape) * raster.pixels.dtype.itemsize
        while side > 16 and side * side * pixel > _TILE_BYTES:
            side //= 2
        wanted = {paging.rows: side, paging.columns: side}
    else:
        wanted = dict(enumerate(storage.chunks))
    # TIFF's tiles are multiples of 16.
    sides = (min(wanted.get(a, _TILE_SIDE), shape[a]) for a in (paging.rows, paging.columns))
    rows, columns = (-(-side // 16) * 16 for side in sides)
    return rows, columns


def tiles(
    pixels: Pixels, paging: Paging, tile: tuple[int, int], page: Shape
) -> Iterator[NDArray[Any]]:
    """The segments of a page, padded to the size of a tile."""
    for piece in segments(pixels, paging, tile, page):
        padded = np.zeros((*tile, piece.shape[2]), pixels.dtype)
        padded[: piece.shape[0], : piece.shape[1]] = piece
        yield padded


def segments(
    pixels: Pixels, paging: Paging, tile: tuple[int, int], page: Shape
) -> Iterator[NDArray[Any]]:
    """The tiles or strips of a page in TIFF's order, as (rows, columns, samples)."""
    shape = pixels.shape
    box, cell = list(whole(shape)), [1] * len(shape)
    for axis, index in zip(paging.outer, page, strict=True):
        box[axis] = slice(index, index + 1)
    depth = paging.sample_count(shape) if paging.planar == "contig" else 1
    if paging.samples is not None:
        cell[paging.samples] = depth
    # Many tiles are read at once, but never a whole row of them, which grows with the image.
    abreast = max(1, _BAND_BYTES // (prod(tile) * depth * pixels.dtype.itemsize))
    cell[paging.rows], cell[paging.columns] = tile[0], tile[1] * abreast
    stored_box = tuple(box[axis] for axis in paging.order)
    for _, part in pieces(stored_box, tuple(cell[axis] for axis in paging.order)):
        region = tuple(part[axis] for axis in np.argsort(paging.order))
        rows = region[paging.rows].stop - region[paging.rows].start
        band = pixels[region].transpose(paging.order).reshape(rows, -1, depth)
        for left in range(0, band.shape[1], tile[1]):
            yield band[:, left : left + tile[1]]


def stored_bytes(pixels: Pixels, paging: Paging, tile: tuple[int, int], name: str | None) -> int:
    """The most that one resolution can take in a file, even if the codec inflates it."""
    shape = pixels.shape
    across = -(-shape[paging.rows] // tile[0]) * -(-shape[paging.columns] // tile[1])
    growth = {None: 1, "lzw": 1.5}.get(name, 1.01)
    tile_bytes = int(prod(tile) * pixels.dtype.itemsize * growth) + 64
    page_bytes = across * paging.sample_count(shape) * tile_bytes + 512
    return prod(shape[axis] for axis in paging.outer) * page_bytes


def memory(raster: Raster) -> int:
    """A band as read, transposed and encoded, and the list of one page's tiles."""
    sides = sorted(raster.pixels.shape)[-2:]
    return 4 * _BAND_BYTES + 200 * prod(sides) // _TILE_SIDE**2


def page_options(raster: Raster, paging: Paging) -> dict[str, Any]:
    """tifffile's options for what every page of the raster has in common."""
    return {
        "dtype": raster.pixels.dtype,
        "planarconfig": paging.planar,
        "software": f"nlm-stream {VERSION}",
        **tags.colour_options(raster, paging.sample_count(raster.pixels.shape)),
    }


def resolution_options(x: float | None, y: float | None, unit: str) -> dict[str, Any]:
    """tifffile's options for pixels of this size, if TIFF's fractions can hold it."""
    if x is None or y is None or not all(1e-9 < step < 1e9 for step in (x, y)):
        return {}
    return {"resolution": (_density(x), _density(y)), "resolutionunit": unit}


def print_options(raster: Raster) -> dict[str, Any]:
    if tags.PRINT_RESOLUTION not in raster.native:
        return {}
    x, y = raster.native[tags.PRINT_RESOLUTION]
    return resolution_options(1 / x, 1 / y, "inch")


def _density(step: float) -> tuple[int, int]:
    size = Fraction(repr(step)).limit_denominator(int(_RATIONAL / max(1, step + 1)))
    return size.denominator, size.numerator
