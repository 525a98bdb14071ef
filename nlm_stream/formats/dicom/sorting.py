"""Which DICOM frames make one image, and where in it each belongs."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.dicom.frames import CONTRAST, ORDER, Frame

Slices: TypeAlias = list[list[Frame]]
"""The frames at each position, one for each volume."""

_SAME_DIRECTION = 1e-3
_SAME_POSITION = 1e-3
"""In millimeters."""
_PHASES = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}


def images_of(frames: Sequence[Frame]) -> Iterator[Slices]:
    """One image a group, or one for each acquisition where these cover different positions."""
    for group in _groups(frames):
        slices = _slices(group)
        if len(set(map(len, slices))) == 1:
            yield slices
            continue
        acquisitions = defaultdict(list)
        for frame in group:
            acquisitions[frame.stated.get("AcquisitionNumber")].append(frame)
        yield from map(_slices, acquisitions.values())


def _groups(frames: Sequence[Frame]) -> Iterator[list[Frame]]:
    """Frames of one series, size, direction and kind of value."""
    groups: dict[Any, list[Frame]] = defaultdict(list)
    directions: list[NDArray[Any]] = []
    seen = set()
    for frame in frames:
        stated, own = frame.stated, frame.orientation
        near = [np.abs(own - each).max() < _SAME_DIRECTION for each in directions]
        directions += [] if any(near) else [own]
        spacing = tuple(np.round(np.array(stated.get("PixelSpacing", ()), float), 3))
        kinds = frozenset(frame.kinds & {*_PHASES, "LOCALIZER"})
        key = stated.get("SeriesInstanceUID"), frame.data.shape, [*near, True].index(True)
        identity = key, stated.get("SOPInstanceUID", frame.data.path), frame.order
        # A second copy of a file is no second time point.
        if (copy := (*identity, kinds, str(frame.corner), *map(stated.get, CONTRAST))) not in seen:
            seen.add(copy)
            groups[key, spacing, kinds].append(frame)
    for group in sorted(groups.values(), key=lambda each: each[0].stated.get("SeriesNumber", 0)):
        yield sorted(group, key=lambda frame: frame.order)


def heights_of(frames: Sequence[Frame]) -> NDArray[Any]:
    """Along the normal. Frames without a position all lie at 0."""
    corners = [frame.corner for frame in frames]
    if any(corner is None for corner in corners):
        return np.zeros(len(frames))
    return np.array(corners) @ np.cross(*frames[0].orientation)


def _slices(frames: list[Frame]) -> Slices:
    first, heights = frames[0], heights_of(frames)
    order = np.argsort(heights, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_POSITION) + 1)
    # Without positions of their own, frames are slices if a distance between them is stated.
    has_own = first.stated is not frames[-1].stated or first.offset is not None
    is_movie = first.first("FrameTime", "FrameTimeVector") is not None
    is_placed = has_own and first.corner is not None
    if len(runs) == 1 and first.thickness and not (is_placed or is_movie):
        return [[frame] for frame in frames]
    return [[frames[i] for i in sorted(run)] for run in runs]


def matched(slices: Slices) -> Slices:
    """With the frames at every position in the order that they have at the first.

    Instance numbers need not follow the volumes. But an attribute that has the same values at
    every position, such as the b-value, tells which volume a frame is of.
    """

    def is_of_volumes(key: str) -> bool:
        first, *others = (Counter(frame.stated.get(key) for frame in each) for each in slices)
        return len(first) > 1 and all(each == first for each in others)

    keys = list(filter(is_of_volumes, (*ORDER, *CONTRAST)))

    def by_label(frames: list[Frame]) -> dict[Any, Frame]:
        """Frames that are alike are numbered."""
        found: dict[Any, Frame] = {}
        counts: Counter[Any] = Counter()
        for frame in frames:
            label = tuple(map(frame.stated.get, keys))
            counts[label] += 1
            found[label, counts[label]] = frame
        return found

    labelled = list(map(by_label, slices))
    if any(each.keys() != labelled[0].keys() for each in labelled):
        return slices
    return [[each[label] for label in labelled[0]] for each in labelled]
