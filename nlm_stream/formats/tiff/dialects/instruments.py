"""The voxel size, time step and channel names that instruments put in tags of their own."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from tifffile import TiffFile

from nlm_stream.formats.metadata.calibration import Calibration, positive
from nlm_stream.formats.metadata.units import convert, is_length, is_time, normalise_unit
from nlm_stream.formats.tiff.dialects import scanimage

_Steps: TypeAlias = Mapping[str, tuple[Any, Any]]
"""By axis, the step and its unit as the file spells them."""
_MALFORMED = (ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError)


def read_calibration(tiff: TiffFile) -> Calibration:
    """What cannot be understood is no reason to refuse the pixels. Its loss is reported."""
    for flag, read in _READERS.items():
        with suppress(*_MALFORMED):
            if getattr(tiff.pages.first, flag):
                return _calibration(read(tiff), _channel_names(tiff))
    return Calibration()


def _calibration(steps: _Steps, channel_names: tuple[str, ...]) -> Calibration:
    scale, units = {}, {}
    for axis, (stated, spelling) in steps.items():
        step, unit = positive(stated), normalise_unit(spelling)
        if unit == "meter":
            step, unit = convert(step, unit, "micrometer"), "micrometer"
        if step and unit and (is_time if axis == "t" else is_length)(unit):
            scale[axis], units[axis] = float(f"{step:.9g}"), unit
    return Calibration(scale=scale, units=units, channel_names=channel_names)


def _channel_names(tiff: TiffFile) -> tuple[str, ...]:
    colours = (tiff.lsm_metadata or {}).get("ChannelColors") or {}
    return tuple(map(str, colours.get("ColorNames") or _summary(tiff).get("ChNames") or ()))


def _summary(tiff: TiffFile) -> Mapping[str, Any]:
    return (tiff.micromanager_metadata or {}).get("Summary", {})


def _lsm(tiff: TiffFile) -> _Steps:
    info = tiff.lsm_metadata or {}
    steps = {axis: (info.get(f"VoxelSize{axis.upper()}"), "m") for axis in "zyx"}
    # The interval is what was asked for, and is 0 for "as fast as possible".
    stamps = np.ravel(info.get("TimeStamps", ()))
    is_stamped = len(stamps) == info["DimensionTime"] > 1
    interval = np.median(np.diff(stamps)) if is_stamped else info.get("TimeIntervall")
    return steps | {"t": (interval, "s")}


def _micro_manager(tiff: TiffFile) -> _Steps:
    summary, plane = _summary(tiff), tiff.pages.first.tags.valueof(51123) or {}
    size = summary.get("PixelSize_um") or plane.get("PixelSizeUm")
    depth = abs(summary.get("z-step_um") or 0)
    lengths = {"x": (size, "um"), "y": (size, "um"), "z": (depth, "um")}
    return lengths | {"t": (summary.get("Interval_ms"), "ms")}


def _fei(tiff: TiffFile) -> _Steps:
    scan = (tiff.fei_metadata or {})["Scan"]
    return {"x": (scan["PixelWidth"], "m"), "y": (scan.get("PixelHeight"), "m")}


def _zeiss_sem(tiff: TiffFile) -> _Steps:
    _, size, unit = (tiff.sem_metadata or {})["ap_image_pixel_size"]
    return dict.fromkeys("yx", (size, unit))


def _meta_series(tiff: TiffFile) -> _Steps:
    plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
    axes = "yx" if plane["spatial-calibration-state"] else ""
    return {
        a: (plane[f"spatial-calibration-{a}"], plane["spatial-calibration-units"]) for a in axes
    }


def _stk(tiff: TiffFile) -> _Steps:
    info = tiff.stk_metadata or {}
    axes = "yx" if info["SpatialCalibration"] else ""
    steps = {a: (info[f"{a.upper()}Calibration"], info["CalibrationUnits"]) for a in axes}
    return steps | {"z": (abs(np.ravel(info["ZDistance"])[0]), "um")}


def _fluoview(tiff: TiffFile) -> _Steps:
    dimensions = (tiff.fluoview_metadata or {})["Dimensions"]
    letters = {"X": "x", "Y": "y", "Z": "z", "T": "t", "TIME": "t"}
    named = ((letters.get(name.upper()), step, unit) for name, _, _, step, unit in dimensions)
    return {axis: (abs(step), unit) for axis, step, unit in named if axis}


def _olympus_sis(tiff: TiffFile) -> _Steps:
    return {axis: ((tiff.sis_metadata or {})[f"pixelsize{axis}"], "m") for axis in "yx"}


def _aperio(tiff: TiffFile) -> _Steps:
    sizes = re.findall(r"\|MPP = ([\d.]+)", tiff.pages.first.description)
    return dict.fromkeys("yx", (sizes[0], "um"))


_READERS: dict[str, Callable[[TiffFile], _Steps]] = {
    "is_lsm": _lsm,
    "is_micromanager": _micro_manager,
    "is_scanimage": scanimage.read_steps,
    "is_fei": _fei,
    "is_sem": _zeiss_sem,
    "is_metaseries": _meta_series,
    "is_stk": _stk,
    "is_fluoview": _fluoview,
    "is_sis": _olympus_sis,
    "is_svs": _aperio,
}
