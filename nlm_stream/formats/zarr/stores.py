"""The files of one zarr array: in a folder, at a URL, or in a store of the zarr library."""

import os
import posixpath
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore, StorePath, ZipStore

from nlm_stream.storage import remote
from nlm_stream.storage.locations import is_url, split_at_file


class Store(Protocol):
    @property
    def remote(self) -> bool:
        """Whether requests take long enough to be sent many at once."""

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """A file, a range of it, or with a negative `start` its end. None if it is not there."""


def open_store(location: str) -> Store:
    """The path may lead into a zip file."""
    if is_url(location):
        return _Url(location)
    file, inside = split_at_file(location)
    if Path(file).is_file():
        return LibraryStore(StorePath(ZipStore(file, mode="r"), inside))
    return _Folder(location)


@dataclass(frozen=True)
class _Folder:
    path: str
    remote = False

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            file = open(f"{self.path}/{key}", "rb")  # noqa: PTH123, SIM115 - a Path costs more
        except FileNotFoundError:
            self._check_links(key)
            return None
        with file:
            if start is None:
                return file.read()
            start, stop, _ = slice(start, stop).indices(file.seek(0, os.SEEK_END))
            file.seek(start)
            return file.read(stop - start)

    def _check_links(self, name: str) -> None:
        """DataLad and git-annex leave a link that leads nowhere for what has not been fetched."""
        while name and not os.path.lexists(f"{self.path}/{name}"):
            name = posixpath.dirname(name)
        if name and Path(self.path, name).is_symlink() and not Path(self.path, name).exists():
            raise FileNotFoundError(f"{name} is a link that leads nowhere")


@dataclass(frozen=True)
class _Url:
    url: str
    remote = True

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            return remote.read(f"{self.url}/{key}", start, stop)
        except PermissionError as error:
            raise PermissionError(
                f"{error}. A bucket that may not be listed also says so of a chunk that was never "
                "written, and the two cannot be told apart"
            ) from error


@dataclass(frozen=True)
class LibraryStore:
    place: Any
    """zarr's `StorePath`."""

    @property
    def remote(self) -> bool:
        return not isinstance(self.place.store, LocalStore | MemoryStore | ZipStore)

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        part: Any = None
        if start is not None:
            part = SuffixByteRequest(-start) if stop is None else RangeByteRequest(start, stop)
        found = remote.patiently(lambda: sync(self._get(key, part)))
        return None if found is None else remote.in_range(found.to_bytes(), start, stop)

    async def _get(self, key: str, part: Any) -> Any:
        await self.place.store._ensure_open()  # A zip store does not open itself.
        return await (self.place / key).get(default_buffer_prototype(), part)
