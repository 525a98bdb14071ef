"""Pixels an inch, which are either the size of a pixel or only a hint for printers."""

from dataclasses import replace

from nlm_stream.formats.raster import Raster

PRINT_RESOLUTION = "print resolution"
"""In `Raster.native`: pixels an inch along x and y."""
DEFAULT_DPI = (1, 72, 96)

_FINEST_PRINT = 1200
"""Programs stamp resolutions up to this on any picture, so those say nothing of the specimen."""


def with_resolution(raster: Raster, dpi: tuple[float, float] | None) -> Raster:
    """`dpi` is along x and y. A raster that knows its pixel size is left as it is."""
    places = [raster.axes.find(axis) for axis in "xy"]
    if not dpi or min(dpi) <= 0 or min(places) < 0 or any(raster.scale[i] for i in places):
        return raster
    if round(dpi[0]) == round(dpi[1]) and round(dpi[0]) in DEFAULT_DPI:
        return raster
    if round(max(dpi)) <= _FINEST_PRINT:
        return replace(raster, native={**raster.native, PRINT_RESOLUTION: dpi})
    scale, units = list(raster.scale), list(raster.units)
    for place, dots in zip(places, dpi, strict=True):
        scale[place], units[place] = float(f"{25400 / dots:.9g}"), "micrometer"
    return replace(raster, scale=tuple(scale), units=tuple(units))
