"""The groups and arrays of a zarr store, in a folder, in a zip file or at a URL."""

import json
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.zip import ZipFileSystem

from nlm_stream.formats.format import reading
from nlm_stream.formats.storage.locations import filesystem, is_url, split_at_file


@dataclass(frozen=True)
class Node:
    """A place in a store, which need not hold anything."""

    system: Any
    path: str
    """Within the file system."""
    location: str
    """As a user would name it."""

    def child(self, name: str) -> "Node":
        return Node(self.system, posixpath.join(self.path, name), f"{self.location}/{name}")

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "Node":
        location = self.location.removesuffix(self.name).rstrip("/\\")
        return Node(self.system, posixpath.dirname(self.path), location)

    def folders(self) -> list[str]:
        entries = self.system.ls(self.path, detail=True)
        paths = (e["name"] for e in entries if e["type"] == "directory" or e.get("islink"))
        names = (posixpath.basename(path.rstrip("/")) for path in paths if path != self.path)
        visible = (name for name in names if not name.startswith((".", "__MACOSX")))
        return sorted(visible, key=lambda name: (not name.isdigit(), name.zfill(20), name))

    def content(self, name: str) -> bytes | None:
        try:
            return bytes(self.system.cat_file(posixpath.join(self.path, name)))
        except (FileNotFoundError, NotADirectoryError, KeyError):
            return None

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """The content of `zarr.json`, `.zarray` or `.zgroup`. Empty if there is none."""
        documents = (self._document(name) for name in ("zarr.json", ".zarray", ".zgroup"))
        return next((document for document in documents if document), {})

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    @cached_property
    def attributes(self) -> dict[str, Any]:
        if self.metadata.get("zarr_format") == 3:
            return dict(self.metadata.get("attributes") or {})
        return self._document(".zattrs")

    @property
    def ome(self) -> dict[str, Any]:
        """OME-Zarr's attributes, which have had a key of their own since 0.5."""
        nested = self.attributes.get("ome")
        return self.attributes | nested if isinstance(nested, dict) else self.attributes

    def _document(self, name: str) -> dict[str, Any]:
        content = self.content(name)
        if content is None:
            return {}
        with reading(f"{self.location}/{name}"):
            return dict(json.loads(content))


@contextmanager
def open_node(location: str) -> Iterator[Node]:
    file, inside = split_at_file(location)
    if is_url(location):
        yield Node(*filesystem(location), location)
    elif Path(file).is_file():
        ZipFile(file).close()  # Fails cleanly on a damaged archive, which fsspec does not.
        with Path(file).open("rb") as archive:
            yield Node(ZipFileSystem(archive), inside, location)
    else:
        yield Node(LocalFileSystem(), Path(location).as_posix(), location)
