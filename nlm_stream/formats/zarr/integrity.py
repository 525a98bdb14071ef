"""Catching chunks that are cut off, where the codecs would not.

Blosc trusts the size in its own header, so it reads past the end of a short chunk, and returns
whatever lies there in memory.
"""

from math import prod
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import StorePath, WrapperStore

_BLOSC_HEADER = 16
ABSENT = 2**64 - 1
"""The offset and the length, in a shard's index, of a chunk that was not written."""


def is_whole_blosc(content: Any) -> bool:
    stated = int.from_bytes(bytes(content[12:_BLOSC_HEADER]), "little")
    return _BLOSC_HEADER <= stated <= len(content)


def checked(array: Any) -> Any:
    """The same array, read through a store that raises on a chunk or shard that is cut off."""
    metadata = array.metadata.to_dict()
    codec = metadata["codecs"][-1] if "codecs" in metadata else metadata["compressor"] or {}
    store = _CheckedStore(array.store)
    store.blosc = (codec.get("name") or codec.get("id")) in ("blosc", "numcodecs.blosc")
    # An index at the end of a shard is lost with the end, which its checksum reveals.
    if array.shards and codec.get("configuration", {}).get("index_location") == "start":
        store.index_bytes = 16 * prod(array.shards) // prod(array.chunks)
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


class _CheckedStore(WrapperStore[Store]):
    blosc = False
    index_bytes = 0

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        await self._ensure_open()
        value = await super().get(key, prototype, byte_range)
        if value is None:
            return None
        content = value.as_numpy_array()
        intact = len(content) > 0
        if self.blosc:
            intact = is_whole_blosc(content)
        elif self.index_bytes and (byte_range is None or getattr(byte_range, "start", None) == 0):
            intact = await self._holds_its_chunks(key, prototype, content)
        if not intact:
            raise EOFError(f"the chunk {key} is incomplete")
        return value

    async def _holds_its_chunks(self, key: str, prototype: BufferPrototype, start: Any) -> bool:
        if len(start) < self.index_bytes:
            return False
        index = np.frombuffer(start[: self.index_bytes].tobytes(), "<u8").reshape(-1, 2)
        end = int(index[index[:, 0] != ABSENT].sum(axis=1).max(initial=1))
        last = await super().get(key, prototype, RangeByteRequest(end - 1, end))
        return last is not None and len(last) == 1
