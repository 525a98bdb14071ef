"""Voxel size and channel names by axis letter, as TIFF's dialects state them."""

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

    def applied_to(self, raster: Raster) -> Raster:
        """The raster with all of this that fits its axes."""
        letters = [axis if raster.axes.count(axis) == 1 else "" for axis in raster.axes]
        channels = dict(zip(letters, raster.pixels.shape, strict=True)).get("c", 1)
        return replace(
            raster,
            scale=tuple(map(self.scale.get, letters)),
            units=tuple(map(self.units.get, letters)),
            channel_names=self.channel_names if len(self.channel_names) == channels else (),
        )


def calibration_of(raster: Raster) -> Calibration:
    steps = [
        (axis, float(step), unit)
        for axis, step, unit in zip(raster.axes, raster.scale, raster.units, strict=True)
        if axis in "tzyx" and raster.axes.count(axis) == 1 and step is not None
    ]
    return Calibration(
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
