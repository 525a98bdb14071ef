"""One chunk to bytes and back, in the calling thread.

The zarr library spends about a millisecond on each chunk, on one event loop for all threads. That
is a fifth of the time to denoise 256 x 256 pixels, so the usual codecs are called directly. That
also lets each be held to the chunk's size, whatever a damaged header claims.
"""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any

import imagecodecs
import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore, StorePath

from nlm_stream.geometry.regions import Shape
from nlm_stream.storage.files import checksum

_BLOSC_HEADER = 16


def with_checksum(content: bytes) -> bytes:
    """As zarr's `crc32c` codec stores it."""
    return content + checksum(content).to_bytes(4, "little")


def without_checksum(content: Any) -> memoryview:
    view = memoryview(content)
    if len(view) < 4 or checksum(view[:-4]) != int.from_bytes(view[-4:], "little"):
        raise ValueError("its checksum is wrong")
    return view[:-4]


def compress(compressor: Mapping[str, Any] | None, chunk: NDArray[Any]) -> bytes:
    """`compressor` is spelled as in zarr 2."""
    if compressor is None:
        return chunk.tobytes()
    if compressor["id"] == "zlib":
        # libdeflate writes the same format several times as fast as zlib itself.
        return bytes(imagecodecs.deflate_encode(chunk.tobytes(), compressor["level"]))
    # Every zstd decoder verifies a frame that has a checksum, without being told to.
    checked = {"checksum": True} if compressor["id"] == "zstd" else {}
    return bytes(numcodecs.get_codec({**compressor, **checked}).encode(chunk))


def _unblosc(content: Any, most: int) -> Any:
    # Blosc trusts its header: it would read past the end of a short chunk, into other memory.
    if len(content) < _BLOSC_HEADER:
        raise ValueError("it is incomplete")
    _, decoded, _, stored = np.frombuffer(content, "<u4", 4).tolist()
    if not _BLOSC_HEADER <= stored <= len(content) or decoded > most:
        raise ValueError("it is incomplete, or its header is wrong")
    return numcodecs.Blosc().decode(content)


def _inflating(decode: Callable[..., Any], ratio: int) -> Callable[[Any, int], Any]:
    """`ratio` is the best that the format can reach, which bounds what wrong metadata costs."""
    return lambda content, most: decode(content, out=min(most, ratio * len(content)))


_UNPACKERS: dict[str, Callable[[Any, int], Any]] = {
    "crc32c": lambda content, most: without_checksum(content),
    "blosc": _unblosc,
    "zstd": _inflating(imagecodecs.zstd_decode, 2**15),
    "zlib": _inflating(imagecodecs.deflate_decode, 1032),
    "gzip": _inflating(imagecodecs.gzip_decode, 1032),
}


class ChunkDecoder:
    """It undoes the last codecs itself, as far as it knows them, and leaves the rest to zarr.

    `metadata` is that of the array, with the codecs of its inner chunks if it has shards.
    """

    def __init__(self, metadata: Mapping[str, Any], shape: Shape, dtype: np.dtype[Any]) -> None:
        self._shape, self._dtype = shape, dtype
        self._unpackers: list[Callable[[Any, int], Any]] = []
        rest = self._rest_of_2(metadata) if "compressor" in metadata else self._rest_of_3(metadata)
        self._rest = rest and zarr.AsyncArray(rest, StorePath(MemoryStore())).metadata
        self._size = prod(shape) * dtype.itemsize

    def __call__(self, content: Any) -> NDArray[Any]:
        for step, unpack in enumerate(self._unpackers, 1):
            exact = step == len(self._unpackers) and not self._rest
            # What is still encoded may be larger than its pixels, as with a filter to float64.
            content = unpack(content, self._size if exact else 8 * self._size + 2**16)
        if self._rest:
            key = self._rest.encode_chunk_key((0,) * len(self._shape))
            store = StorePath(MemoryStore({key: Buffer.from_bytes(bytes(content))}))
            return np.asarray(zarr.Array(zarr.AsyncArray(self._rest, store))[...])
        if len(content) != self._size:
            raise ValueError(f"it holds {len(content)} bytes of pixels, not {self._size}")
        return np.frombuffer(content, self._dtype).reshape(self._shape)

    def _rest_of_2(self, metadata: Mapping[str, Any]) -> Any:
        compressor = metadata["compressor"]
        if compressor and compressor["id"] in _UNPACKERS.keys() - {"crc32c"}:
            self._unpackers, compressor = [_UNPACKERS[compressor["id"]]], None
        if compressor or metadata["filters"] or metadata["order"] != "C":
            return {**metadata, "shape": self._shape, "compressor": compressor}
        return None

    def _rest_of_3(self, metadata: Mapping[str, Any]) -> Any:
        codecs = list(metadata["codecs"])
        while unpack := _UNPACKERS.get(_plain_name(codecs[-1])):
            self._unpackers.append(unpack)
            codecs.pop()
        if order := byte_order(codecs):
            self._dtype = self._dtype.newbyteorder(order)
            return None
        grid = {"name": "regular", "configuration": {"chunk_shape": self._shape}}
        return {**metadata, "shape": self._shape, "chunk_grid": grid, "codecs": codecs}


def _plain_name(codec: Mapping[str, Any]) -> str:
    """numcodecs' compressors write what zarr's own do. Its checksum may lie elsewhere."""
    name = str(codec["name"])
    return name if name.endswith("crc32c") else name.removeprefix("numcodecs.")


def byte_order(codecs: Sequence[Mapping[str, Any]]) -> Any:
    """The byte order if the codecs only lay numbers out as they are, and otherwise None."""
    if [codec["name"] for codec in codecs] != ["bytes"]:
        return None
    return ">" if codecs[0].get("configuration", {}).get("endian") == "big" else "<"
