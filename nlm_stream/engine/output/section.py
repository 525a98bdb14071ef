"""One task's share of a packed output: a box of a level, made of whole chunks and whole segments.

Its pixels move from the staged chunks, through a file of compressed segments if need be, into the
output. Each copy is removed as soon as the next is complete, so the disk holds the image once.
A receipt says where the pixels are, so a step that is repeated after that does nothing.
"""

import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.output.raw_level import RawLevel
from nlm_stream.engine.output.receipts import Receipt
from nlm_stream.errors import InputError
from nlm_stream.formats.packing import Packing
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, pieces, relative, start_of
from nlm_stream.storage.files import checksum

_READ_BYTES = 2 << 20
_RESTORED_BYTES = 8 << 20
_ENTRY = np.dtype([("size", "<i8"), ("checksum", "<u4"), ("offset", "<i8"), ("placed", "?")])
"""One a segment. The offset is in the output once it is placed, and before in the part."""


@dataclass(frozen=True)
class Section:
    packing: Packing
    level: RawLevel
    region: Region
    output: Path
    receipt: Receipt

    @cached_property
    def grid(self) -> Region:
        """Its place in the level's grid of segments."""
        sides = zip(self.region, self.packing.segments.box, strict=True)
        return tuple(slice(part.start // side, -(-part.stop // side)) for part, side in sides)

    def encode(self) -> NDArray[Any]:
        """Replace the chunks by one part file of segments, and return their sizes."""
        table = self._table()
        if table is None:
            table = np.empty(extent(self.grid), _ENTRY)
            with self._part.open("wb") as part:
                for index, content in self._encoded():
                    table[index] = len(content), checksum(content), part.tell(), False
                    part.write(content)
            self._save(table)
        self.level.remove(self.region)
        return table["size"].astype(np.uint32)

    def place(self, offsets: NDArray[Any]) -> None:
        """Write the segments into the output, whose files must exist."""
        table = self._table()
        if table is None or not table["placed"].all():
            contents = self._encoded() if table is None else self._stored(table)
            placed = np.empty(extent(self.grid), _ENTRY)
            for path, group in groupby(contents, lambda each: self._file(each[0])):
                with open_for_writing(path) as file:
                    for index, content in group:
                        file.seek(offsets[index])
                        file.write(content)
                        placed[index] = len(content), checksum(content), offsets[index], True
            self._save(placed)
        self.level.remove(self.region)
        self._part.unlink(missing_ok=True)

    def restore(self) -> None:
        """Turn the segments back into chunks. Those that are damaged stay missing."""
        table, level = self._table(), self.level
        if table is None:
            return
        size = _RESTORED_BYTES // level.dtype.itemsize
        for box in regions.cut(
            self.region, regions.grow(level.unit, extent(self.region), size, ())
        ):
            with suppress(InputError):
                level.write(box, self._decoded(table, box))
        Path(self.receipt.location).unlink()
        self._part.unlink(missing_ok=True)
        for index in map(tuple, np.argwhere(table["placed"])):
            _free(self._file(index), int(table[index]["offset"]), int(table[index]["size"]))

    def _segments(self, region: Region) -> Iterator[tuple[Shape, Region]]:
        """Each segment that a region touches: its index in this section, and their common part."""
        corner = start_of(self.grid)
        for index, part in pieces(region, self.packing.segments.box):
            yield tuple(i - first for i, first in zip(index, corner, strict=True)), part

    def _encoded(self) -> Iterator[tuple[Shape, bytes]]:
        size = _READ_BYTES // self.level.dtype.itemsize
        box = regions.grow(self.packing.segments.box, extent(self.region), size, ())
        for batch in regions.cut(self.region, box):
            values = self.level[batch]
            for index, part in self._segments(batch):
                yield index, self.packing.segments.encode(values[relative(part, batch)])

    def _stored(self, table: NDArray[Any]) -> Iterator[tuple[Shape, bytes]]:
        for index, _ in self._segments(self.region):
            yield index, self._read(table, index)

    def _decoded(self, table: NDArray[Any], region: Region) -> NDArray[Any]:
        values, segments = np.empty(extent(region), self.level.dtype), self.packing.segments
        for index, part in self._segments(region):
            box = regions.snap(part, segments.box, self.level.shape)
            segment = segments.decode(self._read(table, index), extent(box))
            values[relative(part, region)] = segment[relative(part, box)]
        return values

    def _read(self, table: NDArray[Any], index: Shape) -> bytes:
        size, expected, offset, placed = table[index].item()
        path = self._file(index) if placed else self._part
        with suppress(FileNotFoundError), path.open("rb") as file:
            file.seek(offset)
            if checksum(content := file.read(size)) == expected:
                return content
        raise InputError(f"The staged file {path} is missing or damaged.")

    def _file(self, index: Shape) -> Path:
        names = self.packing.names
        if not names:
            return self.output
        counts = regions.counts(self.level.shape, self.packing.segments.box)
        number = int(np.ravel_multi_index(np.add(index, start_of(self.grid)), counts))
        return self.output / names[number * len(names) // prod(counts)]

    @property
    def _part(self) -> Path:
        return Path(f"{self.receipt.location}.part")

    @property
    def _layout(self) -> int:
        """So that a receipt fails if another run cut up or compressed the section otherwise."""
        return checksum(repr((self.packing.segments, self.region)).encode())

    def _save(self, table: NDArray[Any]) -> None:
        self.receipt.save(self._layout, self.level.staging, table.tobytes())

    def _table(self) -> NDArray[Any] | None:
        notes = self.receipt.notes(self._layout)
        return None if notes is None else np.frombuffer(notes, _ENTRY).reshape(extent(self.grid))


def section_memory(level: RawLevel, segment: Shape) -> int:
    """The most that a step holds: a batch or a chunk with its copies, and a segment with its."""
    item = level.dtype.itemsize
    held = min(max(2 * _RESTORED_BYTES, prod(level.unit) * item), prod(level.shape) * item)
    return held + (prod(level.unit) + 5 * prod(segment)) * item


def open_for_writing(path: Path, create: bool = False) -> BinaryIO:
    """Open a file of which other tasks write other parts, and so never empty it.

    It is not opened for reading, or NFS would write back whole pages, with stale bytes in them.
    """
    flags = os.O_WRONLY | getattr(os, "O_BINARY", 0) | (os.O_CREAT if create else 0)
    return os.fdopen(os.open(path, flags, 0o666), "wb")


def _free(path: Path, offset: int, size: int) -> None:
    """Give back the disk space of part of a file, where the system can."""
    start = -(-offset // mmap.PAGESIZE) * mmap.PAGESIZE
    length = (offset + size - start) // mmap.PAGESIZE * mmap.PAGESIZE
    if length > 0 and hasattr(mmap, "MADV_REMOVE"):
        with (
            suppress(OSError, ValueError),
            path.open("r+b") as file,
            mmap.mmap(file.fileno(), length, offset=start) as pages,
        ):
            pages.madvise(mmap.MADV_REMOVE)
