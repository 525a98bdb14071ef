"""What ImageJ's description and private tag say of a hyperstack."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np
from tifffile import TiffPage

from nlm_stream.formats.metadata.appearance import CHANNEL_TABLES, DISPLAY_MODE, DISPLAY_RANGES
from nlm_stream.formats.metadata.calibration import Calibration, positive
from nlm_stream.formats.metadata.units import normalise_unit
from nlm_stream.formats.raster import PerChannel, Raster
from nlm_stream.formats.tiff.tags import VALUE_CALIBRATION

_ATTRIBUTES = "attributes"
"""A key of our own, whose value is JSON. ImageJ drops it when it saves the image."""
_ESCAPE = re.compile(r"\\u([0-9A-Fa-f]{4})")
_OF_VALUES = re.compile(r"cf|c\d+|vunit|zeroclip")
_UNDERSTOOD = re.compile(
    r"ImageJ|SCIFIO|images|channels|slices|frames|hyperstack|order|loop|mode|min|max|Ranges|LUTs"
    rf"|Labels|spacing|finterval|[tzyx]?unit|[zyx]origin|{_ATTRIBUTES}|{_OF_VALUES.pattern}"
)
_GREY = bytes(range(256)) * 3


def read_calibration(
    metadata: Mapping[str, Any], pixel_size: Mapping[str, float], sizes: Mapping[str, int]
) -> Calibration:
    """`pixel_size` is what the resolution tags give, and `sizes` has the length of each axis."""
    scale: dict[str, float | None] = {"t": positive(metadata.get("finterval"))}
    spellings = {"t": metadata.get("tunit", "sec")}
    unit = str(metadata.get("unit", "pixel"))
    spacing = positive(str(metadata.get("spacing")).removeprefix("-"))
    if not unit.startswith("pixel") or spacing not in (None, 1):
        # ImageJ leaves out a step of 1.
        scale |= {"z": spacing or (1.0 if "z" in sizes else None), "y": 1.0, "x": 1.0, **pixel_size}
        spellings |= {axis: metadata.get(f"{axis}unit", unit) for axis in "zyx"}
    known = {axis: step for axis, step in scale.items() if step}
    units = {axis: normalise_unit(_unescape(spellings[axis])) for axis in known}
    # ImageJ states which pixel lies at 0.
    at_zero = {axis: _number(metadata.get(f"{axis}origin")) for axis in "zyx"}
    return Calibration(
        scale=known,
        position={axis: -at * known.get(axis, 1) for axis, at in at_zero.items() if at},
        units={axis: unit for axis, unit in units.items() if unit},
        channel_names=_channel_names(metadata.get("Labels"), sizes.get("c", 0)),
    )


def read_attributes(description: str) -> Mapping[str, Any]:
    match = re.search(rf"^{_ATTRIBUTES}=(\{{.*\}})$", description, re.MULTILINE)
    return json.loads(match[1]) if match else {}


def described(raster: Raster, page: TiffPage) -> Raster:
    """The calibrated raster with how it is shown, and the names of what is not carried."""
    metadata = page.parent.imagej_metadata
    if not metadata or page.shape != page.parent.pages.first.shape:
        return raster
    channels = dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("c", 1)
    tables, mode = _tables(metadata, page), metadata.get("mode")
    # In these modes ImageJ would show channels without tables in red, green and blue.
    in_colour = channels > 1 and mode in ("composite", "color")
    has_tables = len(tables) == channels and (in_colour or set(tables) != {_GREY})
    native = {
        CHANNEL_TABLES: has_tables and PerChannel(tables),
        DISPLAY_RANGES: PerChannel(_ranges(metadata, channels, raster.pixels.dtype)),
        DISPLAY_MODE: (in_colour or (channels > 1 and has_tables and mode == "grayscale")) and mode,
        VALUE_CALIBRATION: {key: v for key, v in metadata.items() if _OF_VALUES.fullmatch(key)},
        "slice labels": any(metadata.get("Labels", ())) and not raster.channel_names,
        **{f"ImageJ property {key!r}": True for key in metadata if not _UNDERSTOOD.fullmatch(key)},
        **{f"unit {spelling!r}": True for spelling in _odd_units(metadata)},
    }
    found = {key: value for key, value in native.items() if value}
    return replace(raster, native={**raster.native, **found})


def _tables(metadata: Mapping[str, Any], page: TiffPage) -> list[bytes]:
    if "LUTs" in metadata:
        return [table.tobytes() for table in np.reshape(metadata["LUTs"], (-1, 768))]
    table = page.colormap
    if table is None or table.shape != (3, 256):
        return []
    return [(table >> 8 if table.max() > 255 else table).astype(np.uint8).tobytes()]


def _ranges(
    metadata: Mapping[str, Any], channels: int, dtype: np.dtype[Any]
) -> list[tuple[float, float]]:
    ends = np.ravel(metadata.get("Ranges", [metadata.get("min"), metadata.get("max")] * channels))
    # ImageJ holds signed values as unsigned ones, and states their range so.
    shift = 2**15 if dtype == np.int16 else 0
    numbers = [number - shift for number in map(_number, ends) if number is not None]
    if len(numbers) != 2 * channels:
        return []
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _odd_units(metadata: Mapping[str, Any]) -> list[str]:
    """Those that are no length or time, such as the 1/nm of a diffraction pattern."""
    spellings = (_unescape(metadata.get(f"{axis}unit", "")) for axis in ("", *"tzyx"))
    return [s for s in spellings if s and not s.startswith("pixel") and not normalise_unit(s)]


def _number(stated: object) -> float | None:
    with suppress(ValueError):
        if isfinite(number := float(str(stated))):
            return number
    return None


def _unescape(text: object) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(text))


def _channel_names(labels: object, channels: int) -> tuple[str, ...]:
    """Labels belong to planes, and name the channels only if they repeat with them."""
    if not isinstance(labels, list) or not channels:
        return ()
    repeats = all(label == labels[i % channels] for i, label in enumerate(labels))
    return tuple(map(str, labels[:channels])) if repeats else ()
