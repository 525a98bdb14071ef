"""The metadata of an OME-Zarr 0.4 or 0.5 image."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from nlm_stream.formats.format import losses
from nlm_stream.formats.metadata import appearance
from nlm_stream.formats.metadata.pyramid import total_factors
from nlm_stream.formats.metadata.units import is_length, is_time
from nlm_stream.formats.raster import Level, Raster
from nlm_stream.geometry.regions import Shape

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_PALETTE = ("FF0000", "00FF00", "0000FF", "FFFFFF", "FF00FF", "00FFFF", "FFFF00")
_WINDOW_SIDE = 256
_KEPT = ("voxel size", "units", "time step", "channel names", "nodata value", "origin")


def stored_axes(axes: str) -> dict[str, Shape]:
    """OME-Zarr's axes in its order, each with the source's axes that go into it."""
    members = {"t": "t", "c": "cs", "z": "z", "y": "y", "x": "x"}
    groups = {
        name: tuple(i for letter in letters for i, axis in enumerate(axes) if axis == letter)
        for name, letters in members.items()
    }
    return {name: group for name, group in groups.items() if group}


def losses_of(raster: Raster) -> list[str]:
    """Warnings about all that OME-Zarr cannot hold."""
    shown = [appearance.DISPLAY_RANGES] if _ranges(raster) else []
    if "s" not in raster.axes:
        shown += appearance.kept_by_colours(raster)
    return losses(raster, "OME-Zarr", (*_KEPT, *shown)) + _axis_warnings(raster.axes)


def _axis_warnings(axes: str) -> list[str]:
    warnings = []
    if axes.count("t") > 1:
        warnings.append("OME-Zarr has one time axis, so the input's are flattened into one.")
    if "s" in axes:
        warnings.append("OME-Zarr has no axis for colour samples, so they become channels.")
    return warnings


def image_attributes(
    raster: Raster, name: str, levels: Sequence[Level], zarr_format: int
) -> dict[str, Any]:
    groups = stored_axes(raster.axes)
    last = [group[-1] for group in groups.values()]
    shrunk = total_factors([level.shape for level in levels])
    multiscale = {
        "name": name,
        "axes": [_axis(axis, raster.units[group[-1]]) for axis, group in groups.items()],
        "datasets": [_dataset(raster, last, each, n) for n, each in enumerate(shrunk)],
        "type": "mean",
        "metadata": {"description": "Means of the pixels of the level above."},
    }
    omero = {"channels": _channels(raster, levels[-1])}
    if zarr_format == 2:
        return {"multiscales": [multiscale | {"version": "0.4"}], "omero": omero}
    return {"ome": {"version": "0.5", "multiscales": [multiscale], "omero": omero}}


def _axis(name: str, unit: str | None) -> dict[str, str]:
    kind = _TYPES[name]
    fits = (kind == "space" and is_length(unit)) or (kind == "time" and is_time(unit))
    return {"name": name, "type": kind} | ({"unit": unit} if unit and fits else {})


def _dataset(raster: Raster, axes: Sequence[int], factors: Shape, level: int) -> dict[str, Any]:
    origin = raster.origin or (0.0,) * len(factors)
    scale, translation = [], []
    for axis in axes:
        step, factor = float(raster.scale[axis] or 1), factors[axis]
        scale.append(step * factor)
        # Positions are those of pixels' centres, and a mean lies amid the pixels that make it.
        translation.append(origin[axis] + step * (factor - 1) / 2)
    transformations = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": translation},
    ]
    return {"path": str(level), "coordinateTransformations": transformations}


def _channels(raster: Raster, smallest: Level) -> list[dict[str, Any]]:
    group = stored_axes(raster.axes).get("c", ())
    lengths = [smallest.shape[axis] for axis in group]
    count = prod(lengths)
    names, colours, ranges = raster.channel_names, appearance.colours(raster), _ranges(raster)
    if len(colours) != count:
        colours = ("FFFFFF",) if count == 1 else _PALETTE * count
    channels = []
    for n, index in enumerate(np.ndindex(*lengths)):
        window = _window(raster, smallest, dict(zip(group, index, strict=True)))
        if ranges:
            low, high = map(float, ranges[n * len(ranges) // count])
            limits = {"min": min(window["min"], low), "max": max(window["max"], high)}
            window = limits | {"start": low, "end": high}
        label = {"label": names[n * len(names) // count]} if names else {}
        channels.append({"active": True, "color": colours[n], "window": window} | label)
    return channels


def _ranges(raster: Raster) -> tuple[Any, ...]:
    """JSON has no place for a range that is not finite."""
    ranges = appearance.per_channel(raster, appearance.DISPLAY_RANGES)
    return ranges if np.isfinite(ranges).all() else ()


def _window(raster: Raster, level: Level, channel: dict[int, int]) -> dict[str, float]:
    """The range that viewers start with, from the middle of the channel's smallest level."""
    region = []
    for axis, length in enumerate(level.shape):
        side = min(length, _WINDOW_SIDE) if raster.axes[axis] in "yx" else 1
        start = channel.get(axis, (length - side) // 2)
        region.append(slice(start, start + side))
    values = level[tuple(region)].astype(np.float64)
    values = values[np.isfinite(values) & (raster.nodata is None or values != raster.nodata)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    if level.dtype.kind == "f":
        return {"min": low, "max": high, "start": low, "end": high}
    limits = np.iinfo(level.dtype)
    return {"min": limits.min, "max": limits.max, "start": low, "end": high}
