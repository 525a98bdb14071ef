"""Where data lives: an absolute path, or a URL that fsspec knows."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from nlm_stream.errors import InputError
from nlm_stream.files import replace_file
from nlm_stream.formats.format import import_extra

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location) is not None


def locate(source: str | os.PathLike[str]) -> str:
    """A URL without its last slash, or an absolute path that any process can follow."""
    text = os.fsdecode(source)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Name a file, a folder or a URL.")
    if text.startswith("file://"):
        from urllib.request import url2pathname

        text = url2pathname(urlparse(text).path)
    if is_url(text):
        return text.rstrip("/")
    path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - it keeps an unknown ~name
    # Only the file system knows where ".." leads from a link.
    return str(path.resolve() if ".." in path.parts else path)


def split_at_file(location: str) -> tuple[str, str]:
    """Split `scan.h5/entry/data` into the file and the path inside it, which may be empty."""
    if not is_url(location):
        path = Path(location)
        for parent in path.parents:
            if parent.is_file():
                return str(parent), path.relative_to(parent).as_posix()
    return location, ""


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3")
    fsspec = import_extra("fsspec", "s3")
    try:
        # Other processes write to the same store, so a cached listing would be stale.
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot reach {url}: {error}") from error


def exists(location: str) -> bool:
    if not is_url(location):
        return Path(location).exists()
    system, path = filesystem(location)
    return bool(system.exists(path))


def is_zarr(location: str) -> bool:
    """Whether a zarr array or group has its metadata here."""
    return any(exists(f"{location}/{name}") for name in ZARR_METADATA)


def write_atomically(location: str, content: bytes | memoryview) -> None:
    """Write a file that appears whole or not at all. A kill may leave a `*.partial` beside it."""
    if is_url(location):
        system, key = filesystem(location)
        system.pipe_file(key, bytes(content))
    else:
        replace_file(Path(location), content)
