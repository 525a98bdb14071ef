"""A bounded, even sample of the squares of pixels from which noise is measured."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Statistic, StoredBlock, Triple
from nlm_stream.noise.bands import SQUARE
from nlm_stream.noise.features import Direction

_MOST_SQUARES = 192
_ENOUGH_PIXELS = 2**16
_ARRAYS = "values", "valid", "paired", "rank"
_INCOMPLETE = np.uint64(1 << 63)


@dataclass(frozen=True)
class Squares:
    """Squares that are not constant. Those of lowest rank are kept, in any order of merging."""

    values: NDArray[Any]
    """(squares, versions, samples, 32, 32), as stored: each square, and then its partners."""
    valid: NDArray[np.bool_]
    """(squares, 32, 32). False also where a small image was mirrored to fill the square."""
    paired: NDArray[np.bool_]
    """Where the partners are valid too."""
    rank: NDArray[np.uint64]
    """A hash of each square's place. Squares with an invalid pixel rank last."""
    directions: tuple[Direction, ...]
    """In which the partners lie."""
    axes: Triple
    """The image's axis across the squares, and the two along them."""
    offered: int
    """From how many squares these were picked."""

    def select(self, which: NDArray[np.intp]) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in _ARRAYS})

    def settled(self) -> Self:
        """Valid only where the partners are, or without partners if they would spoil too much."""
        if 2 * np.count_nonzero(self.paired) >= np.count_nonzero(self.valid):
            return replace(self, valid=self.paired)
        return replace(self, values=self.values[:, :1], directions=())


Parts: TypeAlias = tuple[Squares, ...]


def square_statistic(mosaic: bool = False) -> Statistic[StoredBlock, Parts, Squares]:
    """The first pass that gathers the sample.

    With `mosaic`, the four pixels of each 2x2 are taken as the colour samples of one.
    """
    of_block = partial(_of_block, mosaic)
    return Statistic(of_block, _merge, _finish, _enough, share=0.5, next_frame=True)


def _axes(image_shape: Triple) -> Triple:
    """Squares lie in the planes, unless those are too narrow, as in a stack of sinograms."""
    z, y, x = image_shape
    if min(y, x) >= min(z, SQUARE // 2):
        return 0, 1, 2
    return (1, 0, 2) if y < x else (2, 0, 1)


def _of_block(mosaic: bool, block: StoredBlock) -> Parts:
    axes = _axes(block.image_shape)
    values, valid = _planes(block, axes, mosaic)
    depth, height, width = valid.shape
    # The last square along each axis ends at the edge, and starts at an even place like the rest.
    tops, lefts = (
        np.minimum(np.arange(0, n - SQUARE // 4, SQUARE), (n - SQUARE) // 2 * 2)
        for n in (height, width)
    )
    z, row, column = np.indices((depth, len(tops), len(lefts))).reshape(3, -1)
    y, x = tops[row], lefts[column]

    sources: dict[Direction | None, Any] = {None: (values, valid, z)}
    if block.next_frame:
        sources["frame"] = *_planes(block.next_frame, axes, mosaic), z
    if block.image_shape[axes[0]] > 1:
        sources["plane"] = values, valid, np.where(z + 1 < depth, z + 1, np.maximum(z - 1, 0))
    values = np.stack([_squares(each, planes, y, x) for each, _, planes in sources.values()], 1)
    valids = [_squares(each[None], planes, y, x)[:, 0] for _, each, planes in sources.values()]
    valid, paired = valids[0], reduce(np.logical_and, valids)

    pixels = valid.reshape(len(z), SQUARE**2)
    own = values[:, 0].reshape(len(z), -1, SQUARE**2)
    first = own[np.arange(len(z)), :, pixels.argmax(axis=1)]
    varying = np.flatnonzero(((own != first[..., None]) & pixels[:, None]).any(axis=(1, 2)))
    rank = _hash_places(block, axes, z, y, x) >> np.uint64(1)
    rank[~pixels.all(axis=1)] |= _INCOMPLETE
    squares = Squares(values, valid, paired, rank, tuple(filter(None, sources)), axes, len(varying))
    return (squares.select(varying[np.argsort(rank[varying])[:_MOST_SQUARES]]),)


def _squares(array: NDArray[Any], z: Any, y: Any, x: Any) -> NDArray[Any]:
    """The (squares, samples, 32, 32) pixels of (samples, z, y, x) that start at these places."""
    (samples, depth, height, width), (sample, *steps) = array.shape, array.strides
    shape = depth, height - SQUARE + 1, width - SQUARE + 1, samples, SQUARE, SQUARE
    return as_strided(array, shape, (*steps, sample, *steps[1:]), writeable=False)[z, y, x]


def _planes(block: StoredBlock, axes: Triple, mosaic: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """The (samples, planes, rows, columns) values, and where all samples are valid."""
    valid: Any
    values, valid = block.values, np.ones(block.values.shape[1:], bool)
    if values.dtype.kind == "f":
        valid = np.isfinite(values).all(axis=0)
    if block.valid is not None:
        valid &= block.valid
    if mosaic:
        # A background can start at an odd place.
        top, left = (start % 2 for start in block.origin[1:])
        values, valid = values[..., top:, left:], valid[..., top:, left:]
        height, width = (n // 2 * 2 for n in valid.shape[1:])
        phases = [np.s_[..., y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)]
        values = np.concatenate([values[phase] for phase in phases])
        valid = np.logical_and.reduce([valid[phase] for phase in phases])
    values, valid = values.transpose(0, *(axis + 1 for axis in axes)), valid.transpose(axes)
    if min(valid.shape[1:]) < SQUARE:
        lacking = [(0, 0), *((0, max(SQUARE - n, 0)) for n in valid.shape[1:])]
        values, valid = np.pad(values, [(0, 0), *lacking], "reflect"), np.pad(valid, lacking)
    return values, valid


def _hash_places(block: StoredBlock, axes: Triple, *places: NDArray[np.intp]) -> NDArray[np.uint64]:
    number = np.full(len(places[0]), block.frame, np.uint64)
    for axis, along in zip(axes, places, strict=True):
        number = number * np.uint64(block.image_shape[axis]) + (along + block.origin[axis]).astype(
            np.uint64
        )
    # Odd multipliers and shifts scatter the places, and never map two of them to one.
    for _ in range(2):
        number = (number + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        number ^= number >> np.uint64(32)
    return number


def _merge(a: Parts, b: Parts) -> Parts:
    parts = tuple(each for each in a + b if len(each.rank)) or a
    # Joining them at every merge would copy the same squares over and over.
    crowded = sum(len(each.rank) for each in parts) > 2 * _MOST_SQUARES
    return (_lowest_ranks(parts),) if crowded else parts


def _lowest_ranks(parts: Parts) -> Squares:
    if len(parts) == 1:
        return parts[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in parts]) for name in _ARRAYS
    }
    joined = replace(parts[0], **arrays, offered=sum(each.offered for each in parts))
    return joined.select(np.argsort(joined.rank, kind="stable")[:_MOST_SQUARES])


def _finish(parts: Parts) -> Squares:
    squares = _lowest_ranks(parts)
    # A part of a small image tells as much as all of it, and the first pass is much of its time.
    count = max(squares.offered // 3, _MOST_SQUARES // 2)
    return squares.select(np.arange(min(count, len(squares.rank)))).settled()


def _enough(parts: Parts) -> bool:
    return sum(int(np.count_nonzero(each.valid)) for each in parts) >= _ENOUGH_PIXELS
