"""Chunks and shards, encoded and decoded in the calling thread.

The zarr library spends about a millisecond on each chunk, on one event loop for all threads. That
is a fifth of the time to denoise 256 x 256 pixels. So outputs, and inputs in a folder with the
usual codecs, go straight through numcodecs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from os import SEEK_END
from pathlib import Path
from typing import Any, BinaryIO

import numcodecs
import numpy as np
from numpy.typing import NDArray
from zarr.storage import LocalStore

from nlm_stream.formats.zarr.chunking import Chunking
from nlm_stream.formats.zarr.integrity import ABSENT, is_whole_blosc
from nlm_stream.geometry.regions import Region, Shape, extent, pieces, relative, whole

_USUAL = ("blosc", "zstd", "gzip", "zlib")
_CHECKED_INDEX = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def encode_units(
    chunking: Chunking, box: Region, values: NDArray[Any]
) -> Iterator[tuple[str, bytes]]:
    """The key and the content of each chunk or shard in a box of the stored array."""
    codec = chunking.compressor and numcodecs.get_codec(chunking.compressor)
    chunks, unit = chunking.stored(chunking.chunks), chunking.stored(chunking.unit)
    dtype = chunking.dtype.newbyteorder("<")

    def encode(part: Region) -> bytes:
        chunk = np.zeros(chunks, dtype)
        chunk[whole(extent(part))] = values[relative(part, box)]
        return bytes(codec.encode(chunk)) if codec else chunk.tobytes()

    for place, part in pieces(box, unit):
        if not chunking.shards:
            yield chunking.key(place), encode(part)
            continue
        index = np.full((*np.floor_divide(unit, chunks), 2), ABSENT, "<u8")
        contents, offset = [], 0
        for inner, piece in pieces(part, chunks):
            contents.append(encode(piece))
            index[_within(inner, index)] = offset, len(contents[-1])
            offset += len(contents[-1])
        yield chunking.key(place), b"".join([*contents, numcodecs.CRC32C().encode(index)])


def _within(chunk: Shape, index: NDArray[Any]) -> Shape:
    """A chunk's place in its shard's index, from its place in the array."""
    return tuple(i % n for i, n in zip(chunk, index.shape, strict=False))


@dataclass(frozen=True)
class _Decoder:
    array: Any
    dtype: np.dtype[Any]
    codec: Any

    def __getitem__(self, region: Region) -> NDArray[Any]:
        array = self.array
        folder, chunks = Path(array.store.root, array.path), array.chunks
        fill = 0 if array.fill_value is None else array.fill_value
        values = np.full(extent(region), fill, self.dtype.newbyteorder("="))
        for place, part in pieces(region, array.shards or chunks):
            key = array.metadata.encode_chunk_key(place)
            try:
                file = (folder / key).open("rb", buffering=0)
            except FileNotFoundError:
                continue
            with file:
                contents = self._shard(file, part) if array.shards else [(part, file.read())]
                for piece, content in contents:
                    inside = tuple(
                        slice(side.start % n, side.start % n + side.stop - side.start)
                        for side, n in zip(piece, chunks, strict=True)
                    )
                    values[relative(piece, region)] = self._decode(key, content, chunks)[inside]
        return values

    def _shard(self, file: BinaryIO, part: Region) -> Iterator[tuple[Region, bytes]]:
        counts = np.floor_divide(self.array.shards, self.array.chunks).tolist()
        size = 16 * prod(counts) + 4
        file.seek(max(file.seek(0, SEEK_END) - size, 0))
        index = np.frombuffer(numcodecs.CRC32C().decode(file.read()), "<u8").reshape(*counts, 2)
        for inner, piece in pieces(part, self.array.chunks):
            offset, length = index[_within(inner, index)].tolist()
            if offset != ABSENT:
                file.seek(offset)
                yield piece, file.read(length)

    def _decode(self, key: str, content: bytes, shape: Shape) -> NDArray[Any]:
        if isinstance(self.codec, numcodecs.Blosc) and not is_whole_blosc(content):
            raise EOFError(f"the chunk {key} is incomplete")
        decoded = self.codec.decode(content) if self.codec else content
        return np.frombuffer(decoded, self.dtype).reshape(shape)


def direct_decoder(array: Any) -> _Decoder | None:
    """What reads regions of the array without the zarr library, if it is of the usual kind."""
    metadata = array.metadata.to_dict()
    if not isinstance(array.store, LocalStore) or array.dtype.kind not in "biuf":
        return None
    if metadata["zarr_format"] == 2:
        names = [metadata["compressor"]["id"]] if metadata["compressor"] else []
        usual, dtype = metadata["order"] == "C" and not metadata["filters"], array.dtype
    else:
        codecs, usual = metadata["codecs"], metadata["chunk_grid"]["name"] == "regular"
        if array.shards:
            sharding = codecs[0]["configuration"]
            usual &= list(sharding["index_codecs"]) == _CHECKED_INDEX
            codecs = sharding["codecs"] if sharding["index_location"] == "end" else codecs
        usual &= codecs[0]["name"] == "bytes"
        big = codecs[0].get("configuration", {}).get("endian") == "big"
        names = [codec["name"] for codec in codecs[1:]]
        dtype = array.dtype.newbyteorder(">" if big else "<")
    if not usual or len(names) > 1 or not set(names) <= set(_USUAL):
        return None
    return _Decoder(array, dtype, numcodecs.get_codec({"id": names[0]}) if names else None)
