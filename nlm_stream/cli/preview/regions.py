"""The part of an image that a preview shows: the one with most structure, or the one asked for."""

from typing import TypeAlias

import numpy as np

from nlm_stream import InputError
from nlm_stream.engine.inspection import Preview

Region: TypeAlias = tuple[slice, ...]
"""One slice an axis, with a start and a stop."""

_SIDES = {2: (256, 256), 3: (96, 192, 192)}
_CANDIDATES = 48
_LONGEST_SIDE = 2048
_CELL = 8


def find_structure(image: Preview) -> Region:
    """The best of some regions spread over the image, judged by one plane of each."""
    candidates = image.candidates(_SIDES[len(image.space)], _CANDIDATES)
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda region: _structure(image, region))


def parse_region(text: str, image: Preview) -> Region:
    """`text` has `start:stop` or an index for each axis, or for each that is searched."""
    parts = text.split(",")
    every = range(len(image.shape))
    choices = every, [axis for axis in every if image.axes[axis] != "s"], sorted(image.space)
    axes = next((axes for axes in choices if len(axes) == len(parts)), None)
    if axes is None:
        raise InputError(
            f"--region needs start:stop or an index for each of the axes {image.axes}, "
            f"with commas between, such as {spell(find_structure(image))}."
        )
    region = [slice(0, 1)] * len(every)
    for axis, part in zip(axes, parts, strict=True):
        region[axis] = _parse_range(part, image.axes[axis], image.shape[axis])
    for axis, letter in enumerate(image.axes):
        if letter == "s":
            region[axis] = slice(0, image.shape[axis])
        elif axis not in image.space and length(region[axis]) > 1:
            raise InputError(f"A preview shows one index of {letter}. Give one in --region.")
    sides = [length(region[axis]) for axis in image.space]
    if max(sides) > _LONGEST_SIDE or sum(side > 1 for side in sides) < 2:
        raise InputError(
            f"--region must span 2 to {_LONGEST_SIDE} pixels along two or three spatial axes, "
            f"not {' x '.join(map(str, sides))}."
        )
    return tuple(region)


def spell(region: Region) -> str:
    """As `--region` takes it.

    >>> spell((slice(3, 4), slice(0, 256), slice(100, 356)))
    '3,0:256,100:356'
    """
    return ",".join(f"{s.start}:{s.stop}" if length(s) > 1 else str(s.start) for s in region)


def length(span: slice) -> int:
    return span.stop - span.start


def middle_plane(region: Region, axis: int) -> Region:
    middle = (region[axis].start + region[axis].stop) // 2
    return (*region[:axis], slice(middle, middle + 1), *region[axis + 1 :])


def usable(values: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """The values that are denoised, with NaN for all the others."""
    kept = np.isfinite(values) if valid is None else np.isfinite(values) & valid
    return np.where(kept, values.astype(np.float64), np.nan)


def as_plane(array: np.ndarray, axes: str, rows: int, columns: int) -> np.ndarray:
    """The pixels of a flat region as rows, columns and colour samples."""
    order = [rows, columns, *([axes.index("s")] if "s" in axes else [])]
    moved = np.moveaxis(array, order, range(len(order)))
    return moved.reshape(*moved.shape[:2], -1)


def _parse_range(text: str, letter: str, size: int) -> slice:
    start, colon, stop = text.strip().partition(":")
    try:
        first = int(start or 0) if colon else int(start)
        span = slice(first, int(stop or size) if colon else first + 1)
    except ValueError:
        raise InputError(
            f"--region has {text!r} for {letter}. Give start:stop or an index."
        ) from None
    if not 0 <= span.start < span.stop or span.start >= size:
        raise InputError(f"--region has {text!r} for {letter}. Give a range within 0:{size}.")
    return slice(span.start, min(span.stop, size))


def _structure(image: Preview, region: Region) -> float:
    """The mean step between neighbouring cells, in which noise has mostly averaged out."""
    *depth, rows, columns = sorted(image.space, key=lambda axis: length(region[axis]))
    values = usable(*image.read(middle_plane(region, depth[0]) if depth else region))
    cells = as_plane(values, image.axes, rows, columns)[..., :3]
    for axis in 0, 1:
        starts = np.arange(0, cells.shape[axis], _CELL)
        sizes = np.diff(starts, append=cells.shape[axis])
        cells = np.add.reduceat(cells, starts, axis) / sizes.reshape(-1, *[1] * (2 - axis))
    # The root favours many features over one bright one, or one edge of the padding.
    return sum(float(np.nansum(np.sqrt(np.abs(np.diff(cells, axis=axis))))) for axis in (0, 1))
