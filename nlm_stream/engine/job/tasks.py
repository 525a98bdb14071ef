"""What a worker does in a file job. Every task can be repeated, or cut short, without harm."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.job.receipts import Receipt
from nlm_stream.engine.plan.costs import WRITE_VALUES
from nlm_stream.engine.runners.overlap import on_a_core
from nlm_stream.engine.source.source import Excerpt, Sent
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.formats.raster import Level
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, describe, relative
from nlm_stream.storage.files import checksum
from nlm_stream.storage.locations import check_owned, is_url


@dataclass(frozen=True)
class TileWriter:
    """Denoises a tile, stores it, and leaves its receipt."""

    denoiser: Denoiser
    level: Level
    region: Region
    """The part of the image that the level holds."""
    tile: Shape
    folder: str
    receipts: str

    def __call__(self, tile: Region, sent: Sent) -> None:
        place = relative(tile, self.region)
        with failures(f"The tile {describe(tile)}"):
            excerpt = self.denoiser.read(tile, sent)
            of_input = _checksum_of(excerpt)
            values = on_a_core(self.denoiser.denoise, tile, excerpt)
            del excerpt
            store(self.level, place, values, self.folder)
            of_both = checksum(np.ascontiguousarray(values), of_input)
            Receipt.of(self.tile, place, of_both).save(self.receipts)


@dataclass(frozen=True)
class TileChecker:
    """Gives the receipt that a stored tile would get today, or None if it cannot be read."""

    denoiser: Denoiser
    level: Level
    region: Region
    tile: Shape

    def __call__(self, tile: Region, sent: Sent) -> Receipt | None:
        place = relative(tile, self.region)
        with failures(f"Checking the tile {describe(tile)}"):
            of_input = _checksum_of(self.denoiser.read(tile, sent))
            try:
                values = self.level[place]
            except InputError:
                return None
            return Receipt.of(self.tile, place, checksum(np.ascontiguousarray(values), of_input))


def _checksum_of(excerpt: Excerpt) -> int:
    of_values = checksum(np.ascontiguousarray(excerpt.values))
    return of_values if excerpt.valid is None else checksum(np.packbits(excerpt.valid), of_values)


def store(level: Level, tile: Region, values: NDArray[Any], folder: str) -> None:
    """Write a tile of whole units in parts, as long as the run still owns `folder`."""
    for part in regions.cut(tile, regions.grow(level.unit, values.shape, WRITE_VALUES, ())):
        if is_url(folder):
            _check_once_a_second(folder, int(time.time()))
        else:
            check_owned(folder)
        level.write(part, values[relative(part, tile)])


@lru_cache(maxsize=16)
def _check_once_a_second(folder: str, second: int) -> None:
    check_owned(folder)


@contextmanager
def failures(what: str) -> Iterator[None]:
    """Turn any error into a `ProcessingError` that says what failed, and why."""
    try:
        yield
    except ProcessingError:
        raise
    except Exception as error:
        raise ProcessingError(f"{what} failed. {explain(error)}") from error


def explain(error: Exception) -> str:
    """The cause, and the cure where there is a usual one."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out: give a lower memory limit or fewer workers."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk is full ({error.strerror}): free some space."
    return f"{type(error).__name__}: {str(error).rstrip('.')}."
