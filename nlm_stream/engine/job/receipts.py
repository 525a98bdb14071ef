"""Proof that a tile is done: an empty file, named for the tile and a checksum.

The checksum covers the tile's input and its result. A resume computes it again from the input and
the stored chunks, so it trusts neither the order of an earlier run's writes nor the disk.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.storage import remote
from nlm_stream.storage.locations import is_url, names_in

_NAME = re.compile(r"([1-9]\d*(?:x[1-9]\d*)*)_(\d+(?:\.\d+)*)_([0-9a-f]{8})", re.ASCII)


class Receipt(NamedTuple):
    tile: Shape
    """The shape of the run's tiles, which may change from one run to the next."""
    place: Shape
    """Its index in the grid of those."""
    checksum: int

    @classmethod
    def of(cls, tile: Shape, region: Region, checksum: int) -> "Receipt":
        return cls(tile, place_of(region, tile), checksum)

    def save(self, folder: str) -> None:
        name = f"{'x'.join(map(str, self.tile))}_{'.'.join(map(str, self.place))}"
        location = f"{folder}/{name}_{self.checksum:08x}"
        if is_url(folder):
            remote.write(location, b"")
        else:
            Path(location).write_bytes(b"")


def place_of(region: Region, tile: Shape) -> Shape:
    return tuple(part.start // side for part, side in zip(region, tile, strict=True))


def load_receipts(folder: str, shape: Shape, unit: Shape) -> set[Receipt]:
    """Those in `folder` that can be tiles of an output of this shape and unit."""
    found = set()
    for match in filter(None, map(_NAME.fullmatch, names_in(folder))):
        tile, place = tuple(map(int, match[1].split("x"))), tuple(map(int, match[2].split(".")))
        sides = zip(tile, place, shape, unit, strict=False)
        fits = all(index * side < n and (side >= n or side % u == 0) for side, index, n, u in sides)
        if fits and len(tile) == len(place) == len(shape):
            found.add(Receipt(tile, place, int(match[3], 16)))
    return found


def covered(
    receipts: Iterable[Receipt], shape: Shape, unit: Shape, tile: Shape
) -> NDArray[np.bool_]:
    """For each place in a grid of `tile`, whether the receipts cover all of it."""
    units: Any = np.zeros(regions.counts(shape, unit), bool)
    for each in receipts:
        sides = zip(each.place, regions.counts(each.tile, unit), strict=True)
        units[tuple(slice(index * n, (index + 1) * n) for index, n in sides)] = True
    for axis, step in enumerate(regions.counts(tile, unit)):
        units = np.logical_and.reduceat(units, range(0, units.shape[axis], step), axis)
    return np.asarray(units)
