"""A quick check of a file's chain of page directories.

tifffile only logs a broken chain or a tag beyond the file's end, and goes on with fewer pages or
without the tag.
"""

import re
import struct
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from io import SEEK_END
from typing import BinaryIO, TypeAlias

import numpy as np
from tifffile import TIFF

from nlm_stream.formats.fetched import open_bytes

_Entry: TypeAlias = tuple[int, int, int, int]
"""A tag's code, type and count, and its value or where that lies."""

# Size, bits, compression, photometric, samples, strip, planes, predictor, tile and sample format.
_LAYOUT = frozenset({256, 257, 258, 259, 262, 277, 278, 284, 317, 322, 323, 339})
# Description, resolution, segments, sub-directories, JPEG tables, GeoTIFF and nodata. Intact files
# often have other tags that point nowhere, copied blindly from another file.
_NEEDED = _LAYOUT | {270, 282, 283, 273, 279, 324, 325, 330, 338, 347}
_NEEDED |= {33550, 33922, 34264, 34735, 34736, 34737, 42113}
# Bits and format of each sample, resolution, palette, GeoTIFF and nodata.
_MEANING = (258, 339, 282, 283, 320, 33550, 33922, 34264, 42113)
_STK_PLANES = 33629
_PLANE_INDEX = 54773648
_DESCRIBES_PLANES = re.compile(
    rb"(?m:^(?:images|slices|frames|channels|cf|c\d)=.*)"
    rb'|"shape": \[[^]]*\]|Size[ZCT]="\d+"|"truncated'
)
_MANY_PLANES = re.compile(rb'images=(?!1$)|"truncated')
_ITEM_BYTES = {kind: struct.calcsize(f"<{code}") for kind, code in TIFF.DATA_FORMATS.items()}


def count_layouts(path: str, open_end: bool = False) -> int:
    """In how many ways the pages are stored. Raises `ValueError` if a directory is damaged.

    With `open_end`, the last page may point to where an instrument would have written the next.
    """
    with open_bytes(path) as file:
        return len({page.layout for page in _directories(file, open_end)})


def outline(path: str) -> Hashable:
    """Equal for sound files that can stand for one another as slices, and quick to find.

    Raises `ValueError` or `struct.error` for a file that needs a closer look.
    """
    with open_bytes(path) as file:
        pages = list(_directories(file, open_end=False))
        for page in pages:
            offsets, counts = (page.numbers(*codes) for codes in ((273, 324), (279, 325)))
            ends = [start + count for start, count in zip(offsets, counts, strict=True)]
            if not (all(offsets) and all(counts) and max(ends) <= page.size):
                raise ValueError("it lacks a strip or tile")
        first = pages[0]
        meaning = tuple(first.content(code) for code in _MEANING if code in first.entries)
        described = tuple(_DESCRIBES_PLANES.findall(first.content(270)))
        stored = sum(counts) if pages[-1].numbers(259) in ((), (1,)) else len(counts)
        # One directory may stand for a whole stack, whose size then shows whether it is all there.
        many = _STK_PLANES in first.entries or any(map(_MANY_PLANES.match, described))
        size = first.size if many and len(pages) == 1 else 0
        others = frozenset(first.entries)
        return tuple(page.layout for page in pages), others, meaning, described, stored, size


def check_plane_index(path: str) -> None:
    """Refuse a Micro-Manager index for which tifffile would set aside gigabytes."""
    with open_bytes(path) as file:
        size = file.seek(0, SEEK_END)
        file.seek(0)
        header = file.read(40).ljust(40, b"\0")
        order = "<" if header[:2] == b"II" else ">"
        mark, offset, *_, summary_bytes = struct.unpack_from(f"{order}8I", header, 8)
        file.seek(offset + 4)
        (count,) = struct.unpack(f"{order}I", file.read(4).ljust(4, b"\0"))
        if mark != _PLANE_INDEX or not count:
            return
        if summary_bytes <= size and offset + 8 + 20 * count <= size:
            # Each row has a plane's channel, slice, frame and position, and where it lies.
            rows = np.frombuffer(file.read(20 * count), f"{order}u4").reshape(count, 5)
            if np.prod(np.ptp(rows[:, :4], axis=0) + 1.0) <= max(100 * count, 1 << 16):
                return
    raise ValueError("its Micro-Manager index is invalid")


@dataclass(frozen=True)
class _Directory:
    file: BinaryIO
    size: int
    order: str
    pointer: struct.Struct
    entries: dict[int, _Entry]
    layout: tuple[_Entry, ...]
    """The entries that say how the page is stored."""

    def content(self, code: int) -> bytes:
        _, kind, count, value = self.entries.get(code, (code, 1, 0, 0))
        length = count * _ITEM_BYTES.get(kind, 0)
        if length <= self.pointer.size:
            return self.pointer.pack(value)[:length]
        self.file.seek(min(value, self.size))
        return self.file.read(min(length, self.size))

    def numbers(self, *codes: int) -> tuple[int, ...]:
        """The value of the first of these tags that is there."""
        for code in codes:
            if code in self.entries:
                _, kind, count, _ = self.entries[code]
                letter = TIFF.DATA_FORMATS[kind][-1]
                return struct.unpack(f"{self.order}{count}{letter}", self.content(code))
        return ()


def _directories(file: BinaryIO, open_end: bool) -> Iterator[_Directory]:
    size = file.seek(0, SEEK_END)
    file.seek(0)
    header = file.read(16)
    if header[:2] not in (b"II", b"MM"):
        raise ValueError("it does not start as a TIFF file does")
    order = "<" if header[:2] == b"II" else ">"
    big = b"+" in header[2:4]
    formats = ("Q", "HHQQ", "Q") if big else ("H", "HHII", "I")
    counter, entry, pointer = (struct.Struct(order + each) for each in formats)
    (offset,) = pointer.unpack_from(header, pointer.size)
    seen: set[int] = set()
    while offset:
        if offset in seen:
            raise ValueError(f"its list of pages runs in a circle after page {len(seen)}")
        seen.add(offset)
        file.seek(min(offset, size))
        (count,) = counter.unpack(file.read(counter.size).ljust(counter.size, b"\0"))
        if not count and open_end and len(seen) > 1:
            return
        if not count or offset + counter.size + count * entry.size + pointer.size > size:
            raise ValueError(f"the directory of page {len(seen)}, at byte {offset:,}, is missing")
        entries = list(entry.iter_unpack(file.read(count * entry.size)))
        (offset,) = pointer.unpack(file.read(pointer.size))
        layout = tuple(_checked(entries, pointer.size, size, len(seen)))
        by_code = {each[0]: each for each in reversed(entries)}
        yield _Directory(file, size, order, pointer, by_code, layout)


def _checked(entries: list[_Entry], inline: int, size: int, page: int) -> Iterator[_Entry]:
    """The entries that say how a page is stored."""
    for code, kind, count, value in entries:
        if code in _NEEDED:
            length = count * _ITEM_BYTES.get(kind, 0)
            if kind not in _ITEM_BYTES or (length > inline and not 8 <= value <= size - length):
                raise ValueError(f"the tag {TIFF.TAGS[code]} of page {page} is unreadable")
            if code in _LAYOUT:
                yield code, kind, count, value if length <= inline else 0
