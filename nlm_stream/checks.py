"""Checks of single values that users give. Each returns the value in its plain Python type."""

from numbers import Integral, Real

import numpy as np

from nlm_stream.errors import InputError

MAX_TIME_RADIUS = 16


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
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


def check_time_radius(name: str, value: object) -> int | str:
    if isinstance(value, str) and value == "auto":
        return value
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not 0 <= (radius := int(value)) <= MAX_TIME_RADIUS:  # type: ignore[call-overload]
        raise InputError(
            f"{name} must be 'auto' or a whole number from 0 to {MAX_TIME_RADIUS}, not {value!r}."
        )
    return radius
