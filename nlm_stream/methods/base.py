"""The two halves of a method: the options that users give, and the filter fitted from them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Literal, Self, TypeAlias, get_args, get_origin

import numpy as np

from nlm_stream.checks import check_number
from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.geometry.blocks import (
    Floats,
    Geometry,
    Result,
    Statistic,
    StoredBlock,
    Survey,
    Triple,
    add,
)
from nlm_stream.methods.block import Block, make_block
from nlm_stream.noise.estimate import Estimate
from nlm_stream.noise.model import Noise

Radius: TypeAlias = int | tuple[int, ...]

MAX_PATCH_RADIUS = 15
MAX_SEARCH_RADIUS = 100
ENOUGH_PIXELS = 10_000
"""A first pass that has seen fewer valid pixels reads on."""
# Voxels count as far from cubic once one side is this many times another.
_ANISOTROPY = 1.5


def option(default: Any, help: str) -> Any:
    """A method's field, with the line that `--help` shows for it."""
    return field(default=default, metadata={"help": help})


def _check_radius(name: str, radius: Any, limit: int) -> Radius:
    radius = radius.tolist() if isinstance(radius, np.ndarray) else radius
    several = isinstance(radius, tuple | list)
    numbers = radius if several else [radius]
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in numbers)
    if not whole or not all(0 <= n <= limit for n in numbers) or (several and len(numbers) < 2):
        raise InputError(
            f"{name} must be a whole number from 0 to {limit}, or one for each spatial axis, "
            f"not {radius!r}."
        )
    return tuple(int(n) for n in numbers) if several else int(radius)


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options that every method has. `None` leaves the choice to the method."""

    patch_radius: Radius | None = option(None, "half the side of a patch: one number, or z,y,x")
    search_radius: Radius | None = option(None, "how far to look for similar patches, likewise")
    strength: float | None = option(None, "higher is smoother, lower is gentler")

    def __post_init__(self) -> None:
        for name, limit in ("patch_radius", MAX_PATCH_RADIUS), ("search_radius", MAX_SEARCH_RADIUS):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _check_radius(name, getattr(self, name), limit))
        self._check_number("strength", 1e-3, 1e3)
        for each in fields(self):
            value = getattr(self, each.name)
            if get_origin(each.type) is Literal and value not in get_args(each.type):
                raise unknown_choice(each.name, value, get_args(each.type))
            if each.type is bool and not isinstance(value, bool):
                raise InputError(f"{each.name} must be True or False, not {value!r}.")

    def _check_number(self, name: str, low: float, high: float) -> None:
        value = getattr(self, name)
        if value is not None or getattr(type(self), name) is not None:
            object.__setattr__(self, name, check_number(name, value, low, high))


@dataclass(frozen=True)
class Channel:
    """One index of the `c` axis, as a filter's `fit` sees it."""

    geometry: Geometry
    noise: tuple[Noise, ...]
    """One for each colour sample. At least one has noise."""
    _survey: Survey
    estimate: Estimate
    """All that the first pass found, which is nothing more if the noise was given."""

    @property
    def ndim(self) -> int:
        return self.geometry.ndim

    def survey(self, statistic: Statistic[Block, Any, Result]) -> Result:
        """Run a first pass over this channel."""
        of_block = partial(_of_stored, statistic.of_block, self.noise)
        return self._survey(replace(statistic, of_block=of_block))  # type: ignore[arg-type]

    def radius(self, given: Radius | None, in_2d: int, in_3d: int) -> Triple:
        """The radius along z, y and x. A default shrinks along axes with much coarser voxels."""
        extents = self.geometry.extents
        radii: Sequence[int]
        if given is None:
            radii = self._default_radii(in_2d if self.ndim == 2 else in_3d)
        elif isinstance(given, int):
            radii = [given] * self.ndim
        elif len(given) == len(extents):
            radii = [radius for radius, extent in zip(given, extents, strict=True) if extent > 1]
        elif len(given) == self.ndim:
            radii = given
        else:
            raise InputError(
                f"The radius {given} has {len(given)} numbers, but the image has {self.ndim} "
                "spatial axes. Give one number, or one for each axis in z y x order."
            )
        z, y, x = (0, *radii)[-3:]
        return z, y, x

    def _default_radii(self, radius: int) -> list[int]:
        extents, spacing = self.geometry.extents, self.geometry.spacing
        if spacing is None:
            return [radius] * self.ndim
        sides = [side for side, extent in zip(spacing, extents, strict=True) if extent > 1]
        ratios = [side / min(sides) for side in sides]
        return [radius if r < _ANISOTROPY else math.floor(radius / r + 0.5) for r in ratios]


def _of_stored(
    of_block: Callable[[Block], Result], noise: tuple[Noise, ...], stored_block: StoredBlock
) -> Result:
    return of_block(make_block(stored_block, noise))


@dataclass(frozen=True, kw_only=True)
class Filter(ABC):
    """A method with every choice made, for one channel.

    Its fields are what a model file stores and `Model.statistics` shows, so they are plain JSON
    types. `__post_init__` refuses values that no fit gives, since files can be edited.
    """

    patch: Triple
    search: Triple
    strength: float

    options: ClassVar[type[Method]]
    flexible: ClassVar[bool] = False
    """Whether it heeds `Block.level`, as uneven noise and a `time_radius` need."""
    bounded: ClassVar[bool] = False
    """Whether its results must be held within the values nearby, which a mean never leaves."""
    scales_noise: ClassVar[bool] = False
    """Whether `strength` multiplies the noise assumed, so that a repeat can pick it."""
    working_arrays: ClassVar[float] = 2
    """The peak memory of `change`, in float32 arrays the size of the block's values."""

    def __post_init__(self) -> None:
        Method(patch_radius=self.patch, search_radius=self.search, strength=self.strength)

    @classmethod
    @abstractmethod
    def fit(cls, method: Any, channel: Channel) -> Self:
        """Make every choice that `method` leaves open."""

    def with_strength(self, strength: float) -> Self:
        return replace(self, strength=strength)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of z, y and x, as 0, 1 and 2, along which it looks at other pixels."""
        return tuple(axis for axis in range(3) if self.patch[axis] or self.search[axis])

    @property
    def halo(self) -> Triple:
        """How far away a pixel can be and still affect the result."""
        return add(self.patch, self.search)

    @abstractmethod
    def change(self, block: Block) -> Floats:
        """The tile function: what to add to the values inside the halo to denoise them.

        A change, unlike a result, leaves float64 and 32-bit integers their own precision. It may be
        anything at invalid pixels.
        """
