"""DICOM files and folders: their frames, sorted into series, volumes and slices."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.dicom.files import candidates, is_dicom
from nlm_stream.formats.dicom.frames import Frame, PixelData, frames_of, refuse_unreadable
from nlm_stream.formats.metadata.appearance import COLOUR_MODEL
from nlm_stream.formats.metadata.cf import even_step
from nlm_stream.formats.metadata.steps import POSITION, Axis, in_scanner, raster_along
from nlm_stream.formats.parsed import reader_of
from nlm_stream.formats.raster import Placement, Raster, Series
from nlm_stream.geometry.regions import Region, Shape

Slices: TypeAlias = list[list[Frame]]
"""The frames at each position, in the order of time."""

_SAME_DIRECTION = 1e-3
_SAME_POSITION = 1e-3
"""In millimeters."""
_PHASES = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}


def _orientation(frame: Frame) -> NDArray[Any]:
    """The directions of a row and of a column."""
    stated = frame.stated.get("ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
    return np.array(stated, float).reshape(2, 3)


def _corner(frame: Frame) -> NDArray[Any] | None:
    """The position of its first pixel, where the file gives one for each frame."""
    stated, normal = frame.stated, np.cross(*_orientation(frame))
    if "ImagePositionPatient" not in stated:
        return normal * float(stated["SliceLocation"]) if "SliceLocation" in stated else None
    offsets = np.ravel(stated.get("GridFrameOffsetVector", ()))
    offset = offsets[frame.index] - offsets[0] if frame.index < len(offsets) else 0
    return np.array(stated["ImagePositionPatient"], float) + normal * offset


def _kinds(frame: Frame) -> set[Any]:
    return {*np.ravel(frame.stated.get("ImageType", ())), frame.stated.get("ComplexImageComponent")}


def _stacks(frames: Sequence[Frame]) -> Iterator[list[Frame]]:
    """Frames that can make one image: of one series, size, direction and kind of value."""
    groups: dict[Any, list[Frame]] = defaultdict(list)
    directions: list[NDArray[Any]] = []
    seen = set()
    for frame in frames:
        stated, own = frame.stated, _orientation(frame)
        near = [np.abs(own - each).max() < _SAME_DIRECTION for each in directions]
        directions += [] if any(near) else [own]
        spacing = tuple(np.round(np.array(stated.get("PixelSpacing", ()), float), 3))
        kinds = frozenset(_kinds(frame) & {*_PHASES, "LOCALIZER"})
        key = stated.get("SeriesInstanceUID"), frame.data.shape, [*near, True].index(True)
        identity = key, stated.get("SOPInstanceUID", frame.data.path), frame.order
        # A second copy of a file is no second time point.
        if (copy := (*identity, kinds, str(_corner(frame)))) not in seen:
            seen.add(copy)
            groups[key, spacing, kinds].append(frame)
    for group in sorted(groups.values(), key=lambda each: each[0].stated.get("SeriesNumber", 0)):
        yield sorted(group, key=lambda frame: frame.order)


def _heights(frames: Sequence[Frame]) -> NDArray[Any]:
    """Along the normal. Frames without a position all lie at 0."""
    corners = [_corner(frame) for frame in frames]
    if any(corner is None for corner in corners):
        return np.zeros(len(frames))
    return np.array(corners) @ np.cross(*_orientation(frames[0]))


def _slices(frames: list[Frame]) -> Slices:
    heights = _heights(frames)
    order = np.argsort(heights, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(heights[order]) > _SAME_POSITION) + 1)
    stated = frames[0].stated
    # Without positions of their own, frames are slices if a distance between them is stated.
    is_placed = _corner(frames[0]) is not None and frames[0].stated is not frames[-1].stated
    if len(runs) == 1 and not is_placed and _stated_step(stated) and "FrameTime" not in stated:
        return [[frame] for frame in frames]
    return [[frames[i] for i in sorted(run)] for run in runs]


def _stated_step(stated: Any) -> Any:
    return stated.get("SpacingBetweenSlices") or stated.get("SliceThickness")


def _volumes(frames: list[Frame]) -> Iterator[Slices]:
    """One image, or one for each acquisition where these cover different positions."""
    slices = _slices(frames)
    if len(set(map(len, slices))) == 1:
        yield slices
        return
    acquisitions = defaultdict(list)
    for frame in frames:
        acquisitions[frame.stated.get("AcquisitionNumber")].append(frame)
    yield from map(_slices, acquisitions.values())


def _dtype(frames: Sequence[Frame]) -> np.dtype[Any]:
    """The stored type if nothing is rescaled, else the smallest float that holds every value."""
    stored = np.result_type(*{frame.data.dtype for frame in frames})
    rescalings = np.array([frame.rescaling for frame in frames])
    if (rescalings == (1, 0)).all():
        return stored
    whole = stored.itemsize <= 2 and (rescalings == rescalings.round()).all()
    exact = whole and (np.abs(rescalings) @ (2**16, 1)).max() <= 2**24
    return np.dtype(np.float32 if exact else np.float64)


def _read_frame(
    table: dict[Shape, tuple[PixelData, int, float, float]], index: Shape, region: Region
) -> NDArray[Any]:
    data, number, slope, intercept = table[index]
    values = data.decode(number)[region]
    return values if (slope, intercept) == (1, 0) else values.astype(np.float64) * slope + intercept


def _pixels(location: str, slices: Slices) -> tuple[str, Assembled]:
    """The letters of the axes before the rows, and the pixels."""
    lengths = {"t": min(map(len, slices)), "z": len(slices)}
    outer = {letter: length for letter, length in lengths.items() if length > 1}
    table = {}
    for t, z in np.ndindex(*lengths.values()):
        frame, index = slices[z][t], tuple({"t": t, "z": z}[letter] for letter in outer)
        table[index] = (frame.data, frame.index, *frame.rescaling)
    inner, dtype = slices[0][0].data.shape, _dtype([f for each in slices for f in each])
    shape, chunks = (*outer.values(), *inner), (*[1] * len(outer), *inner)
    read = partial(_read_frame, table)
    return "".join(outer), Assembled(location, shape, dtype, chunks, len(outer), read)


def _placement(first: Frame, last: Frame, count: int, spacing: Any) -> Placement | None:
    corner, end = _corner(first), _corner(last)
    known = {"ImagePositionPatient", "ImageOrientationPatient"} <= set(first.stated)
    if corner is None or end is None or not known or None in spacing:
        return None
    along_row, along_column = _orientation(first)
    steps = [along_column * float(spacing[0]), along_row * float(spacing[1])]
    return in_scanner(corner, [(end - corner) / (count - 1), *steps] if count > 1 else steps, "LPS")


def _raster(slices: Slices, outer: str, pixels: Assembled, bare: list[str]) -> Raster:
    frames = [frame for each in slices for frame in each]
    first, location = frames[0], pixels.location
    stated = first.stated
    refuse_unreadable(first)
    if len(counts := sorted(set(map(len, slices)))) > 1:
        odd = min(slices, key=len)[0].data.path
        raise InputError(
            f"{location} has {counts[-1]} frames at some positions, and {counts[0]} at that of "
            f"{odd}. Copy the missing files too, or move those of the incomplete volume away."
        )
    warnings = []
    heights = _heights([each[0] for each in slices])
    step = even_step(heights, unevenness=0.1) if np.ptp(heights) else _stated_step(stated)
    if step is None and np.ptp(heights):
        gaps = np.diff(heights)
        step = np.median(gaps)
        warnings.append(
            f"The slices of {location} lie from {gaps.min():.4g} to {gaps.max():.4g} mm apart, "
            f"and are read as if all lay {step:.4g} mm apart. If that is a gap, files are missing."
        )
    if "MOSAIC" in _kinds(first):
        warnings.append(
            f"{location} holds Siemens mosaics, which are denoised as flat pictures. "
            "For volumes, convert it to NIfTI first, for example with dcm2niix."
        )
    spacing = stated.get("PixelSpacing") or stated.get("ImagerPixelSpacing") or (None, None)
    interval = float(stated.get("FrameTime", 0)) / 1000
    known = {"t": Axis("t", interval, "second"), "z": Axis("z", step, "mm")}
    axes = [
        *map(known.__getitem__, outer),
        Axis("y", spacing[0], "mm"),
        Axis("x", spacing[1], "mm"),
    ]
    placement = None if warnings else _placement(first, slices[-1][0], len(slices), spacing)
    if bare:
        warnings.append(f"Passed over {len(bare)} DICOM images without pixels, such as {bare[0]}.")
    native: dict[str, Any] = {"DICOM header": True} | ({POSITION: True} if placement else {})
    if first.data.options.get("photometric_interpretation") == "MONOCHROME1":
        native[COLOUR_MODEL] = "miniswhite"
    return raster_along(
        [*axes, Axis("s")][: len(pixels.shape)],
        pixels,
        nodata=_padding(frames),
        native=native,
        files=tuple(dict.fromkeys(frame.data.path for frame in frames)),
        warnings=tuple(warnings),
        placement=placement,
    )


def _padding(frames: Sequence[Frame]) -> float | None:
    """The value outside the scanned field, if it is the same in all frames."""
    stated, dtype = frames[0].stated.get("PixelPaddingValue"), frames[0].data.dtype
    if stated is None or dtype.itemsize > 2 or len({frame.rescaling for frame in frames}) > 1:
        return None
    # Its sign is that of the pixels, whatever the file says or leaves unsaid.
    number = int.from_bytes(stated, "little") if isinstance(stated, bytes) else stated
    slope, intercept = frames[0].rescaling
    return np.array(number).astype(dtype).item() * slope + intercept


@lru_cache(maxsize=1)  # Opening lists the series first, and a folder may hold thousands of files.
def _sorted(
    location: str, files: tuple[tuple[str, int], ...]
) -> dict[Series, Callable[[], Raster]]:
    parsed = {path: frames_of(path) for path, _ in files if is_dicom(Path(path))}
    frames = [frame for each in parsed.values() for frame in each or ()]
    bare = [path for path, each in parsed.items() if each is None]
    found: dict[Series, Callable[[], Raster]] = {}
    for slices in (slices for stack in _stacks(frames) for slices in _volumes(stack)):
        first, (outer, pixels) = slices[0][0], _pixels(location, slices)
        title = (first.stated.get(key) for key in ("SeriesNumber", "SeriesDescription"))
        name = " ".join(str(each) for each in title if each is not None)
        is_scout = "LOCALIZER" in _kinds(first)
        series = Series(str(len(found)), pixels.shape, pixels.dtype, name, is_scout)
        found[series] = partial(_raster, slices, outer, pixels, bare)
    return found


def _images(location: str) -> dict[Series, Callable[[], Raster]]:
    files = tuple((str(path), path.stat().st_ctime_ns) for path in candidates(location))
    return _sorted(location, files)


READER = reader_of(_images)
