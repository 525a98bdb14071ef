"""Local files: written whole or not at all, synced to the disk, and checked."""

import errno
import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.AppleDouble|Icon\r|Thumbs\.db.*|desktop\.ini|\.directory|@eaDir"
    r"|\.nfs.*|\.fuse_hidden.*|\.smbdelete.*|\.ipynb_checkpoints",
    re.IGNORECASE,
)
# A journal commits many waiting syncs at once, which matters on a spinning disk or a network.
_SYNCS_AT_ONCE = 16
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)


def is_clutter(name: str) -> bool:
    """Whether a file is one that operating systems and file servers leave in any folder."""
    return _CLUTTER.fullmatch(name) is not None


def checksum(content: Any, start: int = 0) -> int:
    """The CRC-32C of bytes or a C-ordered array, continued from `start`."""
    # Before 1.9 the library takes no memoryview, but any array.
    return int(google_crc32c.extend(start, np.frombuffer(content, np.uint8)))


def replace_file(
    path: Path, content: bytes | memoryview, within: Path | None = None, lasting: bool = False
) -> None:
    """Write `path` and its folders. A kill may leave a `*.partial` file beside it.

    It is on the disk when this returns, unless it is work in progress `within` a folder. That
    folder must exist, and is never made anew. Work that is `lasting` starts on its way to the disk
    at once, so that a later `sync` has little to wait for.
    """
    # The name is cut short so that the temporary one is never over the file system's limit.
    temporary = path.with_name(f"{path.name[:32]}.{os.urandom(8).hex()}.partial")
    try:
        try:
            file = temporary.open("wb")
        except FileNotFoundError:
            _make_folder(path.parent, within)
            file = temporary.open("wb")
        with file:
            file.write(content)
            if lasting and hasattr(os, "posix_fadvise"):
                file.flush()
                with suppress(OSError):
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        sync([] if within else [temporary])
        temporary.replace(path)
        sync([] if within else [path.parent])
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def _make_folder(folder: Path, within: Path | None) -> None:
    if within is None:
        folder.mkdir(parents=True, exist_ok=True)
        return
    for name in folder.relative_to(within).parts:
        within /= name
        within.mkdir(exist_ok=True)


def walk(folder: str) -> Iterator[os.DirEntry[str]]:
    """All that lies below a folder. Unlike `os.walk`, it raises where it cannot look."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from walk(entry.path)
            yield entry


def sync_tree(path: str) -> None:
    """Wait until a file, or a folder and all below it, would survive a power cut."""
    if Path(path).is_dir():
        below = (entry.path for entry in walk(path))
        with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
            while some := list(islice(below, 64 * _SYNCS_AT_ONCE)):
                shares = (some[first::_SYNCS_AT_ONCE] for first in range(_SYNCS_AT_ONCE))
                list(pool.map(sync, filter(None, shares)))
    sync([path])


def sync(paths: Iterable[str | Path]) -> None:
    """Wait until each file's content, or each folder's list of names, is on the disk."""
    for path in paths:
        try:
            # Windows syncs only what is open for writing.
            descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            # Some systems cannot sync a folder, or anything. A failed write must still surface.
            if error.errno not in _CANNOT_SYNC:
                raise
