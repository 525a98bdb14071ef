"""The groups and arrays of a zarr store, in a folder, in a zip file or at a URL."""

import json
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.zip import ZipFileSystem

from nlm_stream.formats.format import reading
from nlm_stream.storage import remote
from nlm_stream.storage.locations import is_url, split_at_file

_OF_ZARR_2 = (".zarray", ".zgroup", ".zattrs")


@dataclass(frozen=True)
class Node:
    """A place in a store, which need not hold anything."""

    system: Any
    """None at a URL."""
    path: str
    """Within the file system, or the URL without its scheme."""
    location: str
    """As a user would name it."""
    above: "Node | None" = None
    """The node whose child it is, if it was reached from there."""

    def child(self, name: str) -> "Node":
        return Node(self.system, posixpath.join(self.path, name), f"{self.location}/{name}", self)

    @property
    def name(self) -> str:
        """Empty at the top, which for a URL is the host or the bucket."""
        return posixpath.basename(self.path) if self.system or "/" in self.path else ""

    @cached_property
    def parent(self) -> "Node":
        path = posixpath.dirname(self.path)
        if self.above and self.above.path == path:
            return self.above
        location = self.location.removesuffix(self.name).rstrip("/\\")
        return Node(self.system, path, location)

    def folders(self) -> list[str]:
        """By a listing, or where a server gives none, by consolidated metadata."""
        names = self._listed() or {path.partition("/")[0] for path in self._consolidated}
        visible = (name for name in names if not name.startswith((".", "__MACOSX")))
        return sorted(filter(None, visible), key=lambda n: (not n.isdigit(), n.zfill(20), n))

    def _listed(self) -> list[str]:
        if self.system is None:
            with suppress(PermissionError):
                return remote.names(self.location, folders_only=True)
            return []
        try:
            entries = self.system.ls(self.path, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return []
        paths = (e["name"] for e in entries if e["type"] == "directory" or e.get("islink"))
        return [posixpath.basename(path.rstrip("/")) for path in paths if path != self.path]

    @cached_property
    def _consolidated(self) -> list[str]:
        """The paths of the groups and arrays below, as it or a group above lists them."""
        if self.above and self.above._consolidated:
            prefix = f"{self.path.removeprefix(self.above.path).strip('/')}/"
            inside = (path for path in self.above._consolidated if path.startswith(prefix))
            return [path.removeprefix(prefix) for path in inside]
        if self.metadata.get("zarr_format") == 3:
            return list((self.metadata.get("consolidated_metadata") or {}).get("metadata", ()))
        keys = self._parsed(".zmetadata", self.content(".zmetadata")).get("metadata", ())
        return [posixpath.dirname(key) for key in keys]

    def content(self, name: str) -> bytes | None:
        """None if there is no such file."""
        if self.system is None:
            return self._fetch(name)
        try:
            return bytes(self.system.cat_file(posixpath.join(self.path, name)))
        except (FileNotFoundError, NotADirectoryError, KeyError):
            return None

    def _fetch(self, name: str) -> bytes | None:
        """A bucket that may not be listed says "forbidden" of every key that it lacks."""
        try:
            return remote.read(f"{self.location}/{name}")
        except PermissionError:
            # A server that says "not found" of some files means what it says of the others.
            if self._first_answer is None:
                raise
            return None

    @cached_property
    def _first_answer(self) -> bytes | PermissionError | None:
        """To a request for `zarr.json`."""
        if self.system is not None:
            return self.content("zarr.json")
        try:
            return remote.read(f"{self.location}/zarr.json")
        except PermissionError as error:
            return error

    @property
    def refusal(self) -> PermissionError | None:
        """Why there is no metadata, if a server would not say whether there is any."""
        answer = self._first_answer
        return answer if isinstance(answer, PermissionError) and not self.metadata else None

    @cached_property
    def _documents(self) -> dict[str, dict[str, Any]]:
        if isinstance(self._first_answer, bytes):
            return {"zarr.json": self._parsed("zarr.json", self._first_answer)}
        if self.above and self.above.metadata.get("zarr_format") == 3 and not self.system:
            return {}
        each: Any = map if self.system else remote.concurrently
        contents = zip(_OF_ZARR_2, each(self.content, _OF_ZARR_2), strict=True)
        return {name: self._parsed(name, content) for name, content in contents}

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """The content of `zarr.json`, `.zarray` or `.zgroup`. Empty if there is none."""
        documents = (each for name, each in self._documents.items() if name != ".zattrs")
        return next(filter(None, documents), {})

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return dict(self._documents.get(".zattrs") or self.metadata.get("attributes") or {})

    @property
    def ome(self) -> dict[str, Any]:
        """OME-Zarr's attributes, which have had a key of their own since 0.5."""
        nested = self.attributes.get("ome")
        return self.attributes | nested if isinstance(nested, dict) else self.attributes

    def _parsed(self, name: str, content: bytes | None) -> dict[str, Any]:
        if content is None:
            return {}
        with reading(f"{self.location}/{name}"):
            return dict(json.loads(content))


@contextmanager
def open_node(location: str) -> Iterator[Node]:
    file, inside = split_at_file(location)
    if is_url(location):
        yield Node(None, location.partition("://")[2], location)
    elif Path(file).is_file():
        ZipFile(file).close()  # Fails cleanly on a damaged archive, which fsspec does not.
        with Path(file).open("rb") as archive:
            yield Node(ZipFileSystem(archive), inside, location)
    else:
        yield Node(LocalFileSystem(), Path(location).as_posix(), location)
