"""Amounts of memory, and the sides of tiles and chunks, as users write them."""

import re
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from nlm_stream.axes import Layout
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Shape
from nlm_stream.terminal import format_bytes


def check_memory(memory: Any) -> int | None:
    """Bytes, from a number or from text such as "2GB"."""
    if memory is None:
        return None
    try:
        given = re.search(r"\d", memory) if isinstance(memory, str) else isinstance(memory, Real)
        size = parse_bytes(memory) if given and not isinstance(memory, bool) else 0
    except (ValueError, OverflowError):
        size = 0
    if size <= 0:
        raise InputError(f"memory must be a size such as '2GB', or in bytes, not {memory!r}.")
    if size < 10**6:
        raise InputError(f"memory of {memory!r} is {format_bytes(size)}. Give a unit, as in 8GB.")
    return size


def check_sides(name: str, sides: Any, layout: Layout) -> Shape | None:
    """Whole numbers of 1 or more. A single one serves every spatial axis."""
    if sides is None:
        return None
    numbers = np.asarray(sides, dtype=object).ravel().tolist()
    if not numbers or not all(
        isinstance(n, Integral) and n is not True and int(n) > 0 for n in numbers
    ):
        raise InputError(f"{name} must be whole numbers of 1 or more, not {sides!r}.")
    if len(numbers) == 1:
        spatial = enumerate(layout.axes)
        numbers = [numbers[0] if axis in layout.space else 1 for axis, a in spatial if a in "zyx"]
    return tuple(map(int, numbers))


def check_tile(tile: Any, layout: Layout) -> Shape | None:
    """One number an axis, from one for each spatial axis in the image's own order."""
    sides = check_sides("tile", tile, layout)
    if sides is None:
        return None
    everything = range(len(layout.shape))
    spatial = [axis for axis in everything if layout.axes[axis] in "zyx"]
    for meant in sorted(layout.space), sorted(layout.positions("zyx")), spatial, everything:
        if len(meant) == len(sides):
            given = dict(zip(meant, sides, strict=True))
            return layout.whole_samples(tuple(given.get(axis, 1) for axis in everything))
    raise InputError(
        f"tile has {len(sides)} numbers, but the image has {len(layout.space)} spatial axes "
        f"(its axes are {layout.roles}). Give one number for each."
    )
