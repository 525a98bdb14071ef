"""Axis letters from the names that files give their dimensions."""

from collections.abc import Iterable

_NAMES = {
    "t": ("t", "time", "times", "timepoint", "valid_time", "frame", "frames"),
    "c": ("c", "ch", "channel", "channels", "band", "bands", "wavelength"),
    "z": ("z", "zspace", "depth", "plane", "slice"),
    "y": ("y", "yspace", "row", "rows", "height", "lat", "latitude", "northing"),
    "x": ("x", "xspace", "col", "column", "columns", "width", "lon", "longitude", "easting"),
    "s": ("s", "rgb", "rgba", "samples"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}


def axis_letters(names: Iterable[object]) -> str:
    """One letter a name, with `?` for one that is unknown, or that repeats and is not time."""
    return without_repeats(_LETTERS.get(str(name).strip().lower(), "?") for name in names)


def without_repeats(letters: Iterable[str]) -> str:
    axes = "".join(letters)
    return "".join(axis if axis == "t" or axes.count(axis) == 1 else "?" for axis in axes)
