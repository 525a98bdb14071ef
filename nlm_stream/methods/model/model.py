"""A method fitted to an image."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.blocks import Geometry
from nlm_stream.geometry.regions import Shape
from nlm_stream.methods.base import Method
from nlm_stream.methods.model import stored
from nlm_stream.methods.model.channel import FittedChannel
from nlm_stream.methods.model.conserve import Widths
from nlm_stream.methods.registry import name_of


@dataclass(frozen=True, repr=False)
class Model:
    """A method, the noise, and every choice that the first pass made. `fit` returns one.

    Pass it as `method` to denoise this image, or another with the same number of spatial axes
    and channels, without a first pass. Printing it shows what was found.
    """

    method: Method
    """The method as it was given. `statistics` has the choices that it left open."""
    axes: str
    # Attributes of this class are public for good, so the package reads these through functions.
    _slicewise: bool
    _ndim: int
    _channels: tuple[FittedChannel, ...]

    @property
    def sigma(self) -> tuple[float, ...]:
        """The noise's typical standard deviation in each channel, in the image's own units."""
        return tuple(noise.sigma for channel in self._channels for noise in channel.noise)

    @property
    def statistics(self) -> Mapping[str, Any]:
        """What the first pass found, for display. The keys may change between releases."""
        channels = self._channels
        shown: dict[str, Any] = {}
        for index, channel in enumerate(channels):
            prefix = f"channel {index} " if len(channels) > 1 else ""
            for sample, noise in enumerate(channel.noise):
                name = f"sample {sample} noise" if len(channel.noise) > 1 else "noise"
                shown[prefix + name] = noise.describe()
            settings = asdict(channel.filter) if channel.filter else {}
            for name, value in (channel.steps() | settings).items():
                if name in ("patch", "search"):
                    name, value = f"{name}_radius", value[-self._ndim :]
                if name not in ("prior", "pilot"):  # tables of numbers, which tell a reader nothing
                    shown[prefix + name] = value
        return shown

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which every later release reads."""
        stored.write(to_document(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model that `save` or `nlm-stream fit` wrote."""
        return cls(*stored.read(path))

    def __repr__(self) -> str:
        return f"Model(method={self.method!r}, axes={self.axes!r}, sigma={self.sigma})"

    def __str__(self) -> str:
        lines = [f"method: {name_of(self.method)}", f"axes: {self.axes}"]
        lines += [f"{name}: {_brief(value)}" for name, value in self.statistics.items()]
        return "\n".join(lines)


def channels_of(model: Model) -> tuple[FittedChannel, ...]:
    return model._channels


def is_slicewise(model: Model) -> bool:
    return model._slicewise


def with_strength(model: Model, strength: float) -> Model:
    """The model that a fit at this strength would give, but for a gain against a repeat."""
    method = replace(model.method, strength=strength)
    channels = tuple(each.with_strength(float(strength)) for each in model._channels)
    return replace(model, method=method, _channels=channels)


def with_conserve(model: Model, widths: Widths) -> Model:
    channels = tuple(replace(each, conserve=widths) for each in model._channels)
    return replace(model, _channels=channels)


def only_channels(model: Model, chosen: Collection[int]) -> Model:
    """A model that copies all other channels."""
    numbered = enumerate(model._channels)
    channels = tuple(
        each if n in chosen else FittedChannel(each.noise, None) for n, each in numbered
    )
    return replace(model, _channels=channels)


def halo_of(model: Model, layout: Layout) -> Shape:
    """The halo that serves every channel, along each axis of an image."""
    z, y, x = map(max, (0, 0, 0), *(each.halo(model._ndim) for each in model._channels))
    halo = list(layout.per_axis((z, y, x), 0))
    if (axis := layout.axes.rfind("t")) >= 0:
        halo[axis] = max(each.time_radius for each in model._channels)
    return tuple(halo)


def working_bytes(model: Model) -> int:
    """The peak memory of denoising a block for each of its values, halo included."""
    return math.ceil(4 * (3 + max(each.working_arrays for each in model._channels)))


def check_suits(model: Model, geometry: Geometry) -> None:
    """Refuse an image that the model was not fitted for."""
    if geometry.ndim != model._ndim:
        raise InputError(
            f"The model is for {model._ndim} spatial axes, but the image ({geometry.axes}) has "
            f"{geometry.ndim}. Fit a model on this image, or correct its axes."
        )
    counts = len(model._channels), len(model._channels[0].noise)
    if counts != (geometry.channels, geometry.samples):
        raise InputError(
            f"The model is for {counts[0]} channel(s) of {counts[1]} colour sample(s), but the "
            f"image has {geometry.channels} of {geometry.samples}. Fit a model on this image."
        )


def to_document(model: Model) -> dict[str, Any]:
    """The model as JSON values, for its own file or for an output's metadata."""
    return stored.encode(model.method, model.axes, model._slicewise, model._ndim, model._channels)


def from_document(document: Any) -> Model:
    return Model(*stored.decode(document))


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
