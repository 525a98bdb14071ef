"""The CF conventions, by which netCDF and xarray mark missing values, pack and place an array."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.axis_names import without_repeats
from nlm_stream.formats.metadata.units import is_length, is_time, normalise_unit
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.views import Mapped

ENCODING = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("scale_factor", "add_offset", "_Unsigned"),
)
"""The attributes that `decode` applies. They are untrue of the pixels that it has changed."""

Coordinate: TypeAlias = tuple[Any, Mapping[str, Any]]
"""The values along one axis, and their attributes."""


@dataclass(frozen=True)
class _Encoding:
    numbers: np.dtype[Any]
    """The type that the stored bits are meant as."""
    marks: tuple[Any, ...]
    valid: tuple[Any, Any]
    nodata: Any
    scale: float = 1
    offset: float = 0

    def __call__(self, stored: NDArray[Any]) -> NDArray[Any]:
        values = stored = stored.view(self.numbers)
        if (self.scale, self.offset) != (1, 0):
            values = stored.astype(np.float64) * self.scale + self.offset
        if self.nodata is None:
            return values
        missing = np.isin(stored, self.marks) | (stored < self.valid[0]) | (stored > self.valid[1])
        return np.where(missing, values.dtype.type(self.nodata), values)


def decode(raster: Raster, attributes: Mapping[str, Any]) -> Raster:
    """`raster` with the values that its stored numbers stand for.

    Packed numbers become floats, with NaN where they are missing. Others keep their type, and
    every missing one reads as `nodata`. `pixels` stays the same object if no number changes.
    """
    stored = numbers = raster.pixels.dtype
    if stored.kind not in "iuf":
        return raster
    sign = {"true": "u", "false": "i"}.get(text_of(attributes.get("_Unsigned")).lower())
    if sign and stored.kind != "f":
        numbers = np.dtype(f"{sign}{stored.itemsize}")
    scale = float(next(iter(_numbers(attributes, "scale_factor")), 1))
    offset = float(next(iter(_numbers(attributes, "add_offset")), 0))
    if not scale or not np.isfinite([scale, offset]).all():
        raise InputError(
            f"The image's scale_factor {scale} and add_offset {offset} give no values. "
            "Correct these attributes."
        )
    stated = [*_numbers(attributes, "_FillValue"), *_numbers(attributes, "missing_value")]
    held = (_held(mark, stored, numbers) for mark in stated)
    marks = tuple(dict.fromkeys(mark for mark in held if mark is not None))
    low, high = valid = _valid_range(attributes, stored, numbers, scale, offset)
    limits: Any = np.finfo(numbers) if numbers.kind == "f" else np.iinfo(numbers)
    outside = [end for end in (limits.min, limits.max) if not low <= end <= high]

    if (scale, offset) != (1, 0):
        # float32 has 24 bits, which leaves a few to spare below one step of the stored numbers.
        small = stored.itemsize <= 2 and abs(offset / scale) < 2**19
        dtype = np.dtype(np.float32 if small else np.float64)
        encoding = _Encoding(numbers, marks, valid, np.nan, scale, offset)
        return replace(raster, pixels=Mapped(raster.pixels, encoding, dtype), nodata=None)
    stand_ins = [*marks, *([np.nan] if outside and numbers.kind == "f" else outside)]
    nodata = numbers.type(stand_ins[0]).item() if stand_ins else None
    if numbers != stored or len(marks) > 1 or outside:
        pixels = Mapped(raster.pixels, _Encoding(numbers, marks, valid, nodata), numbers)
        raster = replace(raster, pixels=pixels)
    return raster if nodata is None or np.isnan(nodata) else replace(raster, nodata=nodata)


def _numbers(attributes: Mapping[str, Any], name: str) -> list[Any]:
    """An attribute's numbers, which may be spelled out, or in xarray's base64 for zarr 3."""
    stated = np.ravel(attributes.get(name, ()))
    if stated.dtype.kind in "iuf":
        return stated.tolist()
    text = text_of(attributes.get(name))
    if len(text) == 12 and text.endswith("="):
        return np.frombuffer(base64.b64decode(text), "<f8").tolist()
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return []


def _held(number: Any, stored: np.dtype[Any], numbers: np.dtype[Any]) -> Any:
    """A stated number as a finite pixel, or None if no pixel can be that."""
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            value = stored.type(number)
        return value if np.isfinite(value) else None
    for dtype in (numbers, stored):
        if np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number == int(number):
            return dtype.type(number).view(numbers)
    return None


def _valid_range(
    attributes: Mapping[str, Any],
    stored: np.dtype[Any],
    numbers: np.dtype[Any],
    scale: float,
    offset: float,
) -> tuple[Any, Any]:
    """The lowest and the highest stored number that is a value."""
    ends = _numbers(attributes, "valid_range")
    if len(ends) != 2:
        ends = [
            next(iter(_numbers(attributes, name)), default)
            for name, default in (("valid_min", -np.inf), ("valid_max", np.inf))
        ]
    unpacked = any(isinstance(end, float) and np.isfinite(end) for end in ends)
    if unpacked and stored.kind != "f" and (scale, offset) != (1, 0):
        # Floats cannot be in the stored type, as CF asks, so they refer to the unpacked values.
        low, high = sorted(np.round((end - offset) / scale) for end in ends)
    else:
        low, high = (end if (h := _held(end, stored, numbers)) is None else h for end in ends)
    return (low, high) if low < high else (-np.inf, np.inf)


def with_coordinates(raster: Raster, coordinates: Sequence[Coordinate | None]) -> Raster:
    """Fill in the axes, steps and channel names that the raster lacks. Give one entry an axis."""
    stated = [_letter(*each) if each else "?" for each in coordinates]
    axes = without_repeats(
        new if old == "?" and (new == "t" or new not in raster.axes) else old
        for old, new in zip(raster.axes, stated, strict=True)
    )
    scale, units, names = list(raster.scale), list(raster.units), raster.channel_names
    for axis, (letter, coordinate) in enumerate(zip(axes, coordinates, strict=True)):
        if coordinate is None or np.shape(coordinate[0]) != (raster.pixels.shape[axis],):
            continue
        values = np.asarray(coordinate[0])
        if letter == "c" and values.dtype.kind in "OSUT":
            names = names or tuple(map(text_of, values))
        elif letter not in "cs" and scale[axis] is None:
            step, unit = _step(values, coordinate[1])
            if unit is None or letter == "?" or is_time(unit) == (letter == "t"):
                scale[axis], units[axis] = step, unit
    return replace(raster, axes=axes, scale=tuple(scale), units=tuple(units), channel_names=names)


def _letter(values: Any, attributes: Mapping[str, Any]) -> str:
    stated, units = (text_of(attributes.get(name)).lower() for name in ("axis", "units"))
    if stated in ("t", "z", "y", "x"):
        return stated
    if np.asarray(values).dtype.kind in "mM" or " since " in units:
        return "t"
    return {"degrees_north": "y", "degrees_east": "x"}.get(units, "?")


def _step(values: NDArray[Any], attributes: Mapping[str, Any]) -> tuple[float | None, str | None]:
    """The step of even coordinates. Degrees, pascals and the like are no size of a voxel."""
    spelled = text_of(attributes.get("units", attributes.get("unit"))).split(" since ")[0]
    if values.dtype.kind in "mM":
        values, spelled = (values - values[0]) / np.timedelta64(1, "s"), "second"
    unit = normalise_unit(spelled)
    if spelled not in ("", "1") and not (is_length(unit) or is_time(unit)):
        return None, None
    step = even_step(values) if values.dtype.kind in "iuf" else None
    if step is None:
        return None, None
    return step * abs(next(iter(_numbers(attributes, "scale_factor")), 1)) or None, unit


def even_step(positions: Any, unevenness: float = 0.01) -> float | None:
    """The distance between positions, or None if one is `unevenness` steps off an even grid."""
    stored = np.asarray(positions)
    if len(stored) < 2 or not np.isfinite(stored).all():
        return None
    values = stored.astype(np.float64)
    step = abs(values[-1] - values[0]) / (len(values) - 1)
    rounding = float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0
    error = np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
    if not step or error > unevenness * step + rounding:
        return None
    return float(f"{step:.{6 if stored.dtype == np.float32 else 12}g}")


def text_of(attribute: Any) -> str:
    """An attribute as text. HDF5 may hold it as bytes, or as an array of single letters."""
    return "".join(texts_of(attribute))


def texts_of(attribute: Any) -> list[str]:
    items = [] if attribute is None else np.ravel(attribute).tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]
