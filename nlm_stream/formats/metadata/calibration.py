"""Voxel size, position and channel names by axis letter, as TIFF's dialects state them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf

from nlm_stream.formats.raster import Raster


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """`scale` and `units` have keys among `tzyx`. A step may lack a unit, but no unit its step."""

    scale: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    channel_names: tuple[str, ...] = ()
    position: Mapping[str, float] = field(default_factory=dict)
    """Of the first pixel, in each axis's unit. An axis that is left out starts at 0."""

    def applied_to(self, raster: Raster) -> Raster:
        """The raster with all of this that fits its axes."""
        letters = [axis if raster.axes.count(axis) == 1 else "" for axis in raster.axes]
        channels = dict(zip(letters, raster.pixels.shape, strict=True)).get("c", 1)
        origin = tuple(self.position.get(letter, 0.0) for letter in letters)
        return replace(
            raster,
            scale=tuple(map(self.scale.get, letters)),
            units=tuple(map(self.units.get, letters)),
            channel_names=self.channel_names if len(self.channel_names) == channels else (),
            origin=origin if any(origin) else raster.origin,
        )


def calibration_of(raster: Raster) -> Calibration:
    steps = [
        (axis, float(step), unit)
        for axis, step, unit in zip(raster.axes, raster.scale, raster.units, strict=True)
        if axis in "tzyx" and raster.axes.count(axis) == 1 and step is not None
    ]
    places = zip(raster.axes, raster.origin, strict=False)
    return Calibration(
        position={axis: float(at) for axis, at in places if at and raster.axes.count(axis) == 1},
        scale={axis: step for axis, step, _ in steps},
        units={axis: unit for axis, _, unit in steps if unit},
        channel_names=raster.channel_names,
    )


def positive(stated: object) -> float | None:
    """The step that a header states, or `None` if it is no usable size."""
    try:
        step = float(str(stated))
    except ValueError:
        return None
    return step if 0 < step < inf else None
