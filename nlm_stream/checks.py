"""Checks of single values that users give. Each returns the value in its plain Python type."""

import math
import re
from collections.abc import Sequence
from numbers import Integral, Real
from types import EllipsisType
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from nlm_stream.errors import InputError, unknown_choice

MAX_TIME_RADIUS = 16
MAX_WIDTH = 25


class VoxelSize(NamedTuple):
    sides: tuple[float, ...]
    unit: str
    """As it was spelled. Empty if none was given."""


def _is_whole(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _listed(value: Any) -> list[Any]:
    """The items of a list, a tuple, a set, a range or an array, or else the one value."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple | set | frozenset | range) else [value]


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: object, most: int) -> int:
    if not _is_whole(value) or not 1 <= value <= most:
        raise InputError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
    return int(value)


def check_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def check_fraction(name: str, value: object) -> float:
    if not (fraction := check_number(name, value, 0, 1)):
        raise InputError(f"{name} is a fraction of the image, and must exceed 0.")
    return fraction


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_choice(name, value, choices)
    return value


def check_sigma(name: str, value: object) -> tuple[float, ...]:
    given = np.ravel(np.asarray(value, dtype=object))
    return tuple(check_number(name, each, 0, 1e300) for each in given)


def check_widths(name: str, value: object) -> tuple[float, ...]:
    widths = tuple(check_number(name, each, 0, MAX_WIDTH) for each in _listed(value))
    if len(widths) > 3 or not any(widths):
        raise InputError(
            f"{name} must be a width above 0 in pixels, or one for each spatial axis, not "
            f"{value!r}. A width of 0 would give back all the noise. To do without, leave it out."
        )
    return widths


def check_nodata(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be one number, not {value!r}.")
    return int(value) if isinstance(value, Integral) else float(value)


def check_dtype(name: str, value: Any) -> np.dtype[Any]:
    try:
        dtype = np.dtype(value)
    except (TypeError, ValueError, SyntaxError):
        dtype = None
    if dtype is None or dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be an integer or floating-point type, such as uint16 or float32, "
            f"not {value!r}."
        )
    return dtype.newbyteorder("=")


def check_time_radius(name: str, value: object) -> int | str:
    if isinstance(value, str) and value == "auto":
        return value
    if not _is_whole(value) or not 0 <= value <= MAX_TIME_RADIUS:
        raise InputError(
            f"{name} must be 'auto' or a whole number from 0 to {MAX_TIME_RADIUS}, not {value!r}."
        )
    return int(value)


def check_indices(name: str, value: object) -> tuple[int, ...]:
    indices = _listed(value)
    if not indices or not all(map(_is_whole, indices)):
        raise InputError(f"{name} must be one index or several, such as 0,2, not {value!r}.")
    return tuple(map(int, indices))


def check_voxel_size(name: str, value: object) -> VoxelSize:
    """
    >>> check_voxel_size("voxel_size", "2, 0.5, 5e-1 um")
    VoxelSize(sides=(2.0, 0.5, 0.5), unit='um')
    """
    if isinstance(value, VoxelSize):
        return value
    sides, unit = _listed(value), ""
    if isinstance(value, str):
        unit = re.split(r"[\d.\s]", value.strip())[-1]
        try:
            sides = [float(side) for side in value.strip().removesuffix(unit).split(",")]
        except ValueError:
            sides = []
    numbers = all(isinstance(side, Real) and not isinstance(side, bool) for side in sides)
    if not sides or not numbers or not all(0 < side < math.inf for side in sides):
        raise InputError(
            f"{name} must be a positive number for each spatial axis, such as (2, 0.5, 0.5) or "
            f"'2,0.5,0.5um', not {value!r}."
        )
    return VoxelSize(tuple(map(float, sides)), unit)


def check_region(name: str, value: object) -> tuple[int | slice | EllipsisType, ...]:
    """
    >>> check_region("region", "3, :, -64:")
    (3, slice(None, None, None), slice(-64, None, None))
    """
    try:
        parts = list(map(_index, value.split(","))) if isinstance(value, str) else _listed(value)
    except (ValueError, TypeError):
        parts = []
    if not parts or not all(map(_is_index, parts)) or parts.count(...) > 1:
        raise InputError(
            f"{name} must be start:stop or an index for each axis, with no step, such as "
            f"3,0:256,0:256 (np.s_[3, :256, :256] in Python), not {value!r}."
        )
    return tuple(parts)


def _index(text: str) -> int | slice | EllipsisType:
    if ":" in text:
        return slice(*(int(end) if end.strip() else None for end in text.split(":")))
    return ... if text.strip() == "..." else int(text)


def _is_index(part: object) -> bool:
    if isinstance(part, slice):
        numbers = part.start, part.stop, part.step
        return all(each is None or _is_whole(each) for each in numbers) and part.step in (None, 1)
    return part is ... or _is_whole(part)
