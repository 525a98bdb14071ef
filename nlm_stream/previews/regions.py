"""The part of an image that a preview shows: the one with most structure, or the one asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.checks import check_region
from nlm_stream.engine.first_pass.sampling import SampleGrid
from nlm_stream.engine.request import Request
from nlm_stream.engine.source.source import Excerpt
from nlm_stream.engine.tiles.in_memory import read_regions
from nlm_stream.errors import InputError
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.terminal import format_shape

# By the number of spatial axes.
_SIDES = {2: (256, 256), 3: (96, 192, 192)}
_CANDIDATES = 48
_LONGEST_SIDE = 2048
_MOST_CHANNELS = 64
_BIN = 8


@dataclass(frozen=True)
class Cut:
    """A plane through the middle of a region. `rows` and `columns` are axes of the image."""

    region: Region
    rows: int
    columns: int
    tag: str = ""

    def plane(self, pixels: NDArray[Any], layout: Layout) -> NDArray[Any]:
        """One channel of its pixels, as rows, columns and colour samples."""
        order = [self.rows, self.columns, *layout.positions("s")]
        moved = np.moveaxis(pixels, order, range(len(order)))
        return moved.reshape(*moved.shape[:2], -1)


def choose(given: object, request: Request) -> Region:
    """The `region` argument as a slice an axis, or the default if it is None."""
    layout = request.source.layout
    if given is None:
        return _find_structure(request)
    parts = check_region("region", given)
    region = _with_part(layout.region(parts), layout.positions("s"), slice(0, layout.length("s")))
    if ... in parts or len(parts) < len(layout.axes.replace("s", "")):
        # Of the axes that were left out, show the first frame and as many channels as fit.
        whole = [axis for axis, part in enumerate(region) if length(part) == layout.shape[axis]]
        region = _with_part(region, [axis for axis in layout.frames if axis in whole], slice(0, 1))
        if set(layout.positions("c")) <= set(whole):
            region = _with_channels(region, layout)
    _check_limits(region, layout)
    return region


def cuts_through(region: Region, layout: Layout) -> list[Cut]:
    """One for a flat region, and three orthogonal ones for a volume."""
    axes = [axis for axis in layout.space if length(region[axis]) > 1]
    if len(axes) == 2:
        return [Cut(region, axes[0], axes[1])]
    z, y, x = axes
    cuts = []
    for normal, rows, columns in (z, y, x), (y, z, x), (x, y, z):
        middle = (region[normal].start + region[normal].stop) // 2
        plane = _with_part(region, [normal], slice(middle, middle + 1))
        cuts.append(Cut(plane, rows, columns, f"{layout.axes[normal]} = {middle}"))
    return cuts


def channels_in(region: Region, layout: Layout) -> range:
    spans = (range(region[axis].start, region[axis].stop) for axis in layout.positions("c"))
    return next(spans, range(1))


def in_channel(region: Region, channel: int, layout: Layout) -> Region:
    return _with_part(region, layout.positions("c"), slice(channel, channel + 1))


def spell(region: Sequence[slice]) -> str:
    """As `--region` takes it.

    >>> spell((slice(3, 4), slice(0, 256), slice(100, 356)))
    '3,0:256,100:356'
    """
    return ",".join(f"{s.start}:{s.stop}" if length(s) > 1 else str(s.start) for s in region)


def length(span: slice) -> int:
    return span.stop - span.start


def usable(excerpt: Excerpt) -> NDArray[np.float64]:
    """The values that are denoised, with NaN for all the others."""
    kept = np.isfinite(excerpt.values) & (True if excerpt.valid is None else excerpt.valid)
    return np.where(kept, excerpt.values.astype(np.float64), np.nan)


def _with_part(region: Region, axes: Sequence[int], part: slice) -> Region:
    return tuple(part if axis in axes else each for axis, each in enumerate(region))


def _with_channels(region: Region, layout: Layout) -> Region:
    shown = slice(0, min(layout.length("c"), _MOST_CHANNELS))
    return _with_part(region, layout.positions("c"), shown)


def _check_limits(region: Region, layout: Layout) -> None:
    for axis in layout.frames:
        if length(region[axis]) > 1:
            raise InputError(
                f"A preview shows one index of {layout.axes[axis]}. Give one in region."
            )
    if len(channels_in(region, layout)) > _MOST_CHANNELS:
        raise InputError(f"A preview shows up to {_MOST_CHANNELS} channels. Give fewer in region.")
    sides = [length(region[axis]) for axis in layout.space]
    if max(sides) > _LONGEST_SIDE or sum(side > 1 for side in sides) < 2:
        raise InputError(
            f"region must span 2 to {_LONGEST_SIDE} pixels along two or three spatial axes, "
            f"not {format_shape(sides)}."
        )


def _find_structure(request: Request) -> Region:
    """The best of some regions spread over the image, judged by one plane of one channel."""
    layout = request.source.layout
    candidates = _spread(layout, request.channels[0], _SIDES[len(layout.space)])
    best = 0
    if len(candidates) > 1:
        cuts = [max(cuts_through(region, layout), key=_area) for region in candidates]
        excerpts = read_regions(request.source, [cut.region for cut in cuts], request.threads())
        planes = (cut.plane(usable(each), layout) for cut, each in zip(cuts, excerpts, strict=True))
        best = int(np.argmax([_structure(plane) for plane in planes]))
    return _with_channels(candidates[best], layout)


def _area(cut: Cut) -> int:
    return length(cut.region[cut.rows]) * length(cut.region[cut.columns])


def _structure(plane: NDArray[np.float64]) -> float:
    """The steps between neighbouring bins of pixels, in which noise has mostly averaged out."""
    bins = plane[..., :3]
    for axis in 0, 1:
        starts = np.arange(0, bins.shape[axis], _BIN)
        sizes = np.diff(starts, append=bins.shape[axis])
        bins = np.add.reduceat(bins, starts, axis) / sizes.reshape(-1, *[1] * (2 - axis))
    # The root favours many features over one bright one, or one edge of the padding.
    return sum(float(np.nansum(np.sqrt(np.abs(np.diff(bins, axis=axis))))) for axis in (0, 1))


def _spread(layout: Layout, channel: int, size: Shape) -> list[Region]:
    """Regions of one frame each, with these sides along `layout.space` where the image allows."""
    sides = tuple(min(side, layout.shape[a]) for side, a in zip(size, layout.space, strict=True))
    grid = SampleGrid(layout, channel, (1,) * len(layout.frames) + sides)
    regions = []
    for index in grid.spread(_CANDIDATES):
        region = list(grid.region(index))
        for axis, side in zip(layout.space, sides, strict=True):
            centred = (region[axis].start + region[axis].stop - side) // 2
            start = min(centred, layout.shape[axis] - side)
            region[axis] = slice(start, start + side)
        regions.append(tuple(region))
    return regions
