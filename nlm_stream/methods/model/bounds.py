"""Holding each result within the values stored around it, so that it never leaves their range."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Triple
from nlm_stream.geometry.cells import Box

# A pixel is bounded by its own cell and those that touch it. That is wide enough to hold a few
# photons of the faintest signal, and cells that are fixed to the image make no seams.
_SIDES = {2: (1, 16, 16), 3: (8, 8, 8)}


def reach(ndim: int) -> Triple:
    z, y, x = (2 * side - 1 if side > 1 else 0 for side in _SIDES[ndim])
    return z, y, x


def hold_within(
    result: NDArray[Any], stored: NDArray[Any], invalid: Any, core: Box, halo: Triple, ndim: int
) -> None:
    """Clip the (z, y, x) `result` in place. `stored`, and any `invalid`, have `halo` around it."""
    sides = _SIDES[ndim]
    margin = tuple(side if side > 1 else 0 for side in sides)
    cells = core.snapped(sides)
    taken = cells.grown(margin).slices_in(core.grown(halo))
    values = stored[taken]
    if invalid is not None:
        values = np.where(invalid[taken], np.nan, values.astype(result.dtype))
    for extreme, clip in (np.fmin, np.fmax), (np.fmax, np.fmin):
        limits = values
        for axis, side in enumerate(sides):
            if side > 1:
                split = limits.reshape(*limits.shape[:axis], -1, side, *limits.shape[axis + 1 :])
                lines = np.moveaxis(extreme.reduce(split, axis + 1), axis, 0)
                limits = np.moveaxis(extreme(extreme(lines[:-2], lines[1:-1]), lines[2:]), 0, axis)
        limits = limits.astype(result.dtype)
        for axis in 2, 1, 0:
            limits = limits.repeat(sides[axis], axis) if sides[axis] > 1 else limits
        clip(result, limits[core.slices_in(cells)], out=result)
