"""What a stack's pixels mean, gathered from whichever dialect of TIFF describes them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tifffile import PHOTOMETRIC, RESUNIT, TiffPage

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.axis_names import without_repeats
from nlm_stream.formats.metadata.calibration import Calibration, calibration_of, positive
from nlm_stream.formats.metadata.ome_xml import OmeImage
from nlm_stream.formats.pictures.resolution import DEFAULT_DPI, with_resolution
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import geo, tags
from nlm_stream.formats.tiff.dialects import imagej, instruments
from nlm_stream.formats.tiff.stacks import PageStack

_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_IN_AN_INCH: dict[int, float] = {
    RESUNIT.INCH: 1,
    RESUNIT.CENTIMETER: 2.54,
    RESUNIT.MILLIMETER: 25.4,
    RESUNIT.MICROMETER: 25400,
}
_SQUARE_ROOTS = 2
_UNPLACED = {"t": "time step between planes", "z": "voxel size between planes"}


def read_attributes(stack: PageStack) -> Mapping[str, Any]:
    """The JSON in the description."""
    page = stack.keyframe
    if stack.kind == "imagej":
        return imagej.read_attributes(page.imagej_description or "")
    description = page.shaped_description or ""
    return json.loads(description) if stack.kind == "shaped" and description[:1] == "{" else {}


def axes_of(stack: PageStack, stated: bool) -> str:
    """`stated` says whether the description of a stack that tifffile wrote names its axes."""
    letters = stack.axes.upper()
    if stack.kind == "shaped" and not stated and "S" not in letters and len(letters) > 2:
        # The last two axes are pages whatever they mean, so a short last one may be colour.
        letters = "Q" * len(letters) if stack.shape[-1] <= 4 else letters
    if "C" not in letters:
        letters = letters.replace("E", "C")
    # Angles, tiles, phases and the like are denoised one by one, as time is.
    return without_repeats(
        letter.lower() if letter in "TCZYXS" else "?" if letter in "QI" else "t"
        for letter in letters
    )


def refuse_unless_intensities(stack: PageStack, path: str) -> None:
    page = stack.keyframe
    if page.photometric in _LAB:
        raise InputError(f"{path} is in Lab colour, which is not read. Convert it to RGB first.")
    if page.photometric == PHOTOMETRIC.CFA:
        raise InputError(
            f"{path} is a camera's raw mosaic, whose neighbouring pixels differ in colour. "
            "Develop it to RGB first, or save each colour as an image of its own."
        )
    if stack.kind == "mdgel" and (page.parent.mdgel_metadata or {})["FileTag"] == _SQUARE_ROOTS:
        raise InputError(
            f"{path} is an MD Gel file, which stores the square roots of its values. "
            "Save it with linear values, for example what tifffile.imread gives."
        )


def calibrated(raster: Raster, page: TiffPage, ome: OmeImage | None) -> tuple[Raster, Calibration]:
    """The raster with its voxel size, and all that the file states, even of axes that it lacks."""
    tiff, map_tags = page.parent, raster.native.get(tags.GEOREFERENCING)
    sizes = dict(zip(raster.axes, raster.pixels.shape, strict=True))
    # In the order of trust. Each fills in the axes that those before it leave open.
    found = [ome or Calibration()]
    if map_tags:
        found.append(geo.read_calibration(map_tags))
    elif tiff.imagej_metadata and ome is None:
        found.append(imagej.read_calibration(tiff.imagej_metadata, _pixel_size(page), sizes))
    if page.shape == tiff.pages.first.shape:
        found.append(instruments.read_calibration(tiff))
    stated = _merged(found)
    raster = stated.applied_to(raster)
    if "x" not in stated.scale:
        raster = _with_resolution(raster, page, trusted=ome is None)
    return raster, _merged([stated, calibration_of(raster)])


def with_unplaced_steps(raster: Raster, stated: Calibration) -> Raster:
    """The raster with the name of each step that may belong to planes that do not get it."""
    native = {key: value for key, value in raster.native.items() if key not in _UNPLACED.values()}
    placed = calibration_of(raster).scale
    # Programs often call any stack's planes slices, but seldom call them frames.
    for axis, carriers in ("t", "tz?"), ("z", "?"):
        if axis in stated.scale and axis not in placed and set(carriers) & set(raster.axes):
            native[_UNPLACED[axis]] = True
    return replace(raster, native=native)


def _merged(found: list[Calibration]) -> Calibration:
    scale: dict[str, float] = {}
    units: dict[str, str] = {}
    for each in found:
        units |= {axis: unit for axis, unit in each.units.items() if axis not in scale}
        scale = {**each.scale, **scale}
    names = next((each.channel_names for each in found if each.channel_names), ())
    position = next((each.position for each in found if each.position), {})
    return replace(found[0], scale=scale, units=units, position=position, channel_names=names)


def _pixel_size(page: TiffPage) -> dict[str, float]:
    sizes = {}
    for axis in "yx":
        match page.tags.valueof(f"{axis.upper()}Resolution"):
            case (pixels, length) if pixels and (size := positive(length / pixels)):
                sizes[axis] = size
    return sizes


def _with_resolution(raster: Raster, page: TiffPage, trusted: bool) -> Raster:
    """Beside OME-XML that states no pixel size, a fine resolution is only some default."""
    sizes, units = _pixel_size(page), _IN_AN_INCH.get(page.resolutionunit)
    if len(sizes) == 2 and units:
        resolved = with_resolution(raster, (units / sizes["x"], units / sizes["y"]))
        if trusted or resolved.scale == raster.scale:
            return resolved
    if any(round(1 / size, 3) not in DEFAULT_DPI for size in sizes.values()):
        return replace(raster, native={**raster.native, "resolution tags": True})
    return raster
