"""Random access to a gzipped file, through one unpacked copy a process.

Gzip can only be read from its start, so reading it tile by tile would take quadratic time.
Unpacking it whole also verifies its checksum before any pixel is used.
"""

import errno
import gzip
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from nlm_stream.errors import InputError

_lock = threading.Lock()


def is_gzipped(path: str) -> bool:
    with Path(path).open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def read_start(path: str, length: int) -> bytes:
    """Up to so many bytes from the start of a file, or of what a gzipped file unpacks to."""
    content = bytearray()
    with (gzip.open if is_gzipped(path) else open)(path, "rb") as file:
        # One read would set aside the whole length, which a damaged header may put at gigabytes.
        while part := file.read(min(length - len(content), 1 << 20)):
            content += part
    return bytes(content)


def stated_size(path: str) -> int:
    """The unpacked size modulo 2**32, if the file is whole and was packed in one piece."""
    with Path(path).open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(4), "little")


@contextmanager
def unpacked(
    path: str, start: int = 0, opener: Callable[..., Any] | None = None
) -> Iterator[IO[bytes]]:
    """What is packed from byte `start` on, for one thread at a time. By default it is gzip."""
    status = Path(path).stat()
    # A forked process would share its parent's position in the file.
    version = (status.st_ino, status.st_size, status.st_mtime_ns, os.getpid())
    with _lock:
        yield _copy(path, version, start, opener).file


class _Copy:
    """A file without a name, which vanishes with this object or with the process."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


@lru_cache(maxsize=4)  # A job's source, mask, flat and dark.
def _copy(
    path: str, version: tuple[int, ...], start: int, opener: Callable[..., Any] | None
) -> _Copy:
    copy = _Copy()
    try:
        with Path(path).open("rb") as file:
            file.seek(start)
            with (opener or gzip.open)(file) as packed:
                shutil.copyfileobj(packed, copy.file, 1 << 20)
        copy.file.flush()
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise InputError(
            f"There is no room to unpack {path} in {tempfile.gettempdir()}. "
            "Point TMPDIR at a larger disk."
        ) from error
    return copy
