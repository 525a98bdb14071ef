"""What a series' pixels mean, gathered from whichever dialect of TIFF describes them."""

import re
from collections.abc import Mapping
from math import hypot
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT, TiffFile, TiffPage, TiffPageSeries

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.appearance import BILEVEL_REFUSAL, PALETTE_REFUSAL
from nlm_stream.formats.metadata.axis_names import without_repeats
from nlm_stream.formats.metadata.calibration import Calibration, positive
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.tiff import imagej, tags

_AUXILIARY = re.compile(r"(thumbnail|label|macro|overview|map|probability)( ?image)?", re.I)
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_MICROMETERS: dict[int, float] = {
    RESUNIT.INCH: 25400,
    RESUNIT.CENTIMETER: 1e4,
    RESUNIT.MILLIMETER: 1e3,
    RESUNIT.MICROMETER: 1,
}
_DEFAULT_DPI = (1, 72, 96)
_LINEAR_UNIT_KEY = 3076
_GEO_UNITS = {9001: "meter", 9002: "foot"}


def axes_of(series: TiffPageSeries, stated: bool) -> str:
    """`stated` says whether the description of a series that tifffile wrote names its axes."""
    letters = series.axes.upper()
    if series.kind == "shaped" and not stated and "S" not in letters and series.ndim > 2:
        # The last two axes are pages whatever they mean, so a short last one may be colour.
        letters = "Q" * series.ndim if series.shape[-1] <= 4 else letters
    if "C" not in letters:
        letters = letters.replace("E", "C")
    # Angles, tiles, phases and the like are denoised one by one, as time is.
    return without_repeats(
        letter.lower() if letter in "TCZYXS" else "?" if letter in "QI" else "t"
        for letter in letters
    )


def is_auxiliary(series: TiffPageSeries, first: TiffPageSeries) -> bool:
    page = series.keyframe
    if page.is_reduced or page.is_mask:
        return True
    if series.size >= first.size:
        return False
    beside_slide = series.kind == "generic" and first.keyframe.is_tiled and len(first.levels) > 1
    return bool(_AUXILIARY.fullmatch(series.name)) or (beside_slide and not page.is_tiled)


def refuse_unless_intensities(page: TiffPage, path: str) -> None:
    if page.bitspersample == 1:
        raise InputError(BILEVEL_REFUSAL.format(path=path))
    if page.photometric == PHOTOMETRIC.PALETTE and not _shows_intensities(page):
        raise InputError(PALETTE_REFUSAL.format(path=path))
    if page.photometric in _LAB:
        raise InputError(f"{path} is in Lab colour, which is not read. Convert it to RGB first.")


def _shows_intensities(page: TiffPage) -> bool:
    """Microscopy software stores a grey image that has a smooth lookup table as a palette."""
    first = page.parent.pages.first
    if page.colormap is None or not (first.is_imagej or first.is_ome or first.is_lsm):
        return False
    # The ends are left out, since some tables mark saturation there.
    steps = np.abs(np.diff(page.colormap[:, 1:-1].astype(int)))
    return bool(steps.max(initial=0) <= page.colormap.max() / 8)


def read_calibration(
    tiff: TiffFile, page: TiffPage, sizes: Mapping[str, int], geo: Mapping[int, Any]
) -> Calibration:
    """From any dialect but OME. `geo` holds the page's GeoTIFF tags."""
    if geo:
        return _geo_calibration(geo)
    if tiff.imagej_metadata:
        pixel_size = {axis: step for axis, step in _pixel_size(page).items() if step}
        return imagej.read_calibration(tiff.imagej_metadata, pixel_size, sizes)
    if tiff.lsm_metadata:
        meters = {
            axis: positive(tiff.lsm_metadata.get(f"VoxelSize{axis.upper()}")) for axis in "zyx"
        }
        return _in_micrometers(
            {a: convert(step, "meter", "micrometer") for a, step in meters.items()}
        )
    if (
        page.is_svs
        and page.is_tiled
        and (match := re.search(r"\|MPP = ([\d.]+)", page.description))
    ):
        return _in_micrometers(dict.fromkeys("yx", positive(match[1])))
    if (dpi := _dpi(page)) and not _is_for_print(*dpi):
        return _in_micrometers({"x": 25400 / dpi[0], "y": 25400 / dpi[1]})
    return Calibration()


def print_resolution(page: TiffPage) -> dict[str, Any]:
    """The entry for `Raster.native`, if the resolution is neither a default nor a pixel size."""
    dpi = _dpi(page)
    if dpi and _is_for_print(*dpi) and round(dpi[0]) not in _DEFAULT_DPI:
        return {tags.PRINT_RESOLUTION: dpi}
    return {}


def _is_for_print(*dpi: float) -> bool:
    """Programs stamp such resolutions on any picture, so they say nothing of the specimen."""
    return round(max(dpi)) <= 1200


def _pixel_size(page: TiffPage) -> dict[str, float | None]:
    sizes: dict[str, float | None] = {}
    for axis in "yx":
        match page.tags.valueof(f"{axis.upper()}Resolution"):
            case (pixels, length) if pixels:
                sizes[axis] = positive(length / pixels)
    return sizes


def _dpi(page: TiffPage) -> tuple[float, float] | None:
    sizes, unit = _pixel_size(page), _MICROMETERS.get(page.resolutionunit)
    x, y = sizes.get("x"), sizes.get("y")
    return (25400 / (x * unit), 25400 / (y * unit)) if x and y and unit else None


def _in_micrometers(steps: Mapping[str, float | None]) -> Calibration:
    scale = {axis: float(f"{step:.9g}") for axis, step in steps.items() if step}
    return Calibration(scale=scale, units=dict.fromkeys(scale, "micrometer"))


def _geo_calibration(geo: Mapping[int, Any]) -> Calibration:
    steps, matrix = geo.get(33550, ())[:2], geo.get(34264, ())
    if len(matrix) == 16:
        steps = (hypot(matrix[0], matrix[4]), hypot(matrix[1], matrix[5]))
    scale = {
        axis: abs(step) for axis, step in zip("xy", steps, strict=False) if positive(abs(step))
    }
    unit = _GEO_UNITS.get(tags.geo_keys(geo).get(_LINEAR_UNIT_KEY, 0))
    return Calibration(scale=scale, units=dict.fromkeys(scale, unit) if unit else {})
