"""Patches and search windows as tables of offsets, so that one kernel serves every shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.simd.vectors import LANES

BATCH = 8
"""The tables of runs repeat their last entry, so that they can be read this many at a time."""


class Box(NamedTuple):
    """A box in a flat image, cut along x into runs of one vector each.

    Storing each run at its slot, in order, packs the box into a row: the lanes that overshoot are
    overwritten by the next run. The fields are arrays and integers, or their traced forms.
    """

    size: Any
    offsets: Any
    """Of each pixel from the box's corner."""
    runs: Any
    starts: Any
    """Of each run from the box's corner."""
    slots: Any
    inside: Any
    """For each lane of each run, 1 if it lies in the box, else 0."""


def box_in(image: Floats, shape: Sequence[int]) -> Box:
    """A box of `shape` along the last axes of a contiguous image."""
    strides = np.cumprod([1, *image.shape[:0:-1]], dtype=np.int64)[len(shape) - 1 :: -1]
    places = np.indices(shape).reshape(len(shape), -1)
    offsets = strides @ places
    slots = np.flatnonzero(places[-1] % LANES == 0)
    inside = places[-1, slots, None] + np.arange(LANES) < shape[-1]
    padded = np.pad(slots, (0, BATCH), mode="edge")
    return Box(
        len(offsets), offsets, len(slots), offsets[padded], padded, inside.astype(np.float32)
    )
