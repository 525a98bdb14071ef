"""DICOM files and folders as images, with their steps and their place in the scanner."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from math import isclose, prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.dicom.files import candidates, is_dicom
from nlm_stream.formats.dicom.frames import Frame, frames_of
from nlm_stream.formats.dicom.pixel_data import PixelData, pydicom
from nlm_stream.formats.dicom.sorting import Slices, heights_of, images_of, matched
from nlm_stream.formats.dicom.values import Meaning, nodata_of, value_type
from nlm_stream.formats.metadata.appearance import COLOUR_MODEL
from nlm_stream.formats.metadata.cf import even_step
from nlm_stream.formats.metadata.steps import POSITION, Axis, in_scanner, raster_along
from nlm_stream.formats.parsed import reader_of
from nlm_stream.formats.raster import Placement, Raster, Series
from nlm_stream.geometry.regions import Region, Shape

_SPACINGS = (
    *("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"),
)
_CENTIMETERS = 3
_TIMES = {"TemporalPositionTimeOffset": 1.0} | dict.fromkeys(
    ("NominalCardiacTriggerDelayTime", "TriggerTime", "FrameReferenceTime"), 1e-3
)
"""With the unit of each in seconds."""


def _read_frame(
    table: dict[Shape, tuple[PixelData, int, Meaning]], convert: Any, index: Shape, region: Region
) -> NDArray[Any]:
    data, number, meaning = table[index]
    return convert(meaning, data.decode(number)[region])


def _pixels(location: str, slices: Slices) -> tuple[str, Assembled, dict[Shape, Any]]:
    """The letters of the axes before the rows, the pixels, and what `_read_frame` finds them by."""
    lengths = {"t": min(map(len, slices)), "z": len(slices)}
    outer = {letter: length for letter, length in lengths.items() if length > 1}
    table = {}
    meanings: dict[Meaning, Meaning] = {}  # Each is held, and sent to workers, once.
    for t, z in np.ndindex(*lengths.values()):
        frame, index = slices[z][t], tuple({"t": t, "z": z}[letter] for letter in outer)
        meaning = Meaning.of(frame)
        table[index] = frame.data, frame.index, meanings.setdefault(meaning, meaning)
    inner, dtype = frame.data.shape, value_type({d.dtype for d, *_ in table.values()}, meanings)
    shape, chunks = (*outer.values(), *inner), (*[1] * len(outer), *inner)
    read = partial(_read_frame, table, Meaning.values)
    # JPEG 2000 is decoded, and colours are converted, in 32 bits.
    pixels = Assembled(location, shape, dtype, chunks, len(outer), read, 4 * prod(inner))
    return "".join(outer), pixels, table


def _spacing(frame: Frame) -> Any:
    """From row to row and from column to column, in millimeters."""
    if all(frame.stated.get(f"PhysicalUnits{axis}Direction") == _CENTIMETERS for axis in "YX"):
        return [10 * frame.stated.get(f"PhysicalDelta{axis}", 0) for axis in "YX"]
    return frame.first(*_SPACINGS) or (None, None)


def _placement(slices: Slices, step: Any) -> Placement | None:
    """The slices follow one another as they do in the scanner, even where they lean."""
    first, last = slices[0][0], slices[-1][0]
    corner, end, spacing = first.corner, last.corner, _spacing(first)
    known = {"ImagePositionPatient", "ImageOrientationPatient"} <= set(first.stated)
    if corner is None or end is None or not known or None in spacing or "MOSAIC" in first.kinds:
        return None
    along_row, along_column = first.orientation
    steps = [along_column * float(spacing[0]), along_row * float(spacing[1])]
    if len(slices) > 1:
        if not (depth := np.ptp(heights_of([first, last]))):
            return None
        steps.insert(0, (end - corner) * step / depth)
    return in_scanner(corner, steps, "LPS")


def _clocks(frames: Sequence[Frame]) -> Iterator[NDArray[Any]]:
    """The times of the frames at one position in seconds, by each attribute that gives them."""
    stated = frames[0].stated
    yield np.arange(len(frames)) * float(stated.get("FrameTime", 0)) / 1000
    yield np.cumsum(np.array(stated.get("FrameTimeVector", 0), float)) / 1000
    for key, unit in _TIMES.items():
        yield np.array([frame.stated.get(key, 0) for frame in frames], float) * unit
    with suppress(ValueError, TypeError):
        moments = [pydicom.valuerep.DT(frame.moment) for frame in frames]
        yield np.array([(moment - moments[0]).total_seconds() for moment in moments])


def _interval(frames: Sequence[Frame]) -> tuple[float | None, bool]:
    """The seconds from one volume to the next, and whether the file says anything of time."""
    stated, times = frames[0].stated, next(filter(np.ptp, _clocks(frames)), None)
    step = None if times is None else even_step(times, unevenness=0.25)
    # An echo-planar sequence takes one volume in each repetition, and states that more exactly.
    is_planar = "EP" in np.ravel(stated.get("ScanningSequence", ""))
    is_planar |= stated.get("EchoPlanarPulseSequence") == "YES"
    echoes = {frame.first("EffectiveEchoTime", "EchoTime", "EchoNumbers") for frame in frames}
    repetition = float(stated.get("RepetitionTime", 0)) / 1000
    if is_planar and len(echoes) == 1 and repetition:
        step = repetition if times is None or isclose(step or 0, repetition, rel_tol=0.05) else step
    return step, times is not None or (repetition > 0 and len(echoes) == 1)


def _doubts(location: str, frames: Sequence[Frame]) -> Iterator[str]:
    first, meaning = frames[0], Meaning.of(frames[0])
    if "MOSAIC" in first.kinds:
        yield (
            f"{location} holds Siemens mosaics, which are denoised as flat pictures. "
            "For volumes, convert it to NIfTI first, for example with dcm2niix."
        )
    if (fullest := max((frame.data for frame in frames), key=lambda d: d.surplus)).surplus > 8:
        yield (
            f"{fullest.path} has {fullest.surplus:,} more bytes of pixels than it describes, which "
            "are not read. Check that the image is whole, and its rows in line."
        )
    real: Any = [first.stated.get(f"RealWorldValue{key}") for key in ("Slope", "Intercept")]
    differs = None not in real and not np.allclose(real, meaning[:2], rtol=1e-3)
    if differs or "RealWorldValueLUTData" in first.stated:
        yield (
            f"{location} has a real world value mapping, a further slope or lookup table, which is "
            "not applied. Apply it to the result if you need those units."
        )


def _raster(location: str, numbered: Slices, bare: list[str]) -> Raster:
    numbered[0][0].data.refuse_unreadable()
    if "TotalPixelMatrixColumns" in numbered[0][0].stated:
        raise InputError(
            f"{numbered[0][0].data.path} is a DICOM whole-slide image, which is not read. "
            "Convert it to OME-Zarr, for example with bioformats2raw."
        )
    if len(counts := sorted(set(map(len, numbered)))) > 1:
        odd = min(numbered, key=len)[0].data.path
        raise InputError(
            f"{location} has {counts[-1]} frames at some positions, and {counts[0]} at that of "
            f"{odd}. Copy the missing files too, or move those of the incomplete volume away."
        )
    slices = matched(numbered)
    frames = [frame for each in slices for frame in each]
    first, (outer, pixels, table) = frames[0], _pixels(location, slices)
    warnings, heights = [], heights_of([each[0] for each in slices])
    step = even_step(heights, unevenness=0.1) if np.ptp(heights) else first.thickness
    if step is None and np.ptp(heights):
        gaps = np.diff(heights)
        step = np.median(gaps)
        warnings.append(
            f"The slices of {location} lie from {gaps.min():.4g} to {gaps.max():.4g} mm apart, "
            f"and are read as if all lay {step:.4g} mm apart. If that is a gap, files are missing."
        )
    warnings += _doubts(location, frames)
    if slices != numbered:
        warnings.append(
            f"The numbers of the frames in {location} do not follow its volumes, which were told "
            "apart by their b-values, echoes and the like. Check the order of the volumes."
        )
    if bare:
        warnings.append(f"Passed over {len(bare)} DICOM images without pixels, such as {bare[0]}.")
    interval, is_timed = _interval(slices[0]) if "t" in outer else (None, False)
    known = {"t": Axis("t", interval, "second"), "z": Axis("z", step, "mm")}
    plane = [Axis(letter, size, "mm") for letter, size in zip("yx", _spacing(first), strict=False)]
    meanings = {meaning for *_, meaning in table.values()}
    nodata, valid = nodata_of(meanings), None
    if nodata is None and any(meaning.padding for meaning in meanings):
        read = partial(_read_frame, table, Meaning.valid)
        valid = replace(pixels, dtype=np.dtype(bool), read_part=read)
    is_inverted = first.data.options.get("photometric_interpretation") == "MONOCHROME1"
    native = {
        "DICOM header": True,
        POSITION: first.first("ImageOrientationPatient", "PatientOrientation") is not None,
        "time step or times of its frames": is_timed and not interval,
        "marking of padding": valid is not None,
        COLOUR_MODEL: is_inverted and "miniswhite",
    }
    return raster_along(
        [*map(known.__getitem__, outer), *plane, Axis("s")][: len(pixels.shape)],
        pixels,
        nodata=nodata,
        valid=valid,
        native={name: value for name, value in native.items() if value},
        files=tuple(dict.fromkeys(frame.data.path for frame in frames)),
        warnings=tuple(warnings),
        placement=_placement(slices, step),
    )


@lru_cache(maxsize=1)  # Opening lists the series first, and a folder may hold thousands of files.
def _sorted(
    location: str, files: tuple[tuple[str, int], ...]
) -> dict[Series, Callable[[], Raster]]:
    parsed = {path: frames_of(path) for path, _ in files if is_dicom(Path(path))}
    frames = [frame for each in parsed.values() for frame in each or ()]
    bare = [path for path, each in parsed.items() if each is None]
    found: dict[Series, Callable[[], Raster]] = {}
    for slices in images_of(frames):
        first, pixels = slices[0][0], _pixels(location, slices)[1]
        title = (first.stated.get(key) for key in ("SeriesNumber", "SeriesDescription"))
        name = " ".join(str(each) for each in title if each is not None)
        is_scout = "LOCALIZER" in first.kinds
        series = Series(str(len(found)), pixels.shape, pixels.dtype, name, is_scout)
        found[series] = partial(_raster, location, slices, bare)
    return found


def _images(location: str) -> dict[Series, Callable[[], Raster]]:
    files = tuple((str(path), path.stat().st_ctime_ns) for path in candidates(location))
    return _sorted(location, files)


READER = reader_of(_images)
