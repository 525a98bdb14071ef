"""Laying a mask, a flat or a dark on the image: by axes, by coordinates and by shape."""

import logging
import math
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from nlm_stream.engine.source.arrays import Array, average, reshape, transpose
from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.views import Mirrored
from nlm_stream.geometry.axes import UNKNOWN, Layout, complete_axes
from nlm_stream.geometry.regions import Shape

log = logging.getLogger(__name__)

MIRRORED = "mirrored axes"
"""In `Raster.native`: positions fall along some axis, though `scale` is positive."""


def in_order_of(axes: str, extra: Raster) -> Raster:
    """A mask, flat or dark with its axes in the order of the image's, where both name them."""
    shared = [letter for letter in extra.axes if letter in axes and letter in "czyxs"]
    if shared == sorted(shared, key=axes.index):
        return extra
    named = complete_axes(extra.axes, extra.pixels.shape)
    order = tuple(sorted(range(len(named)), key=lambda axis: axes.find(named[axis])))

    def moved(per_axis: Any) -> tuple[Any, ...]:
        return tuple(per_axis[axis] for axis in order) if per_axis else ()

    placement = extra.placement
    if placement:
        steps = dict(zip(_space(extra), placement.steps, strict=False))
        placement = replace(placement, steps=tuple(steps[a] for a in order if a in steps))
    return replace(
        extra,
        pixels=transpose(extra.pixels, order),
        axes="".join(moved(named)),
        scale=moved(extra.scale),
        units=moved(extra.units),
        origin=moved(extra.origin),
        placement=placement,
    )


def _space(raster: Raster) -> list[int]:
    return [axis for axis, letter in enumerate(raster.axes) if letter in "zyx"]


def facing_as(image: Raster, extra: Raster, name: str) -> Raster:
    """`extra`, mirrored if that is all that it takes to make its coordinates the image's."""
    ours, theirs = image.placement, extra.placement
    if not (ours and theirs and ours.contradicts(theirs)):
        return extra
    corner, steps, mirrored = np.array(theirs.corner, float), np.array(theirs.steps, float), []
    for axis, step, wanted in zip(_space(extra), steps, ours.steps, strict=False):
        if step @ wanted < 0:
            corner += step * (extra.pixels.shape[axis] - 1)
            step *= -1
            mirrored.append(axis)
    placement = replace(theirs, corner=tuple(corner), steps=tuple(map(tuple, steps)))
    if ours.contradicts(placement):
        return extra
    letters = " and ".join(extra.axes[axis] for axis in mirrored)
    log.info("The %s is stored mirrored along %s, and was turned to fit the image.", name, letters)
    return replace(extra, pixels=Mirrored(extra.pixels, tuple(mirrored)), placement=placement)


def lie_apart(image: Raster, extra: Raster) -> bool:
    """Whether their metadata puts pixels of the same index in different places."""
    ours, theirs = image.placement, extra.placement
    if ours or theirs:
        return bool(ours and theirs and ours.contradicts(theirs))
    # No origin may mean 0 or unknown. It means 0 in a format in which the other file has one.
    formats = {PurePath(each.files[0]).suffix if each.files else None for each in (image, extra)}
    placed = bool(image.origin and extra.origin) or (len(formats) == 1 and None not in formats)
    for axis in _space(image):
        other = extra.axes.find(image.axes[axis])
        if other < 0 or extra.pixels.shape[other] == 1:
            continue
        units = extra.units[other], image.units[axis]
        step, their_step = image.scale[axis], convert(extra.scale[other], *units)
        if (step is None) != (their_step is None):
            continue
        if step and their_step and not math.isclose(step, their_step, rel_tol=1e-3):
            return True
        if step and (MIRRORED in image.native) != (MIRRORED in extra.native) and placed:
            return True
        first = image.origin[axis] if image.origin else 0
        their_first = convert(extra.origin[other] if extra.origin else 0, *units)
        if placed and their_first is not None and abs(first - their_first) > (step or 1) / 4:
            return True
    return False


def _on_axes(shape: Shape, layout: Layout, letters: str) -> Shape | None:
    """`shape` spread over the image's axes with these letters, if their lengths match."""
    pairs = zip(layout.shape, layout.axes, strict=True)
    spread = tuple(length if letter in letters else 1 for length, letter in pairs)
    return spread if [n for n in spread if n > 1] == [n for n in shape if n > 1] else None


def _broadcasts(shape: Shape, to: Shape) -> bool:
    return len(shape) == len(to) and all(n in (1, m) for n, m in zip(shape, to, strict=True))


def align_mask(name: str, mask: Raster, layout: Layout) -> Array:
    """The mask's pixels with one axis for each of the image's."""
    shape = mask.pixels.shape
    if _broadcasts(shape, layout.shape):
        return mask.pixels
    named = [] if UNKNOWN in mask.axes else [mask.axes]
    for letters in (*named, "zyx", "yx", "tzyx", "tczyx", "tczyxs"):
        if spread := _on_axes(shape, layout, letters):
            return reshape(mask.pixels, spread)
    padded = (1,) * (len(layout.shape) - len(shape)) + shape
    if _broadcasts(padded, layout.shape):
        return reshape(mask.pixels, padded)
    raise InputError(
        f"The {name} has the shape {shape}, and the image {layout.shape} with axes {layout.axes}. "
        "Give it the image's shape, its spatial shape, or one that broadcasts to it."
    )


def align_frame(name: str, raster: Raster, layout: Layout) -> Array:
    """One frame of the detector, averaged if there is a stack of them."""
    stack, shape = raster.pixels, raster.pixels.shape
    if math.prod(shape) == 1:
        return reshape(stack, (1,) * len(layout.shape))
    if len(shape) == len(layout.shape):
        # Frames are stacked where the image's are. Projections may have any axis first.
        along = tuple(axis for axis, letter in enumerate(layout.axes) if letter in "tz")
        for axes in along, (0,):
            frame = tuple(1 if axis in axes else n for axis, n in enumerate(shape))
            spatial = [axis for axis in layout.space if axis not in axes]
            if _broadcasts(frame, layout.shape) and all(frame[axis] > 1 for axis in spatial):
                return average(stack, axes)
    for leading in range(len(shape)):
        frame = shape[leading:]
        spread = next(filter(None, (_on_axes(frame, layout, k) for k in ("cyxs", "yxs", "yx"))), ())
        if not spread and frame == layout.shape[1:] and len(frame) > 1:
            spread = (1, *frame)
        if spread:
            return reshape(average(stack, tuple(range(leading))), spread)
    raise InputError(
        f"The {name} has the shape {shape}, which is neither one frame of the image, "
        f"{layout.shape} with axes {layout.axes}, nor a stack of such frames."
    )
