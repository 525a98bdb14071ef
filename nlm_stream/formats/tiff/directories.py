"""A check of a file's chain of page directories.

tifffile only logs a broken chain or a tag beyond the file's end, and goes on with fewer pages or
without the tag.
"""

import struct
from collections.abc import Iterator
from io import SEEK_END
from pathlib import Path
from typing import BinaryIO, TypeAlias

from tifffile import TIFF

_Entry: TypeAlias = tuple[int, int, int, int]
"""A tag's code, type and count, and its value or where that lies."""

# Size, bits, compression, photometric, samples, strip, planes, predictor, tile and sample format.
_LAYOUT = frozenset({256, 257, 258, 259, 262, 277, 278, 284, 317, 322, 323, 339})
# Description, resolution, segments, sub-directories, JPEG tables, GeoTIFF and nodata. Intact files
# often have other tags that point nowhere, copied blindly from another file.
_NEEDED = _LAYOUT | {270, 282, 283, 273, 279, 324, 325, 330, 338, 347}
_NEEDED |= {33550, 33922, 34264, 34735, 34736, 34737, 42113}
_ITEM_BYTES = {kind: struct.calcsize(f"<{code}") for kind, code in TIFF.DATA_FORMATS.items()}


def count_layouts(path: str) -> int:
    """In how many ways the pages are stored. Raises `ValueError` if a directory is damaged."""
    with Path(path).open("rb") as file:
        return len(set(_layouts(file)))


def _layouts(file: BinaryIO) -> Iterator[tuple[_Entry, ...]]:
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
        if not count or offset + counter.size + count * entry.size + pointer.size > size:
            raise ValueError(f"the directory of page {len(seen)}, at byte {offset:,}, is missing")
        entries = entry.iter_unpack(file.read(count * entry.size))
        yield tuple(_checked(entries, pointer.size, size, len(seen)))
        (offset,) = pointer.unpack(file.read(pointer.size))


def _checked(entries: Iterator[_Entry], inline: int, size: int, page: int) -> Iterator[_Entry]:
    """The entries that say how a page is stored."""
    for code, kind, count, value in entries:
        if code in _NEEDED:
            length = count * _ITEM_BYTES.get(kind, 0)
            if kind not in _ITEM_BYTES or (length > inline and not 8 <= value <= size - length):
                raise ValueError(f"the tag {TIFF.TAGS[code]} of page {page} is unreadable")
            if code in _LAYOUT:
                yield code, kind, count, value if length <= inline else 0
