"""What makes a TIFF file a hyperstack in ImageJ: its description, and ImageJ's own tags."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from math import isfinite, prod
from typing import Any

import numpy as np
from tifffile import DATATYPE, RESUNIT, imagej_metadata_tag

from nlm_stream.formats.metadata import appearance
from nlm_stream.formats.metadata.calibration import Calibration
from nlm_stream.formats.metadata.units import convert, is_length, unit_symbol
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import tags
from nlm_stream.formats.tiff.writing import directories
from nlm_stream.formats.tiff.writing.segments import Paging

TYPES = ("uint8", "uint16", "int16", "float32")
LARGEST_PLANE = 2**31 - 1
"""In bytes."""

_COUNTS = {"c": "channels", "z": "slices", "t": "frames"}
_SPELLINGS = {None: "pixel", "micrometer": "micron", "second": "sec"}
_GREY = bytes(range(256)) * 3


def is_hyperstack(raster: Raster, paging: Paging) -> bool:
    """Whether ImageJ has the type, and the axes come in the one order that it knows."""
    shape, dtype = raster.pixels.shape, raster.pixels.dtype
    outer = "".join(raster.axes[axis] for axis in paging.outer if shape[axis] > 1)
    page = "".join(raster.axes[a] for a in paging.order if a not in paging.outer)
    samples = paging.sample_count(shape)
    if samples == 1:
        fits = page[:2] == "yx" and dtype.name in TYPES
    else:
        is_rgb = samples == 3 and tags.colour_options(raster, samples)["photometric"] == "rgb"
        fits = page == "yxs" and is_rgb and dtype == np.uint8
    return fits and re.fullmatch("t?z?c?", outer) is not None


def kept(raster: Raster) -> list[str]:
    """The keys of `native` that a hyperstack holds."""
    held = {
        appearance.CHANNEL_COLOURS: _tables(raster),
        appearance.CHANNEL_TABLES: _tables(raster),
        appearance.DISPLAY_RANGES: _ranges(raster),
        appearance.DISPLAY_MODE: True,
        tags.VALUE_CALIBRATION: _value_calibration(raster),
    }
    return [key for key, there in held.items() if there]


def describe(raster: Raster, calibration: Calibration, attributes: Mapping[str, Any]) -> str:
    """`attributes` go under a key of our own, which ImageJ drops when it saves the image."""
    sizes = _sizes(raster)
    lines: dict[str, object] = {"ImageJ": "1.11a", "images": prod(sizes.values())}
    if sizes:
        lines |= {_COUNTS[axis]: length for axis, length in sizes.items()} | {"hyperstack": "true"}
    if "c" in sizes:
        implied = "composite" if set(_tables(raster)) - {_GREY} else "grayscale"
        lines["mode"] = raster.native.get(appearance.DISPLAY_MODE, implied)
    lines |= _calibration_lines(_in_one_unit(calibration))
    if ranges := _ranges(raster):
        lines["min"], lines["max"] = ranges[:2]
    lines |= _value_calibration(raster)
    if attributes:
        # ImageJ searches the whole description for text such as "images=".
        lines["attributes"] = json.dumps(attributes).replace("=", "\\u003d")
    return "".join(f"{key}={_escaped(str(value))}\n" for key, value in lines.items())


def tags_of(raster: Raster, calibration: Calibration) -> list[tags.Tag]:
    """The pixel size, and the names, lookup tables and display ranges of the channels."""
    scale = _in_one_unit(calibration).scale
    x, y = (scale.get(axis, 1.0) if set(scale) - {"t"} else None for axis in "xy")
    found = directories.resolution(raster, x, y, RESUNIT.NONE)
    sizes, tables, names = _sizes(raster), _tables(raster), raster.channel_names
    own: dict[str, Any] = {}
    if any(names) and len(names) == sizes.get("c", 1):
        own["Labels"] = list(names) * (prod(sizes.values()) // len(names))
    if "c" in sizes:
        own["Ranges"] = _ranges(raster)
        own["LUTs"] = [np.frombuffer(table, np.uint8).reshape(3, 256) for table in tables]
    elif tables and tables != (_GREY,) and "colormap" not in tags.colour_options(raster, 1):
        table = np.frombuffer(tables[0], np.uint8).astype(np.uint16) * 257
        found.append(directories.tag("ColorMap", DATATYPE.SHORT, table, first_only=True))
    return [*found, *imagej_metadata_tag({key: value for key, value in own.items() if value}, "<")]


def _sizes(raster: Raster) -> dict[str, int]:
    lengths = zip(raster.axes, raster.pixels.shape, strict=True)
    return {axis: length for axis, length in lengths if axis in _COUNTS and length > 1}


def _is_rgb(raster: Raster) -> bool:
    return dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("s", 1) > 1


def _tables(raster: Raster) -> tuple[bytes, ...]:
    return () if _is_rgb(raster) else appearance.colour_tables(raster)


def _ranges(raster: Raster) -> tuple[float, ...]:
    """The two ends for each channel in turn. ImageJ counts int16 from its lowest value."""
    shift = 2**15 * (raster.pixels.dtype == np.int16)
    ranges = appearance.per_channel(raster, appearance.DISPLAY_RANGES)
    ends = tuple(float(end) + shift for pair in ranges for end in pair)
    return ends if all(map(isfinite, ends)) and not _is_rgb(raster) else ()


def _value_calibration(raster: Raster) -> Mapping[str, Any]:
    """ImageJ applies no function to floats, but it shows their unit."""
    lines = raster.native.get(tags.VALUE_CALIBRATION, {})
    return {} if "cf" in lines and raster.pixels.dtype.kind == "f" else lines


def _in_one_unit(calibration: Calibration) -> Calibration:
    """ImageJ measures in the unit of x, whatever those of y and z are."""
    scale, units = dict(calibration.scale), dict(calibration.units)
    position = dict(calibration.position)
    unit = units.get("x")
    if is_length(unit) and scale["x"] < 1e-5:
        unit = "nanometer"  # TIFF's fractions are too coarse for such a step.
    for axis in "zyx":
        if step := convert(scale.get(axis), units.get(axis), unit):
            position[axis] = position.get(axis, 0) * step / scale[axis]
            scale[axis] = step
            units |= {axis: unit} if unit else {}
    return replace(calibration, scale=scale, units=units, position=position)


def _calibration_lines(calibration: Calibration) -> dict[str, object]:
    scale, units = calibration.scale, calibration.units
    lines: dict[str, object] = {}
    if set(scale) - {"t"}:
        lines["unit"] = _spelling(units.get("x"))
    for axis in "yz":
        if axis in scale and units.get(axis) != units.get("x"):
            lines[f"{axis}unit"] = _spelling(units.get(axis))
    if "z" in scale:
        lines["spacing"] = scale["z"]
    # Without a unit, ImageJ would take seconds.
    if "t" in units:
        lines |= {"finterval": scale["t"], "tunit": _spelling(units["t"])}
    for axis in "xyz":
        if at := calibration.position.get(axis):
            # ImageJ's origin is the pixel whose position is 0.
            lines[f"{axis}origin"] = float(f"{-at / scale.get(axis, 1):.12g}")
    return lines


def _spelling(unit: str | None) -> str:
    return _SPELLINGS.get(unit) or unit_symbol(str(unit))


def _escaped(text: str) -> str:
    """The description is ASCII, with other characters as Java writes them."""
    return re.sub(r"[^ -~]", lambda match: f"\\u{min(ord(match[0]), 0xFFFD):04X}", text)
