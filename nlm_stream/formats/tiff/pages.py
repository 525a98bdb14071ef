"""Regions of a stack of pages, read strip by strip or tile by tile."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from operator import add
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffPage

from nlm_stream.errors import InputError
from nlm_stream.formats.fetched import open_bytes
from nlm_stream.formats.format import reading
from nlm_stream.formats.raster import Pixels, Stored
from nlm_stream.formats.raw import open_raw, read_box
from nlm_stream.formats.tiff.decoding import Decoder, decoder
from nlm_stream.formats.tiff.stacks import Page, PageStack
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, pieces, relative
from nlm_stream.storage.locations import is_url


@dataclass(frozen=True)
class _Coding:
    """How a page is cut up. Shapes are (sample planes, depth, rows, columns, samples)."""

    shape: Shape
    segment: Shape
    raw: np.dtype[Any] | None
    """The stored type, if pixels can be read without decoding."""
    decode: Decoder

    @property
    def grid(self) -> Shape:
        return tuple(-(-n // size) for n, size in zip(self.shape, self.segment, strict=True))


@dataclass(frozen=True, slots=True)
class _Page:
    path: str
    coding: _Coding
    offsets: Sequence[int]
    counts: Sequence[int]
    jpeg_tables: bytes | None

    def read(self, box: Region, values: NDArray[Any], fill: float) -> None:
        segment, grid = self.coding.segment, self.coding.grid
        strides = [prod(grid[axis + 1 :]) for axis in range(len(grid))]
        with open_bytes(self.path, buffering=-1 if self.coding.raw is None else 0) as file:
            for index, part in pieces(box, segment):
                number = sum(i * stride for i, stride in zip(index, strides, strict=True))
                covered = tuple(
                    slice(i * n, (i + 1) * n) for i, n in zip(index, segment, strict=True)
                )
                stored = self.offsets[number] and self.counts[number]
                piece = self._segment(file, number, relative(part, covered)) if stored else fill
                values[relative(part, box)] = piece

    def _segment(self, file: BinaryIO, number: int, inside: Region) -> NDArray[Any]:
        coding, offset, count = self.coding, self.offsets[number], self.counts[number]
        if coding.raw is not None:
            # The last strip has fewer rows, and the file may end with it.
            _, depth, rows, *row = coding.segment
            shape = (1, depth, rows if depth > 1 else inside[2].stop, *row)
            if prod(shape) * coding.raw.itemsize > count:
                raise ValueError(f"the strip or tile at byte {offset:,} is too short")
            return read_box(file, offset, shape, coding.raw, inside)
        file.seek(offset)
        data = file.read(count)
        if len(data) < count:
            raise ValueError(f"the strip or tile at byte {offset:,} is cut off")
        piece = coding.decode(data, number, self.jpeg_tables)[np.newaxis][inside]
        if piece.shape != extent(inside):
            raise ValueError(f"the strip or tile at byte {offset:,} ends early")
        return piece


@dataclass(frozen=True)
class PagedPixels(Stored):
    """An array whose last axes, those of length 1 aside, are a page's. It does not pickle."""

    shape: Shape
    dtype: np.dtype[Any]
    pages: Sequence[_Page]
    page_axes: tuple[int | None, ...]
    """For each of a page's five axes, the array's axis that it is."""
    fill: float
    """The value of a segment that a sparse file leaves out."""

    @cached_property
    def chunks(self) -> Shape:
        # A request costs more than the rest of a raw tile.
        fetched = is_url(self.pages[0].path) and self.pages[0].coding.grid[3] > 1
        segments = {p.coding.segment for p in self.pages if p.coding.raw is None or fetched}
        sizes = dict(zip(self.page_axes, map(max, zip(*segments, strict=True)), strict=False))
        return tuple(min(sizes.get(axis, 1), n) for axis, n in enumerate(self.shape))

    @cached_property
    def decoded_bytes(self) -> int:  # type: ignore[override]
        """A tile may be larger than the image."""
        sizes = (prod(page.coding.segment) for page in self.pages if page.coding.raw is None)
        return max(sizes, default=0) * self.dtype.itemsize

    @property
    def absent_segments(self) -> int:
        return sum(max(page.offsets.count(0), page.counts.count(0)) for page in self.pages)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        box = tuple(slice(0, 1) if axis is None else region[axis] for axis in self.page_axes)
        numbers = [0]
        for axis, (part, length) in enumerate(zip(region, self.shape, strict=True)):
            if axis not in self.page_axes:
                numbers = [n * length + i for n in numbers for i in range(part.start, part.stop)]
        values = np.empty((len(numbers), *extent(box)), self.dtype)
        for number, plane in zip(numbers, values, strict=True):
            page = self.pages[number]
            with reading(page.path, region):
                page.read(box, plane, self.fill)
        return values.reshape(extent(region))


def stack_pixels(stack: PageStack, fill: float) -> Pixels:
    """The pixels of a stack in an open file, refused unless all of them are stored."""
    keyframe, shape = stack.keyframe, stack.shape
    coding = _coding(keyframe)
    if coding.raw is not None and stack.offset:
        if sum(keyframe.databytecounts) < keyframe.nbytes:
            raise ValueError("its strips are too short for the size that it states")
        return open_raw(_path(keyframe), stack.offset, shape, coding.raw, range(len(shape)))
    pages = list(_pages(stack))
    needed = prod(shape) // keyframe.size
    if len(pages) < needed:
        raise ValueError(f"it holds {len(pages):,} of the {needed:,} planes that it describes")
    assert keyframe.dtype is not None
    return PagedPixels(shape, keyframe.dtype, pages, _page_axes(shape, keyframe.shaped), fill)


def _pages(stack: PageStack) -> Iterator[_Page]:
    first = stack.keyframe
    codings: dict[int, _Coding] = {}
    for page in filter(None, stack.pages):
        key = page.keyframe or first
        if (key.shaped, key.dtype) != (first.shaped, first.dtype):
            raise InputError(
                f"{_path(page)} has a page of {key.shape} {key.dtype} among pages of "
                f"{first.shape} {first.dtype}. Export the image again."
            )
        if key.hash not in codings:
            codings[key.hash] = _coding(key)
        coding, offsets, counts = codings[key.hash], page.dataoffsets, page.databytecounts
        with reading(_path(page)):
            if min(len(offsets), len(counts)) < prod(coding.grid):
                raise ValueError(f"a page of shape {key.shape} lists too few strips or tiles")
        check_extent(page)
        yield _Page(_path(page), coding, tuple(offsets), tuple(counts), page.jpegtables)


def _path(page: Page) -> str:
    return page.parent.filehandle.path


def _coding(page: TiffPage) -> _Coding:
    try:
        page.decode(None, 0)
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"The pixels of {_path(page)} cannot be decoded: {error}. Unless it is damaged, "
            "save it again without compression, or with deflate or LZW."
        ) from error
    _, _, rows, columns, samples = page.shaped
    if page.is_tiled:
        segment = (1, page.tiledepth, page.tilelength, page.tilewidth, samples)
    else:
        segment = (1, 1, min(page.rowsperstrip, rows), columns, samples)
    assert page.dtype is not None
    # As in libtiff, a predictor means nothing without compression.
    plain = (page.compression, page.fillorder) == (1, 1)
    is_raw = plain and page.bitspersample == 8 * page.dtype.itemsize
    return _Coding(
        page.shaped,
        segment,
        raw=page.dtype.newbyteorder(page.parent.byteorder) if is_raw else None,
        decode=decoder(page, segment[1:]),
    )


def check_extent(page: Page) -> None:
    end = max(map(add, page.dataoffsets, page.databytecounts), default=0)
    size = page.parent.filehandle.size
    if end > size:
        raise InputError(
            f"{_path(page)} is cut off: its pixels reach to byte {end:,}, and it holds {size:,}. "
            "Copy or export it again."
        )


def _page_axes(shape: Shape, page: Shape) -> tuple[int | None, ...]:
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    found: list[int | None] = []
    for length in reversed(page):
        if length > 1 and (not long_axes or shape[long_axes[-1]] != length):
            raise ValueError(f"its pages do not make up the shape {shape} that it states")
        found.append(long_axes.pop() if length > 1 else None)
    return tuple(reversed(found))
