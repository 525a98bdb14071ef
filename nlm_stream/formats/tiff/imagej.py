"""ImageJ's description of a hyperstack and its calibration."""

import json
import re
from collections.abc import Mapping
from math import prod
from typing import Any

from nlm_stream.formats.metadata.calibration import Calibration, positive
from nlm_stream.formats.metadata.units import convert, normalise_unit, unit_symbol

_COUNTS = {"c": "channels", "z": "slices", "t": "frames"}
_ATTRIBUTES = "attributes"
"""A key of our own, whose value is JSON. ImageJ drops it when it saves the image."""
_ESCAPE = re.compile(r"\\u([0-9A-Fa-f]{4})")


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
    units = {axis: normalise_unit(_unescape(str(spellings[axis]))) for axis in known}
    return Calibration(
        scale=known,
        units={axis: unit for axis, unit in units.items() if unit},
        channel_names=_channel_names(metadata.get("Labels"), sizes.get("c", 0)),
    )


def read_attributes(description: str) -> Mapping[str, Any]:
    match = re.search(rf"^{_ATTRIBUTES}=(\{{.*\}})$", description, re.MULTILINE)
    return json.loads(match[1]) if match else {}


def _unescape(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)


def _channel_names(labels: object, channels: int) -> tuple[str, ...]:
    """Labels belong to planes, and name the channels only if they repeat with them."""
    if not isinstance(labels, list) or not channels:
        return ()
    repeats = all(label == labels[i % channels] for i, label in enumerate(labels))
    return tuple(map(str, labels[:channels])) if repeats else ()


def is_hyperstack(axes: str) -> bool:
    """Whether pages that run along these axes are in the one order that ImageJ knows."""
    return re.fullmatch("t?z?c?", axes) is not None


def describe(
    axes: str, shape: tuple[int, ...], calibration: Calibration, attributes: Mapping[str, Any]
) -> str:
    """The description of pages that run along `axes`. In another order they are a plain stack."""
    lines: dict[str, object] = {"ImageJ": "1.11a", "images": prod(shape)}
    if axes and is_hyperstack(axes):
        lines |= {_COUNTS[axis]: length for axis, length in zip(axes, shape, strict=True)}
        lines |= {"hyperstack": "true", "mode": "grayscale"}
    scale, units = calibration.scale, calibration.units
    if "x" in scale:
        lines["unit"] = _spelling(units.get("x"))
        if "y" in scale and units.get("y") != units.get("x"):
            lines["yunit"] = _spelling(units.get("y"))
        if spacing := convert(scale.get("z"), units.get("z"), units.get("x")):
            lines["spacing"] = spacing
    if "t" in units and (interval := convert(scale["t"], units["t"], "second")):
        lines["finterval"] = interval
    if attributes:
        lines[_ATTRIBUTES] = json.dumps(attributes)
    return "".join(f"{key}={value}\n" for key, value in lines.items())


def _spelling(unit: str | None) -> str:
    if unit == "micrometer":
        return "micron"
    symbol = unit_symbol(unit) if unit else "pixel"
    return symbol if symbol.isascii() else str(unit)
