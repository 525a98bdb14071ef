"""What the metadata of an OME-Zarr image says, in versions 0.1 to 0.6."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.metadata.appearance import CHANNEL_COLOURS, DISPLAY_RANGES
from nlm_stream.formats.metadata.axis_names import axis_letters, without_repeats
from nlm_stream.formats.metadata.units import normalise_unit
from nlm_stream.formats.raster import PerChannel, Raster


class Axis(msgspec.Struct):
    name: str = ""
    type: str | None = None
    unit: str | None = None


class CoordinateSystem(msgspec.Struct):
    name: str
    axes: list[Axis]


class Transformation(msgspec.Struct):
    type: str
    scale: list[float] | None = None
    translation: list[float] | None = None
    transformations: "list[Transformation]" = []
    output: str | dict[str, Any] | None = None


class Window(msgspec.Struct):
    start: float
    end: float


class Dataset(msgspec.Struct, rename="camel"):
    path: str | int
    coordinate_transformations: Any = None


class Multiscale(msgspec.Struct, rename="camel"):
    """Only the datasets must be sound. A flaw in the rest costs a warning, not the image."""

    datasets: list[Dataset]
    name: Any = None
    axes: Any = None
    coordinate_systems: Any = None
    coordinate_transformations: Any = None

    @property
    def paths(self) -> list[str]:
        return [str(dataset.path).removeprefix("./").strip("/") for dataset in self.datasets]


def multiscales(ome: Mapping[str, Any]) -> list[Multiscale]:
    found = msgspec.convert(ome.get("multiscales", []), list[Multiscale])
    if not all(multiscale.datasets for multiscale in found):
        raise ValueError("its multiscales metadata lists no dataset")
    return found


def describe(raster: Raster, ome: Mapping[str, Any], multiscale: Multiscale, level: int) -> Raster:
    """The raster of one level, with the image's axes, voxel size, position and channels."""
    try:
        steps = _transformations(multiscale.datasets[level].coordinate_transformations)
        axes = _axes(multiscale, steps, len(raster.axes))
        raster = replace(raster, axes=_letters(axes))
        raster = _with_channels(raster, ome.get("omero"))
        further = _transformations(multiscale.coordinate_transformations)
        if multiscale.coordinate_systems is None:
            return _calibrated(raster, axes, steps + further)
        # In 0.6 the image's own transformations lead on to other coordinate systems.
        if further:
            raster = replace(raster, native={**raster.native, "coordinate systems": True})
        return _calibrated(raster, axes, steps)
    except (ValueError, msgspec.ValidationError) as error:
        warning = f"Part of the OME-Zarr metadata is invalid, and was ignored: {error}."
        return replace(raster, warnings=(*raster.warnings, warning))


def _transformations(listed: Any) -> list[Transformation]:
    return msgspec.convert(listed or [], list[Transformation])


def _axes(multiscale: Multiscale, steps: Sequence[Transformation], ndim: int) -> list[Axis]:
    listed: Sequence[Axis | str] = "tczyx"[-ndim:]  # Fixed before 0.3.
    if multiscale.coordinate_systems:
        systems = msgspec.convert(multiscale.coordinate_systems, list[CoordinateSystem])
        target = steps[-1].output if steps else None
        name = target.get("name") if isinstance(target, dict) else target
        listed = next((system for system in systems if system.name == name), systems[0]).axes
    elif multiscale.axes is not None:
        listed = msgspec.convert(multiscale.axes, list[Axis | str])
    if len(listed) != ndim:
        raise ValueError(f"it names {len(listed)} axes for an array of {ndim}")
    return [Axis(axis) if isinstance(axis, str) else axis for axis in listed]


def _letters(axes: Sequence[Axis]) -> str:
    letters = list(axis_letters(axis.name for axis in axes))
    space = [i for i, axis in enumerate(axes) if axis.type == "space"]
    if len(space) in (2, 3) and any(letters[i] not in "zyx" for i in space):
        for i, letter in zip(space, "zyx"[-len(space) :], strict=True):
            letters[i] = letter
    for i, axis in enumerate(axes):
        if axis.type == "channel":
            letters[i] = "c"
        elif axis.type == "time" or (len(space) > 1 and letters[i] == "?" and i not in space):
            letters[i] = "t"
    return without_repeats(letters)


def _calibrated(raster: Raster, axes: Sequence[Axis], steps: Sequence[Transformation]) -> Raster:
    with np.errstate(all="ignore"):
        scale, origin = _composed(steps, np.ones(len(axes)), np.zeros(len(axes)))
    if not (np.isfinite([scale, origin]).all() and scale.all()):
        raise ValueError(f"it gives the scale {scale.tolist()} and the origin {origin.tolist()}")
    units = tuple(normalise_unit(axis.unit) for axis in axes)
    # A scale is required, so writers that know none put 1 and leave out the unit.
    stated = [unit is not None or step != 1 for step, unit in zip(scale, units, strict=True)]
    in_space = any(known and a in "zyx" for known, a in zip(stated, raster.axes, strict=True))
    unitless = in_space and not any(u for u, a in zip(units, raster.axes, strict=True) if a != "t")
    sizes = tuple(
        abs(float(step)) if axis not in "cs" and (known or (unitless and axis in "zyx")) else None
        for step, known, axis in zip(scale, stated, raster.axes, strict=True)
    )
    native = dict(raster.native)
    if (scale < 0).any():
        native["mirrored axes"] = True
    first = tuple(origin.tolist()) if origin.any() else ()
    return replace(raster, scale=sizes, units=units, native=native, origin=first)


def _composed(
    steps: Sequence[Transformation], scale: NDArray[Any], origin: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    for step in steps:
        numbers = step.scale if step.type == "scale" else step.translation
        if step.type in ("sequence", "identity"):
            scale, origin = _composed(step.transformations, scale, origin)
        elif step.type not in ("scale", "translation") or len(numbers or ()) != len(scale):
            raise ValueError(f"a transformation of type {step.type!r} has no number for each axis")
        elif step.type == "scale":
            scale, origin = scale * numbers, origin * numbers
        else:
            origin = origin + numbers
    return scale, origin


def _with_channels(raster: Raster, omero: Any) -> Raster:
    channels = omero.get("channels") if isinstance(omero, dict) else None
    count = dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("c", 1)
    if not isinstance(channels, list) or len(channels) != count:
        return raster
    channels = [channel if isinstance(channel, dict) else {} for channel in channels]
    names = tuple(str(channel.get("label") or "") for channel in channels)
    colours = tuple(str(channel.get("color")).removeprefix("#") for channel in channels)
    native = dict(raster.native)
    if all(re.fullmatch("[0-9A-Fa-f]{6}", c) for c in colours) and colours != ("FFFFFF",):
        native[CHANNEL_COLOURS] = PerChannel(colours)
    with suppress(msgspec.ValidationError):
        windows = msgspec.convert([channel.get("window") for channel in channels], list[Window])
        native[DISPLAY_RANGES] = PerChannel((window.start, window.end) for window in windows)
    return replace(raster, channel_names=names if any(names) else (), native=native)
