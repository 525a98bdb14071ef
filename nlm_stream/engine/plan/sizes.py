"""Amounts of memory, and the sides of tiles and chunks, as users write them."""

import re
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from nlm_stream.errors import InputError
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Shape
from nlm_stream.terminal import format_bytes


def check_memory(memory: Any) -> int | None:
    """Bytes, from a number or from text such as "2GB"."""
    if memory is None:
        return None
    try:
        given = re.search(r"\d", memory) if isinstance(memory, str) else isinstance(memory, Real)
        size = (
            parse_bytes(np.asarray(memory).item()) if given and not isinstance(memory, bool) else 0
        )
    except (ValueError, OverflowError):
        size = 0
    if size <= 0:
        raise InputError(f"memory must be a size such as '2GB', or in bytes, not {memory!r}.")
    if size < 10**6:
        raise InputError(f"memory of {memory!r} is {format_bytes(size)}. Give a unit, as in 8GB.")
    return size


def check_sides(name: str, sides: Any, layout: Layout) -> Shape | None:
    """One number an axis, from one for each axis, for each spatial axis, or for all spatial ones.

    An axis that gets no number has 1, or all its colour samples.
    """
    if sides is None:
        return None
    numbers = np.asarray(sides, dtype=object).ravel().tolist()
    if not numbers or not all(
        isinstance(n, Integral) and n is not True and int(n) > 0 for n in numbers
    ):
        raise InputError(f"{name} must be whole numbers of 1 or more, not {sides!r}.")
    if len(numbers) == 1:
        numbers *= len(layout.space)
    every = range(len(layout.shape))
    spatial = [axis for axis in every if layout.axes[axis] in "zyx"]
    long = [axis for axis in spatial if layout.shape[axis] > 1]
    for meant in sorted(layout.space), sorted(layout.positions("zyx")), long, spatial, every:
        if len(meant) == len(numbers):
            given = dict(zip(meant, map(int, numbers), strict=True))
            unnamed = [n if a == "s" else 1 for n, a in zip(layout.shape, layout.axes, strict=True)]
            return tuple(given.get(axis, unnamed[axis]) for axis in every)
    raise InputError(
        f"{name} has {len(numbers)} numbers, but the axes are {layout.roles!r}. Give one for each "
        f"axis ({len(every)}) or for each of the {len(layout.space)} spatial axes."
    )
