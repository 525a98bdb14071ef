"""Units of length and time, spelled as in OME-Zarr."""

from math import inf
from typing import Any

_PREFIXES = {
    "yocto": ("y", -24), "zepto": ("z", -21), "atto": ("a", -18), "femto": ("f", -15),
    "pico": ("p", -12), "nano": ("n", -9), "micro": ("µ", -6), "milli": ("m", -3),
    "centi": ("c", -2), "deci": ("d", -1), "": ("", 0), "hecto": ("h", 2), "kilo": ("k", 3),
    "mega": ("M", 6), "giga": ("G", 9), "tera": ("T", 12), "peta": ("P", 15), "exa": ("E", 18),
    "zetta": ("Z", 21), "yotta": ("Y", 24),
}  # fmt: skip

# Each name's symbol, and its size in meters or seconds.
_LENGTHS = {
    **{f"{prefix}meter": (f"{s}m", 10.0**power) for prefix, (s, power) in _PREFIXES.items()},
    "angstrom": ("Å", 1e-10),
    "inch": ("in", 0.0254),
    "foot": ("ft", 0.3048),
    "yard": ("yd", 0.9144),
    "mile": ("mi", 1609.344),
    "parsec": ("pc", 3.0856775814913673e16),
}
_TIMES = {
    **{f"{prefix}second": (f"{s}s", 10.0**power) for prefix, (s, power) in _PREFIXES.items()},
    "minute": ("min", 60.0),
    "hour": ("h", 3600.0),
    "day": ("d", 86400.0),
}
_UNITS = _LENGTHS | _TIMES
_BY_SYMBOL = {symbol: name for name, (symbol, _) in _UNITS.items()}
_SPELLINGS = {
    "um": "micrometer", "µm": "micrometer", "micron": "micrometer", "nm": "nanometer",
    "mm": "millimeter", "cm": "centimeter", "å": "angstrom", "ångström": "angstrom",
    "inche": "inch", "feet": "foot", "us": "microsecond", "usec": "microsecond",
    "msec": "millisecond", "sec": "second", "min": "minute", "hr": "hour",
}  # fmt: skip


def normalise_unit(spelling: object) -> str | None:
    """OME-Zarr's name for a unit, or `None` for what is no length or time, such as "pixel"."""
    if not isinstance(spelling, str):
        return None
    # Greek mu and the angstrom sign look like the Latin letters. ImageJ escapes the micro sign.
    text = spelling.strip().replace("\u03bc", "µ").replace("\u212b", "Å")
    text = text.replace("\\u00B5", "µ").replace("\\u00b5", "µ")
    if text in _BY_SYMBOL:
        return _BY_SYMBOL[text]
    text = text.lower().replace("metre", "meter")
    for word in (text, text.removesuffix("s")):
        if word in _UNITS:
            return word
        if word in _SPELLINGS:
            return _SPELLINGS[word]
    return None


def unit_symbol(unit: str) -> str:
    """The symbol of a normalised unit, as OME-XML spells it."""
    return _UNITS[unit][0]


def is_length(unit: str | None) -> bool:
    return unit in _LENGTHS


def is_time(unit: str | None) -> bool:
    return unit in _TIMES


def convert(value: float | None, unit: str | None, to: str | None) -> float | None:
    """`value` in the unit `to`, or `None` unless the units are the same or of one kind."""
    if value is None or unit == to:
        return value
    for kind in (_LENGTHS, _TIMES):
        if unit in kind and to in kind:
            # Rounding keeps 0.1 micrometer from becoming 99.99999999999999 nanometers.
            return float(f"{value * kind[unit][1] / kind[to][1]:.15g}")
    return None


def decimal_size(stored: Any) -> float | None:
    """A size from a header, as 0.3 and not as float32's 0.30000001. `None` if it is no size."""
    size = abs(float(str(stored)))
    return size if 0 < size < inf else None
