"""Regions of a zarr array, to and from the files of its chunks and shards."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.zarr.chunking import Chunking
from nlm_stream.formats.zarr.codecs import (
    ChunkDecoder,
    byte_order,
    compress,
    with_checksum,
    without_checksum,
)
from nlm_stream.formats.zarr.stores import Store
from nlm_stream.geometry.regions import Region, Shape, counts, extent, pieces, relative, whole
from nlm_stream.storage.remote import concurrently

_ABSENT = 2**64 - 1
"""The offset and the length, in a shard's index, of a chunk that was not written."""
_LONGEST_JOINED_READ = 2**22
_TRIES = 3


class _Unsound(ValueError):
    """What was read is wrong. It may have been spoilt on its way, so it is worth reading again."""


def encode_units(
    chunking: Chunking, box: Region, values: NDArray[Any]
) -> Iterator[tuple[str, bytes]]:
    """The key and the content of each chunk or shard in a box of the stored array."""
    chunks, unit = chunking.stored(chunking.chunks), chunking.stored(chunking.unit)
    dtype, compressor = chunking.dtype.newbyteorder("<"), chunking.compressor

    def encode(part: Region) -> bytes:
        chunk = (np.empty if extent(part) == chunks else np.zeros)(chunks, dtype)
        chunk[whole(extent(part))] = values[relative(part, box)]
        content = compress(compressor, chunk)
        return with_checksum(content) if chunking.zarr_format == 3 else content

    for place, part in pieces(box, unit):
        if not chunking.shards:
            yield chunking.key(place), encode(part)
            continue
        index = np.full((*counts(unit, chunks), 2), _ABSENT, "<u8")
        contents, offset = [], 0
        for inner, piece in pieces(part, chunks):
            contents.append(encode(piece))
            index[_within(inner, index)] = offset, len(contents[-1])
            offset += len(contents[-1])
        yield chunking.key(place), b"".join([*contents, with_checksum(index.tobytes())])


def _within(chunk: Shape, index: NDArray[Any]) -> Shape:
    """A chunk's place in its shard's index, from its place in the array."""
    return tuple(i % n for i, n in zip(chunk, index.shape, strict=False))


@dataclass
class _Read:
    """One request: a chunk's file, or chunks that follow each other in a shard."""

    key: str
    parts: list[tuple[Region, slice]]
    """What is wanted of each chunk, and where the chunk lies in the answer."""
    start: int | None = None
    stop: int | None = None


@dataclass(frozen=True)
class _ShardIndex:
    """How the table of a shard's chunks is stored."""

    counts: Shape
    byte_order: str
    checked: bool
    at_end: bool

    @property
    def size(self) -> int:
        return 16 * prod(self.counts) + 4 * self.checked

    def read(self, store: Store, key: str) -> NDArray[Any] | None:
        content = store.read(key, -self.size) if self.at_end else store.read(key, 0, self.size)
        if content is None:
            return None
        with _blamed(key):
            if len(content) != self.size:
                raise ValueError("it is incomplete")
            table = without_checksum(content) if self.checked else content
        index = np.frombuffer(table, f"{self.byte_order}u8").reshape(*self.counts, 2)
        if not self.checked and not self._fits(index, store, key):
            raise _Unsound(f"the shard {key} is incomplete, or its index is damaged")
        return index

    def _fits(self, index: NDArray[Any], store: Store, key: str) -> bool:
        """Whether the chunks lie apart, and within the file.

        A shard that has lost its end yields a shifted index, most of whose entries look sound.
        """
        stored = np.unique(index[(index != _ABSENT).any(axis=-1)], axis=0)
        if not len(stored):
            return True
        starts, stops = stored[:, 0], stored.sum(axis=1)
        if stored.max() >= 2**48 or not stored[:, 1].all() or (stops[:-1] > starts[1:]).any():
            return False
        end = int(stops[-1]) + self.size * self.at_end
        return len(store.read(key, end - 1, end) or b"") == 1


class ChunkReader:
    """Reads regions of `array`, of which it uses only the metadata, from `store`.

    A chunk that is not there reads as the fill value, unless the array must be `complete`.
    """

    def __init__(self, array: Any, store: Store, complete: bool = False) -> None:
        self._store, self._complete = store, complete
        self._marker = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        self._key = array.metadata.encode_chunk_key
        self._fill = 0 if array.fill_value is None else array.fill_value
        self._dtype = array.dtype if array.dtype.isnative else array.dtype.newbyteorder("=")
        metadata = array.metadata.to_dict()
        self._unit = self._chunks = array.shards or array.chunks
        self._index = None
        if array.shards:
            sharding = metadata["codecs"][0]["configuration"]
            codecs = list(sharding["index_codecs"])
            checked = codecs[-1]["name"] == "crc32c"
            if order := byte_order(codecs[: len(codecs) - checked]):
                self._chunks, at_end = array.chunks, sharding["index_location"] == "end"
                self._index = _ShardIndex(counts(self._unit, self._chunks), order, checked, at_end)
                metadata["codecs"] = sharding["codecs"]
        self._decode = ChunkDecoder(metadata, self._chunks, array.dtype)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        for _ in range(_TRIES - 1):
            with suppress(_Unsound):
                return self._read(region)
        return self._read(region)

    def _read(self, region: Region) -> NDArray[Any]:
        values = np.empty(extent(region), self._dtype)
        absent: list[str] = []

        def fill(part: Region, key: str | None = None) -> None:
            values[relative(part, region)] = self._fill
            absent.extend([key] if key else [])

        def locate(unit: tuple[Shape, Region]) -> list[_Read]:
            key, part = self._key(unit[0]), unit[1]
            if self._index is None:
                return [_Read(key, [(part, slice(None))])]
            index = self._index.read(self._store, key)
            if index is None:
                fill(part, key)
                return []
            return self._reads_in_shard(key, index, part, fill)

        def load(read: _Read) -> None:
            content = self._store.read(read.key, read.start, read.stop)
            if content is None and self._index is None:
                fill(read.parts[0][0], read.key)
                return
            for part, piece in self._decoded(read, content or b""):
                values[relative(part, region)] = piece

        units = list(pieces(region, self._unit))
        located = self._each(locate, units) if self._index else map(locate, units)
        self._each(load, [read for reads in located for read in reads])
        if absent and self._complete:
            raise FileNotFoundError(f"the chunk {absent[0]} is missing")
        if absent:
            self._confirm_absent(absent)
        return values

    def _confirm_absent(self, keys: Sequence[str]) -> None:
        """Raise unless these chunks were never written, and so stand for the fill value."""
        store = self._store
        # While a disk is unmounted or a store deleted, every chunk seems so.
        if store.read(self._marker) is None:
            raise FileNotFoundError("the zarr array is no longer there")
        if any(self._each(lambda key: store.read(key, 0, 1) is not None, keys)):
            raise _Unsound("some chunks come and go")

    def _each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return concurrently(function, items) if self._store.remote else list(map(function, items))

    def _reads_in_shard(
        self, key: str, index: NDArray[Any], part: Region, fill: Callable[[Region], None]
    ) -> list[_Read]:
        entries = [
            (index[_within(inner, index)].tolist(), piece)
            for inner, piece in pieces(part, self._chunks)
        ]
        reads: list[_Read] = []
        start = 0
        for (offset, length), piece in sorted(entries, key=lambda entry: entry[0]):
            if offset == length == _ABSENT:
                fill(piece)
                continue
            if not reads or reads[-1].stop != offset or offset - start > _LONGEST_JOINED_READ:
                start = offset
                reads.append(_Read(key, [], start))
            reads[-1].parts.append((piece, slice(offset - start, offset - start + length)))
            reads[-1].stop = offset + length
        return reads

    def _decoded(self, read: _Read, content: bytes) -> Iterator[tuple[Region, NDArray[Any]]]:
        for part, place in read.parts:
            inside = tuple(
                slice(side.start % n, side.start % n + side.stop - side.start)
                for side, n in zip(part, self._chunks, strict=True)
            )
            with _blamed(read.key):
                if len(content) < (place.stop or 1):
                    raise ValueError("it is incomplete")
                chunk = self._decode(memoryview(content)[place])
            yield part, chunk[inside]


@contextmanager
def _blamed(key: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Each codec has errors of its own.
        raise _Unsound(f"the chunk {key} is damaged ({error})") from error
