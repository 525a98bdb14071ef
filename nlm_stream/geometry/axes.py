"""What each axis of an array means, and how that maps to (samples, z, y, x) blocks."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import Any

from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Triple
from nlm_stream.geometry.regions import Region, whole

log = logging.getLogger(__name__)

MAX_AXES = 16
MAX_CHANNELS = 100_000
UNKNOWN = "?"


def check_axes(axes: object, shape: tuple[int, ...]) -> str:
    """The `axes` option in lower case, refused unless it describes an array of this shape."""
    if not isinstance(axes, str) or not set(axes.lower()) <= set("tczyxs"):
        raise InputError(
            f"axes must be a string of the letters t c z y x s, such as 'zyx', not {axes!r}."
        )
    if len(axes) != len(shape):
        raise InputError(
            f"axes {axes!r} has {len(axes)} letters, but the image has {len(shape)} axes, "
            f"{shape}. Give one letter for each."
        )
    if _repeats(axes.lower()):
        raise InputError(f"axes {axes!r} has a letter twice. Only t may repeat.")
    return axes.lower()


def complete_axes(known: str, shape: tuple[int, ...], of_model: str = "") -> str:
    """Fill in each `?`: from a model's axes if they fit, or else by a guess, which is logged."""
    if UNKNOWN not in known:
        return known
    if len(of_model) == len(known):
        pairs = zip(known, of_model, strict=True)
        filled = "".join(theirs if ours == UNKNOWN else ours for ours, theirs in pairs)
        if not _repeats(filled):
            return filled
    letters = list(known)
    if len(shape) >= 3 and known[-1] == UNKNOWN and 2 <= shape[-1] <= 4 and "s" not in known:
        letters[-1] = "s"
    free = [letter for letter in "zyx" if letter not in known]
    for axis in reversed(range(len(letters))):
        if letters[axis] == UNKNOWN:
            letters[axis] = free.pop() if free else "t"
    guess = "".join(letters)
    log.info("Guessed the axes %s from the shape %s. Give axes if that is wrong.", guess, shape)
    return guess


def _repeats(axes: str) -> bool:
    return any(axes.count(letter) > 1 for letter in "czyxs")


@dataclass(frozen=True)
class Layout:
    """The part that each axis plays in a run."""

    shape: tuple[int, ...]
    axes: str
    slicewise: bool = False

    def __post_init__(self) -> None:
        if len(self.shape) > MAX_AXES:
            raise InputError(
                f"The image has {len(self.shape)} axes, and the limit is {MAX_AXES}. "
                "Reshape it so that its frames lie along one axis."
            )
        if (channels := self.length("c") * self.length("s")) > MAX_CHANNELS:
            raise InputError(
                f"The image has {channels:,} channels, and the limit is {MAX_CHANNELS:,}. "
                "Name that axis t, so that its frames share one noise model."
            )
        if len(self.space) < 2:
            raise InputError(
                f"An image needs at least two spatial axes longer than 1, but the shape "
                f"{self.shape} with axes {self.roles!r} has {len(self.space)}. Give a 2D or 3D "
                "image, or name its axes."
            )

    @cached_property
    def roles(self) -> str:
        """The axes as they are treated: `z` is `t` in a slicewise run."""
        return self.axes.replace("z", "t") if self.slicewise else self.axes

    def positions(self, letters: str) -> tuple[int, ...]:
        """Where the axes with these roles lie, in the order of the letters."""
        return tuple(self.roles.index(letter) for letter in letters if letter in self.roles)

    @cached_property
    def space(self) -> tuple[int, ...]:
        """The axes that are searched across, in z y x order."""
        return tuple(axis for axis in self.positions("zyx") if self.shape[axis] > 1)

    @cached_property
    def frames(self) -> tuple[int, ...]:
        return tuple(axis for axis, role in enumerate(self.roles) if role == "t")

    def length(self, letter: str) -> int:
        """The length of the `c` or `s` axis, which is 1 if there is none."""
        return math.prod(self.shape[axis] for axis in self.positions(letter))

    def spatial_axes(self, count: int) -> list[int] | None:
        """The axes meant by `count` values "for each spatial axis", in the array's order.

        A user may or may not count an axis of length 1, or the `z` of a slicewise run.
        """
        named = [axis for axis, letter in enumerate(self.axes) if letter in "zyx"]
        long = [axis for axis in named if self.shape[axis] > 1]
        choices = named, long, sorted(self.positions("zyx")), sorted(self.space)
        return next((axes for axes in choices if len(axes) == count), None)

    def region(self, parts: Sequence[int | slice | EllipsisType], name: str = "region") -> Region:
        """The region that `checks.check_region`'s parts name. Axes that they leave out are whole.

        >>> Layout((5, 40, 50), "tyx").region([7, slice(-10, None)])
        (slice(0, 5, None), slice(7, 8, None), slice(40, 50, None))
        """
        every = range(len(self.shape))
        filler = [slice(None)] * (len(every) + 1 - len(parts))
        given = [each for part in parts for each in (filler if part is ... else [part])]
        but_samples = [axis for axis in every if self.axes[axis] != "s"]
        choices = every, self.spatial_axes(len(given)) or (), but_samples
        meant = next((axes for axes in choices if len(axes) == len(given)), None)
        if meant is None:
            raise InputError(
                f"{name} has {len(given)} part(s), but the axes are {self.axes!r}. Give start:stop "
                "or an index for each axis, or for each spatial one."
            )
        region = list(whole(self.shape))
        for axis, part in zip(meant, given, strict=True):
            region[axis] = _span(name, part, self.axes[axis], self.shape[axis])
        return tuple(region)

    def channels(self, indices: Sequence[int] | None) -> tuple[int, ...]:
        """The indices along `c` that the option `channels` names, in rising order."""
        count = self.length("c")
        if indices is None:
            return tuple(range(count))
        if "c" not in self.axes:
            raise InputError(
                f"channels picks indices along c, but the axes are {self.axes!r}. Drop it, or "
                "give axes with a c for the axis of channels."
            )
        for index in indices:
            if not -count <= index < count:
                raise InputError(
                    f"channels has {index}, but the image has {count} channel(s). "
                    f"Give indices from 0 to {count - 1}."
                )
        return tuple(sorted({index % count for index in indices}))

    def triple(self, per_axis: tuple[int, ...], missing: int) -> Triple:
        """The z, y and x entries, with `missing` for the z of a 2D image."""
        z, y, x = (missing, *(per_axis[axis] for axis in self.space))[-3:]
        return z, y, x

    def per_axis(self, triple: Triple, others: int) -> tuple[int, ...]:
        """The inverse of `triple`."""
        along = dict(zip(reversed(self.space), reversed(triple), strict=False))
        return tuple(along.get(axis, others) for axis in range(len(self.shape)))

    def whole_samples(self, box: tuple[int, ...]) -> tuple[int, ...]:
        """`box` cut down to the image, but with every colour sample, as they share weights."""
        sides = zip(box, self.shape, self.roles, strict=True)
        return tuple(length if role == "s" else min(side, length) for side, length, role in sides)

    def as_block(self, array: NDArray[Any]) -> NDArray[Any]:
        """A (samples, z, y, x) view of an array that holds one frame of one channel."""
        order, index = self._to_block
        return array.transpose(order)[index]

    @cached_property
    def _to_block(self) -> tuple[tuple[int, ...], tuple[Any, ...]]:
        kept = (*self.positions("s"), *self.space)
        dropped = tuple(axis for axis in range(len(self.shape)) if axis not in kept)
        samples = slice(None) if "s" in self.roles else None
        planes = slice(None) if len(self.space) == 3 else None
        return (*dropped, *kept), (*[0] * len(dropped), samples, planes)


def _span(name: str, part: int | slice, letter: str, length: int) -> slice:
    if isinstance(part, slice):
        start, stop, _ = part.indices(length)
        spelled = ":".join("" if end is None else str(end) for end in (part.start, part.stop))
    else:
        start = int(part) + length * (int(part) < 0)
        stop, spelled = start + 1, str(part)
    if not 0 <= start < stop <= length:
        raise InputError(
            f"{name} has {spelled} for {letter}, which holds no pixel of the image. "
            f"Give a range within 0:{length}."
        )
    return slice(start, stop)
