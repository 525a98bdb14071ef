"""Readers of formats whose whole table of contents is parsed at once."""

import io
import os
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from nlm_stream.formats.format import Reader
from nlm_stream.formats.raster import Raster, Series

T = TypeVar("T")
_TRUSTED_BYTES = 1 << 20


def once_a_process(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Keep what was parsed from a file until it changes, so that pixels need only its path."""

    @lru_cache(maxsize=4)  # A job's source, mask, flat and dark.
    def kept(path: str, version: tuple[int, ...]) -> T:
        return parse(path)

    def current(path: str) -> T:
        status = Path(path).stat()
        return kept(path, (status.st_ino, status.st_size, status.st_ctime_ns, os.getpid()))

    return current


def reader_of(images: Callable[[str], Mapping[Series, Callable[[], Raster]]]) -> Reader:
    """From a function that lists a file's series, each with a function that opens it."""
    return Reader(lambda path: list(images(path)), lambda path, series: images(path)[series]())


class BoundedFile(io.BufferedReader):
    """For a library that asks for any length that a header states, which Python sets aside."""

    def read(self, size: int | None = -1) -> bytes:
        if size and size > _TRUSTED_BYTES:
            size = min(size, os.fstat(self.fileno()).st_size)
        return super().read(size)


def open_bounded(path: str) -> BoundedFile:
    return BoundedFile(io.FileIO(path))
