"""A level of an unfinished output, as one file a chunk: the raw pixels, then their checksums."""

from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Stored
from nlm_stream.formats.raw import read_box
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, pieces, relative, snap
from nlm_stream.storage.files import checksum, replace_file

_CHECKED_BYTES = 1 << 15
"""Each run of this length has its own checksum, so that a part of a chunk is cheap to check."""


@dataclass(frozen=True)
class RawLevel(Stored):
    """Uncompressed chunks, so that a writer can take any plane or strip without decoding."""

    staging: str
    number: int
    shape: Shape
    dtype: np.dtype[Any]
    unit: Shape

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        for index, part in pieces(region, self.unit):
            path, box = self._path(index), snap(part, self.unit, self.shape)
            try:
                with path.open("rb") as file:
                    checked = _CheckedFile(file, prod(extent(box)) * self.dtype.itemsize)
                    piece = read_box(checked, 0, extent(box), self.dtype, relative(part, box))
            except (FileNotFoundError, EOFError) as error:
                raise InputError(f"The staged chunk {path} is missing or damaged.") from error
            values[relative(part, region)] = piece
        return values

    def write(self, region: Region, values: NDArray[Any]) -> None:
        for index, part in pieces(region, self.unit):
            size = prod(extent(part)) * self.dtype.itemsize
            content = np.empty(size + _table_bytes(size), np.uint8)
            pixels = content[:size]
            pixels.view(self.dtype).reshape(extent(part))[...] = values[relative(part, region)]
            content[size:] = _checksums(pixels).view(np.uint8)
            replace_file(self._path(index), content.data, Path(self.staging))

    def remove(self, region: Region) -> None:
        """Free the disk space of whole chunks."""
        for index, _ in pieces(region, self.unit):
            self._path(index).unlink(missing_ok=True)

    def _path(self, index: Shape) -> Path:
        return Path("/".join((self.staging, "levels", *map(str, (self.number, *index)))))


class _CheckedFile:
    """The pixels in a chunk's file. It raises `EOFError` for bytes that are not as written."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size, self._position = file, size, 0
        file.seek(size)
        self._table = file.read(_table_bytes(size))

    def seek(self, position: int) -> None:
        self._position = position

    def readinto(self, target: memoryview) -> int:
        run, skipped = divmod(self._position, _CHECKED_BYTES)
        start = run * _CHECKED_BYTES
        length = -(-(skipped + len(target)) // _CHECKED_BYTES) * _CHECKED_BYTES
        self._file.seek(start)
        content = np.frombuffer(self._file.read(min(length, self._size - start)), np.uint8)
        found = _checksums(content).tobytes()
        if len(content) < skipped + len(target) or not self._table.startswith(found, 4 * run):
            raise EOFError
        target[:] = content[skipped : skipped + len(target)].data
        self._position += len(target)
        return len(target)


def _table_bytes(size: int) -> int:
    return 4 * -(-size // _CHECKED_BYTES)


def _checksums(content: NDArray[np.uint8]) -> NDArray[Any]:
    starts = range(0, len(content), _CHECKED_BYTES)
    return np.array([checksum(content[at : at + _CHECKED_BYTES]) for at in starts], "<u4")
