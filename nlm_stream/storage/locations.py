"""Where data lives: an absolute path, or a URL that fsspec knows."""

import os
import re
from pathlib import Path
from urllib.parse import urlparse

from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.storage import remote
from nlm_stream.storage.files import replace_file

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


class JobLost(ProcessingError):
    """A run no longer owns its job."""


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


def exists(location: str) -> bool:
    """Whether this process can see something there."""
    if not is_url(location):
        return Path(location).exists()
    try:
        return remote.exists(location)
    except PermissionError:
        return False


def is_zarr(location: str) -> bool:
    """Whether a zarr array or group has its metadata here."""
    return any(exists(f"{location}/{name}") for name in ZARR_METADATA)


def read_file(location: str) -> bytes | None:
    """None if it is not there. Any other failure raises."""
    if is_url(location):
        return remote.read(location)
    try:
        return Path(location).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def names_in(folder: str) -> list[str]:
    """What lies directly in a folder, which need not exist."""
    if is_url(folder):
        return remote.names(folder)
    try:
        return os.listdir(folder)  # noqa: PTH208 - only the names are wanted
    except FileNotFoundError:
        return []


def remove_file(location: str) -> None:
    if is_url(location):
        remote.remove(location)
    else:
        Path(location).unlink(missing_ok=True)


def check_owned(folder: str) -> None:
    """Fail unless the run that was given `folder` for its work may still write.

    Each run has its own, which goes when the run ends or another takes the job over. On an object
    store it is the run's lease.
    """
    if not (remote.read(folder) is not None if is_url(folder) else Path(folder).exists()):
        raise JobLost(
            f"{folder} is gone: another run has taken this job over, it was deleted, or a worker "
            "cannot see it. Unless another run is at work, run the job again."
        )


def write_atomically(
    location: str, content: bytes | memoryview, within: str | None = None, lasting: bool = False
) -> None:
    """Write a file that appears whole or not at all. A kill may leave a `*.partial` beside it.

    With `within`, a run's folder, a write that comes too late cannot harm a later run's work.
    `lasting` is for files that will be part of the output.
    """
    if not is_url(location):
        replace_file(Path(location), content, Path(within) if within else None, lasting)
    elif not (within and remote.create(location, bytes(content))):
        # A request may be held up for any time, so only the job's owner replaces an object.
        if within:
            check_owned(within)
        remote.write(location, bytes(content))
