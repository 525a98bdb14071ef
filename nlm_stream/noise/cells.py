"""A bounded, even sample of the small boxes of pixels from which noise is measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Result, Statistic, StoredBlock, Triple

_MOST_CELLS = 8192
_ENOUGH_CELLS = 256
_INCOMPLETE = np.uint64(1 << 63)
_SIDES = {2: (1, 8, 8), 3: (4, 4, 4)}


@dataclass(frozen=True)
class Cells:
    """Boxes that are not constant. Those of lowest rank are kept, whatever the order of merging."""

    values: NDArray[Any]
    """(cells, samples, z, y, x), as stored."""
    valid: NDArray[np.bool_]
    """(cells, z, y, x)."""
    rank: NDArray[np.uint64]
    """A hash of each cell's place. Cells with an invalid pixel rank last."""

    def select(self, which: NDArray[np.intp]) -> Self:
        return type(self)(self.values.take(which, 0), self.valid.take(which, 0), self.rank[which])

    def without_gaps(self) -> NDArray[Any]:
        """The values of the complete cells, halved first while invalid pixels spoil too many."""
        values, valid = self.values, self.valid[:, None]
        while True:
            complete = valid.all(axis=(1, 2, 3, 4))
            count = np.count_nonzero(complete)
            size = math.prod(valid.shape[2:])
            if count >= _ENOUGH_CELLS or 4 * count * size >= valid.sum() or size < 4:
                return values if complete.all() else values[complete]
            axis = 2 + int(np.argmax(valid.shape[2:]))
            halves = np.arange(valid.shape[axis] // 2 * 2).reshape(2, -1)
            values, valid = (
                np.concatenate([each.take(half, axis) for half in halves])
                for each in (values, valid)
            )


Pieces: TypeAlias = tuple[Cells, ...]


def cell_statistic(
    finish: Callable[[NDArray[Any]], Result],
) -> Statistic[StoredBlock, Pieces, Result]:
    """The first pass that hands valid (cells, samples, z, y, x) to `finish`, in scattered order."""
    return Statistic(_of_block, _merge, partial(_finish, finish), _enough)


def _of_block(block: StoredBlock) -> Pieces:
    core, shape = block.values, _cell_shape(block.image_shape)
    # The cells of a small image overlap, so that its few flat areas are not missed.
    small = math.prod(block.image_shape) <= _MOST_CELLS * math.prod(shape) // 2
    steps = [max(side // 2, 1) if small else side for side in shape]
    grid = tuple(slice(None, None, step) for step in steps)
    windows = sliding_window_view(core, shape, axis=(1, 2, 3))[:, *grid]
    values = np.moveaxis(windows, 0, 3).copy().reshape(-1, len(core), *shape)
    rank = _hash_places(block, windows.shape[1:4], steps) >> np.uint64(1)

    valid = np.isfinite(values).all(axis=1)
    if block.valid is not None:
        valid &= sliding_window_view(block.valid, shape)[grid].reshape(valid.shape)
    pixels, flat = valid.reshape(len(valid), -1), values.reshape(len(values), len(core), -1)
    rank[~pixels.all(axis=1)] |= _INCOMPLETE
    first = flat[np.arange(len(flat)), :, pixels.argmax(axis=1)]
    varies = ((flat != first[..., None]) & pixels[:, None]).any(axis=(1, 2))
    cells = Cells(values, valid, rank)
    cells = cells if varies.all() else cells.select(np.flatnonzero(varies))
    return (_lowest_ranks((cells,)) if len(cells.rank) > _MOST_CELLS else cells,)


def _cell_shape(image_shape: Triple) -> Triple:
    z, y, x = map(min, _SIDES[2 if image_shape[0] == 1 else 3], image_shape)
    return z, y, x


def _hash_places(
    block: StoredBlock, counts: tuple[int, ...], steps: list[int]
) -> NDArray[np.uint64]:
    place = np.array([block.frame], np.uint64)
    for start, count, step, extent in zip(
        block.origin, counts, steps, block.image_shape, strict=True
    ):
        along = np.arange(start, start + count * step, step, dtype=np.uint64)
        place = np.add.outer(place * np.uint64(extent), along).ravel()
    # Odd multipliers and shifts scatter the places, and never map two of them to one.
    for _ in range(2):
        place = (place + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        place ^= place >> np.uint64(32)
    return place


def _merge(a: Pieces, b: Pieces) -> Pieces:
    pieces = tuple(each for each in a + b if len(each.rank)) or a
    # Joining them at every merge would copy the same cells over and over.
    crowded = len(pieces) > 256 or sum(len(each.rank) for each in pieces) > 2 * _MOST_CELLS
    return (_lowest_ranks(pieces),) if crowded else pieces


def _lowest_ranks(pieces: Pieces) -> Cells:
    columns = zip(*((each.values, each.valid, each.rank) for each in pieces), strict=True)
    cells = Cells(*map(np.concatenate, columns)) if len(pieces) > 1 else pieces[0]
    return cells.select(np.argsort(cells.rank)[:_MOST_CELLS])


def _finish(finish: Callable[[NDArray[Any]], Result], pieces: Pieces) -> Result:
    return finish(_lowest_ranks(pieces).without_gaps())


def _enough(pieces: Pieces) -> bool:
    valid = sum(int(np.count_nonzero(each.valid)) for each in pieces)
    return valid >= _ENOUGH_CELLS * math.prod(pieces[0].valid.shape[1:])
