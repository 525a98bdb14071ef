"""Proof that a task is done: a small file, named for the task's box and sealed with a checksum.

The seal covers what the task vouches for: for a tile, its input and its result. A resume
computes that again, so it trusts neither the order of an earlier run's writes nor the disk.
"""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.storage.files import checksum
from nlm_stream.storage.locations import names_in, read_file, write_atomically

_NAME = re.compile(r"([1-9]\d*(?:x[1-9]\d*)*)_(\d+(?:\.\d+)*)", re.ASCII)


class Receipt(NamedTuple):
    folder: str
    box: Shape
    """The shape of the run's tiles or sections, which may change from one run to the next."""
    place: Shape
    """Its index in the grid of those."""

    @property
    def location(self) -> str:
        return f"{self.folder}/{'x'.join(map(str, self.box))}_{'.'.join(map(str, self.place))}"

    def save(self, vouched: int, within: str, notes: bytes = b"") -> None:
        """`vouched` is a checksum, and `within` the run's folder."""
        write_atomically(self.location, notes + checksum(notes, vouched).to_bytes(4), within)

    def notes(self, vouched: int) -> bytes | None:
        """None unless it is there, is intact, and vouches for this checksum."""
        content = read_file(self.location) or b""
        return content[:-4] if checksum(content[:-4], vouched).to_bytes(4) == content[-4:] else None


def place_of(region: Region, box: Shape) -> Shape:
    return tuple(part.start // side for part, side in zip(region, box, strict=True))


def list_receipts(folder: str, shape: Shape, unit: Shape) -> set[Receipt]:
    """Those in `folder` that can be tiles of an output of this shape and unit."""
    found = set()
    for match in filter(None, map(_NAME.fullmatch, names_in(folder))):
        tile, place = tuple(map(int, match[1].split("x"))), tuple(map(int, match[2].split(".")))
        sides = zip(tile, place, shape, unit, strict=False)
        fits = all(index * side < n and (side >= n or side % u == 0) for side, index, n, u in sides)
        if fits and len(tile) == len(place) == len(shape):
            found.add(Receipt(folder, tile, place))
    return found


def covered(
    receipts: Iterable[Receipt], shape: Shape, unit: Shape, tile: Shape
) -> NDArray[np.bool_]:
    """For each place in a grid of `tile`, whether the receipts cover all of it."""
    units: Any = np.zeros(regions.counts(shape, unit), bool)
    for each in receipts:
        sides = zip(each.place, regions.counts(each.box, unit), strict=True)
        units[tuple(slice(index * n, (index + 1) * n) for index, n in sides)] = True
    for axis, step in enumerate(regions.counts(tile, unit)):
        units = np.logical_and.reduceat(units, range(0, units.shape[axis], step), axis)
    return np.asarray(units)
