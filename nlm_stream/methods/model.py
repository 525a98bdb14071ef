"""A method fitted to an image."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from nlm_stream.methods.base import Method
from nlm_stream.methods.fitted import Fitted
from nlm_stream.methods.model_file import read_model, write_model
from nlm_stream.methods.registry import name_of


@dataclass(frozen=True, repr=False)
class Model:
    """A method, the noise, and every choice that the first pass made. `fit` returns one.

    Pass it as `method` to denoise this image, or another with the same number of spatial axes
    and channels, without a first pass. Printing it shows what was found.
    """

    _fitted: Fitted

    @property
    def method(self) -> Method:
        """The method as it was given. `statistics` has the choices that it left open."""
        return self._fitted.method

    @property
    def axes(self) -> str:
        return self._fitted.axes

    @property
    def sigma(self) -> tuple[float, ...]:
        """The noise's typical standard deviation in each channel, in the image's own units."""
        return tuple(noise.sigma for channel in self._fitted.channels for noise in channel.noise)

    @property
    def statistics(self) -> Mapping[str, Any]:
        """What the first pass found, for display. The keys may change between releases."""
        channels = self._fitted.channels
        shown: dict[str, Any] = {}
        for index, channel in enumerate(channels):
            prefix = f"channel {index} " if len(channels) > 1 else ""
            for sample, noise in enumerate(channel.noise):
                name = f"sample {sample} noise" if len(channel.noise) > 1 else "noise"
                shown[prefix + name] = noise.describe()
            for name, value in asdict(channel.filter).items() if channel.filter else ():
                if name in ("patch", "search"):
                    name, value = f"{name}_radius", value[-self._fitted.ndim :]
                shown[prefix + name] = value
        return shown

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which every later release reads."""
        write_model(self._fitted, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model that `save` or `nlm-stream fit` wrote."""
        return cls(read_model(path))

    def __repr__(self) -> str:
        return f"Model(method={self.method!r}, axes={self.axes!r}, sigma={self.sigma})"

    def __str__(self) -> str:
        lines = [f"method: {name_of(self.method)}", f"axes: {self.axes}"]
        lines += [f"{name}: {_brief(value)}" for name, value in self.statistics.items()]
        return "\n".join(lines)


def fitted_of(model: Model) -> Fitted:
    """What the layers inside the package work with."""
    return model._fitted


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
