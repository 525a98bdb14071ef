"""A bounded, even sample of the small boxes of pixels from which noise is measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nlm_stream.blocks import Block, Result, Statistic, Triple

_MOST_CELLS = 8192
_ENOUGH_CELLS = 256
_INCOMPLETE = np.uint64(1 << 63)
SIDES = {2: (1, 8, 8), 3: (4, 4, 4)}


@dataclass(frozen=True)
class Cells:
    """Boxes that are not constant. Those of lowest rank are kept, whatever the order of merging."""

    values: NDArray[Any]
    """(cells, samples, z, y, x), as stored."""
    valid: NDArray[np.bool_]
    """(cells, z, y, x)."""
    rank: NDArray[np.uint64]
    """A hash of each cell's place. Cells with an invalid pixel rank last."""

    @property
    def complete(self) -> NDArray[np.bool_]:
        return self.rank < _INCOMPLETE

    def select(self, which: NDArray[Any]) -> Self:
        return type(self)(self.values[which], self.valid[which], self.rank[which])


def cell_statistic(finish: Callable[[Cells], Result]) -> Statistic[Block, Cells, Result]:
    """The first pass that hands a sample of cells to `finish`."""
    return Statistic(_of_block, _merge, finish, _enough)


def _of_block(block: Block) -> Cells:
    core = block.core
    shape = _cell_shape(block.image_shape)
    if any(have < need for have, need in zip(core.shape[1:], shape, strict=True)):
        values = np.empty((0, len(core), *shape), core.dtype)
        return Cells(values, np.empty((0, *shape), bool), np.empty(0, np.uint64))

    # The cells of a small image overlap, so that its few flat areas are not missed.
    small = math.prod(block.image_shape) < _MOST_CELLS * math.prod(shape) // 2
    steps = [max(side // 2, 1) if small else side for side in shape]
    grid = tuple(slice(None, None, step) for step in steps)
    windows = sliding_window_view(core, shape, axis=(1, 2, 3))[:, *grid]
    values = np.moveaxis(windows, 0, 3).reshape(-1, len(core), *shape)
    valid = np.isfinite(values).all(axis=1)
    if block.valid is not None:
        valid &= sliding_window_view(block.valid, shape)[grid].reshape(valid.shape)

    pixels = valid.reshape(len(valid), -1)
    rank = _hash_places(block, windows.shape[1:4], steps) >> np.uint64(1)
    rank[~pixels.all(axis=1)] |= _INCOMPLETE
    flat = values.reshape(len(values), len(core), -1)
    first = flat[np.arange(len(flat)), :, pixels.argmax(axis=1)]
    varies = ((flat != first[..., None]) & pixels[:, None]).any(axis=(1, 2))
    cells = Cells(values, valid, rank)
    return _bounded(cells if varies.all() else cells.select(varies))


def _cell_shape(image_shape: Triple) -> Triple:
    z, y, x = map(min, SIDES[2 if image_shape[0] == 1 else 3], image_shape)
    return z, y, x


def _hash_places(block: Block, counts: tuple[int, ...], steps: list[int]) -> NDArray[np.uint64]:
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


def _merge(a: Cells, b: Cells) -> Cells:
    if len(a.rank) == _MOST_CELLS:
        b = b.select(b.rank < a.rank.max())
    if not len(b.rank):
        return a
    pairs = (a.values, b.values), (a.valid, b.valid), (a.rank, b.rank)
    return _bounded(Cells(*map(np.concatenate, pairs)))


def _bounded(cells: Cells) -> Cells:
    if len(cells.rank) <= _MOST_CELLS:
        return cells
    return cells.select(np.sort(np.argpartition(cells.rank, _MOST_CELLS)[:_MOST_CELLS]))


def _enough(cells: Cells) -> bool:
    return len(cells.rank) == _MOST_CELLS or np.count_nonzero(cells.complete) >= _ENOUGH_CELLS
