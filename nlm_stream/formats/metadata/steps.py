"""Building a raster from what a header says of each axis and channel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlm_stream.formats.metadata.appearance import CHANNEL_COLOURS, DISPLAY_RANGES
from nlm_stream.formats.metadata.axis_names import without_repeats
from nlm_stream.formats.metadata.units import convert, normalise_unit
from nlm_stream.formats.raster import PerChannel, Pixels, Placement, Raster

POSITION = "position in the scanner"
"""The key in `Raster.native` by which an output that drops the `placement` reports it."""


class Axis(NamedTuple):
    letter: str
    step: Any = None
    """As stated: it may be negative, zero or text."""
    unit: object = None
    start: float = 0
    """The position of the first pixel."""


def raster_along(axes: Sequence[Axis], pixels: Pixels, **meaning: Any) -> Raster:
    scale = tuple(_size(axis.step) for axis in axes)
    units = tuple(normalise_unit(a.unit) if s else None for a, s in zip(axes, scale, strict=True))
    origin = tuple(float(a.start) if np.isfinite(a.start) else 0.0 for a in axes)
    letters = without_repeats(axis.letter for axis in axes)
    return Raster(pixels, letters, scale, units, origin=origin if any(origin) else (), **meaning)


def channel_meaning(
    raster: Raster, names: Sequence[str], colours: Sequence[str], ranges: Sequence[Any] = ()
) -> Raster:
    """Add the names, the colours as "RRGGBB", and the display ranges that every channel has."""
    count = dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("c", 1)
    native = dict(raster.native)
    if "s" not in raster.axes:
        if len(colours) == count and all(re.fullmatch("[0-9A-Fa-f]{6}", c) for c in colours):
            native[CHANNEL_COLOURS] = PerChannel(colours)
        if len(ranges) == count and all(len(ends) == 2 for ends in ranges):
            native[DISPLAY_RANGES] = PerChannel(ranges)
    named = len(names) == count and any(names)
    return replace(raster, channel_names=tuple(names) if named else (), native=native)


def in_micrometers(letter: str, meters: Any) -> Axis:
    return Axis(letter, convert(_size(meters), "meter", "micrometer"), "micrometer")


def _size(stated: Any) -> float | None:
    try:
        size = abs(float(str(stated)))
    except ValueError:
        return None
    # Rounding drops the noise of a division or a square root.
    return float(f"{size:.12g}") if 0 < size < np.inf else None


def in_scanner(corner: Any, steps: Any, towards: str) -> Placement | None:
    """From millimeters along a patient's axes, such as "LPS": left, posterior and superior."""
    signs = np.array([1 if letter in "RAS" else -1 for letter in towards])
    corner, steps = np.asarray(corner, float) * signs, np.asarray(steps, float) * signs
    if not (np.isfinite(corner).all() and np.isfinite(steps).all() and steps.any(axis=1).all()):
        return None
    return Placement("NIfTI", tuple(corner.tolist()), tuple(map(tuple, steps.tolist())))


def origin_of(corner: Any, steps: Any, axes: str) -> tuple[float, ...] | None:
    """The corner as a raster's `origin`, or None unless the axes rise along x, y and z."""
    upright = [[axis == name for name in "xyz"[: len(corner)]] for axis in axes if axis in "zyx"]
    if len(steps) and not np.array_equal(np.sign(steps), upright):
        return None
    starts = dict(zip("xyz", np.nan_to_num(corner).tolist(), strict=False))
    origin = tuple(starts.get(axis, 0.0) for axis in axes)
    return origin if any(origin) else ()
