"""What the engine hands to the layers below it: blocks of pixels, and statistics over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Triple: TypeAlias = tuple[int, int, int]
"""One number each for z, y and x. A 2D image has one plane, and a radius of 0 along z."""

Floats: TypeAlias = NDArray[np.float32]


def add(*reaches: Triple) -> Triple:
    """The sum along each axis."""
    z, y, x = (sum(axis) for axis in zip(*reaches, strict=True))
    return z, y, x


def less(reach: Triple, part: Triple) -> Triple:
    """The difference along each axis."""
    z, y, x = (whole - each for whole, each in zip(reach, part, strict=True))
    return z, y, x


def spanning(axes: Sequence[int], distance: int = 1) -> Triple:
    """`distance` along `axes`, where z, y and x are 0, 1 and 2, and nothing along the others."""
    z, y, x = (distance * (each in axes) for each in range(3))
    return z, y, x


def trim(array: NDArray[Any], margin: Triple) -> NDArray[Any]:
    """A view without `margin` pixels at both ends of each of the last three axes."""
    z, y, x = (slice(m, n - m) for m, n in zip(margin, array.shape[-3:], strict=True))
    return array[..., z, y, x]


def narrow(array: NDArray[Any], halo: Triple, to: Triple) -> NDArray[Any]:
    """A view of an array that has `halo`, with only the smaller halo `to`."""
    return trim(array, less(halo, to))


@dataclass(frozen=True)
class StoredBlock:
    """A box of one frame and one channel, with all its colour samples, as it was stored.

    `values` is (samples, z, y, x), of any real type and any strides. It includes `halo` pixels on
    every side, mirrored where they lie outside the image.
    """

    values: NDArray[Any]
    valid: NDArray[np.bool_] | None
    """(z, y, x), false at masked-out and nodata pixels. NaN and infinity need not be marked."""
    halo: Triple
    origin: Triple
    """Where the first pixel inside the halo lies in the image."""
    image_shape: Triple
    frame: int = 0
    """The flat index along the `t` axes."""
    next_frame: "StoredBlock | None" = None
    """The same place in the next frame, or in the one before the last, if a statistic asks."""

    @property
    def core(self) -> NDArray[Any]:
        return trim(self.values, self.halo)


Input = TypeVar("Input")
Part = TypeVar("Part")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Statistic(Generic[Input, Part, Result]):
    """A global statistic, which the engine maps over sampled blocks and merges in a fixed order.

    The functions must pickle, and a part must stay small however many blocks it covers.
    """

    of_block: Callable[[Input], Part]
    merge: Callable[[Part, Part], Part]
    finish: Callable[[Part], Result]
    enough: Callable[[Part], bool]
    """False while too few of the pixels seen were usable, which makes the engine read more."""
    halo: Triple = (0, 0, 0)
    share: float = 1.0
    """The part of the default sample that it needs."""
    next_frame: bool = False
    """Whether blocks bring their `next_frame` along."""


class Survey(Protocol):
    """Runs the first pass over one index of the `c` axis."""

    def __call__(self, statistic: Statistic[StoredBlock, Any, Result]) -> Result: ...


@dataclass(frozen=True)
class Geometry:
    """What a fit needs to know of an image besides its pixels."""

    axes: str
    """As the model keeps them: `z` is already `t` in a slicewise run."""
    slicewise: bool
    extents: tuple[int, ...]
    """The lengths of the `z y x` axes that the image has, in that order, even those of 1."""
    spacing: tuple[float, ...] | None
    """The voxel size along the same axes, in one unit."""
    channels: int
    samples: int
    alpha: tuple[int, ...] = ()
    """The samples that pass through unchanged."""

    @property
    def ndim(self) -> int:
        """How many axes are searched across: 2 or 3."""
        return sum(extent > 1 for extent in self.extents)
