"""Putting a tile into a level."""

import time
from functools import lru_cache
from typing import Any

from numpy.typing import NDArray

from nlm_stream.formats.raster import Level
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, relative
from nlm_stream.storage.locations import check_owned, is_url

WRITE_VALUES = 2**20
"""Tiles are encoded in parts of about this size."""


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
