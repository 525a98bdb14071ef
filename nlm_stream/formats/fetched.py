"""Files that may lie on a server, from which only the bytes that are needed are fetched."""

import io
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from nlm_stream.formats.views import View
from nlm_stream.geometry.regions import Shape, grow
from nlm_stream.storage import remote
from nlm_stream.storage.files import checksum
from nlm_stream.storage.locations import is_url

_BLOCK_BYTES = 1 << 14
_REQUEST_BYTES = 1 << 20
"""About what a server sends in the time that it takes to start an answer."""


class Status(NamedTuple):
    size: int
    stamp: int
    """A number that changes with the file, and is the same on every machine that shares it."""


def status_of(location: str) -> Status:
    if not is_url(location):
        status = Path(location).stat()
        return Status(status.st_size, status.st_size + status.st_mtime_ns)

    def ask(**options: Any) -> dict[str, Any]:
        system, path = remote.filesystem(location, **options)
        return remote.patiently(lambda: system.info(path))

    try:
        stated = ask()
    except Exception as error:
        if type(error).__name__ != "NoCredentialsError":
            raise
        stated = ask(anon=True)
    if stated["type"] != "file" or stated["size"] is None:
        raise FileNotFoundError("it is no file whose size the server states")
    version = [stated.get(key) for key in ("size", "ETag", "LastModified", "Last-Modified")]
    return Status(stated["size"], checksum(repr(version).encode()))


def open_bytes(location: str, status: Status | None = None, buffering: int = -1) -> Any:
    """A binary file. With the `status` that a URL had, headers that were read since are at hand."""
    return _Remote(location, status) if is_url(location) else Path(location).open("rb", buffering)


class _Remote(io.RawIOBase):
    """Reads that follow one another are fetched in ever longer ranges."""

    def __init__(self, url: str, status: Status | None) -> None:
        self.name, self._status = url, status
        self._position, self._start, self._held = 0, 0, b""

    def __repr__(self) -> str:
        """h5py takes this for the file's name, if it is ASCII."""
        return quote(self.name, safe=":/")

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._status = self._status or status_of(self.name)
            offset += self._status.size
        self._position = offset + self._position * (whence == io.SEEK_CUR)
        return self._position

    def readinto(self, target: Any) -> int:
        view = memoryview(target).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def read(self, size: int = -1) -> bytes:
        at, end = self._position, self._start + len(self._held)
        if size and not self._start <= at <= end - size:
            follows = self._start <= at <= end + _BLOCK_BYTES
            ahead = min(4 * len(self._held), _REQUEST_BYTES) if follows else 0
            if self._status and max(size, ahead // 4) <= _BLOCK_BYTES:
                self._start = at - at % _BLOCK_BYTES
                starts = range(self._start, at + size, _BLOCK_BYTES)
                self._held = b"".join(_block(self.name, self._status, each) for each in starts)
            else:
                self._start, self._held = at, _fetch(self.name, self._status, at, max(size, ahead))
        data = self._held[at - self._start : at - self._start + size]
        self._position += len(data)
        return data


@lru_cache(maxsize=1024)
def _block(url: str, status: Status, start: int) -> bytes:
    return _fetch(url, status, start, _BLOCK_BYTES)


def _fetch(url: str, status: Status | None, start: int, size: int) -> bytes:
    def whole_range() -> bytes:
        data = remote.read(url, start, start + size)
        if data is None:
            raise FileNotFoundError(f"{url} is not there")
        # A proxy may cut an answer short, and h5py would fill the rest with what it finds.
        if len(data) < size and len(data) < (status or status_of(url)).size - start:
            raise ConnectionError("the server's answer ends early")
        return data

    return remote.patiently(whole_range)


@dataclass(frozen=True)
class Fetched(View):
    """The pixels of a file on a server. Raw ones come in whole rows, which one request gives."""

    @property
    def remote(self) -> bool:
        return True

    @cached_property
    def chunks(self) -> Shape:
        own = self.pixels.chunks
        room = _REQUEST_BYTES // self.dtype.itemsize
        return own if prod(own) > 1 else grow(own, self.shape, room, ())
