"""The image that a layer stands for: the file that it came from, or else its own array."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

import nlm_stream as nlm
from nlm_stream.napari.pyramids import centre_of, in_memory

ORIGIN = "nlm-stream"
"""The key of an `Origin` in a layer's metadata."""
_COMPARED_SIDE = 64


@dataclass(frozen=True)
class Origin:
    """How a layer's data was taken from a file."""

    path: str | None
    series: int | None
    order: tuple[int, ...]
    """The image's axis for each axis of the layer's data."""
    channel: int | None = None
    """The layer's index along the one axis of the image that it lacks, if there is one."""

    def arrange(self, pixels: Any) -> Any:
        """The layer's part of an array that has the image's axes."""
        axes = range(pixels.ndim)
        part = pixels[tuple(slice(None) if axis in self.order else self.channel for axis in axes)]
        return part.transpose([sorted(self.order).index(axis) for axis in self.order])

    def region(self, window: tuple[slice, ...]) -> tuple[slice | int | None, ...]:
        """The part of the image that a window of the layer's data shows."""
        parts = dict(zip(self.order, window, strict=True))
        axes = range(len(self.order) + (self.channel is not None))
        return tuple(parts.get(axis, self.channel) for axis in axes)


@dataclass(frozen=True)
class Snapshot:
    """What matters of a layer, for threads that must not touch the layer itself."""

    data_id: int
    """Stands for `data` in comparisons."""
    rgb: bool
    scale: tuple[float, ...]
    units: tuple[str, ...]
    labels: tuple[str, ...]
    origin: Origin
    data: Any = field(compare=False)
    """The full resolution."""

    @classmethod
    def of(cls, layer: Any) -> Self:
        data = layer.data[0] if layer.multiscale else layer.data
        every_axis = tuple(range(len(data.shape)))
        origin = layer.metadata.get(ORIGIN)
        if not isinstance(origin, Origin) or len(origin.order) != len(every_axis):
            origin = Origin(layer.source.path, None, every_axis)
        scale, units = tuple(map(abs, layer.scale.tolist())), tuple(map(str, layer.units))
        return cls(id(data), layer.rgb, scale, units, tuple(layer.axis_labels), origin, data)


@dataclass(frozen=True)
class Subject:
    """An image to give to the public functions."""

    image: Any
    origin: Origin
    """Its `path` is None unless the file has the layer's pixels."""
    axes: str
    options: dict[str, Any]
    """The axes and the voxel size, where the file does not give them."""


def find_subject(layer: Snapshot, axes: str) -> Subject:
    """The file is preferred, since its other channels and its metadata belong in the output."""
    if image := _file_of(layer):
        origin, usual = layer.origin, layer_scale(image)
        options = {"axes": axes} if axes else {}
        axes = nlm.open_image(image, axes=axes or None).axes
    else:
        image, origin = layer.data, Origin(None, None, tuple(range(len(layer.data.shape))))
        usual = (1.0,) * len(origin.order)
        axes = nlm.open_image(image, axes=axes or _guess_axes(layer)).axes
        options = {"axes": axes}
    spatial = [origin.order.index(axis) for axis in sorted(origin.order) if axes[axis] in "zyx"]
    spatial = [at for at in spatial if at < len(layer.scale)]
    scale = [layer.scale[at] for at in spatial]
    # napari's own reader leaves the scale at 1, which says nothing against the file's.
    if scale not in ([1] * len(scale), [usual[origin.order[at]] for at in spatial]):
        units = {layer.units[at] for at in spatial}
        unit = units.pop() if len(units) == 1 and min(units).endswith("meter") else ""
        options["voxel_size"] = ",".join(map(repr, scale)) + unit
    return Subject(image, origin, axes, options)


def layer_scale(image: nlm.Image) -> tuple[float, ...]:
    """The voxel size along spatial axes. Others count their indices."""
    pairs = zip(image.axes, image.scale, strict=True)
    return tuple(abs(size) if size and letter in "zyx" else 1.0 for letter, size in pairs)


def _file_of(layer: Snapshot) -> nlm.Image | None:
    """Another reader may have read the file differently, or the layer may have been changed."""
    origin = layer.origin
    if origin.path:
        with suppress(nlm.InputError):
            image = nlm.open_image(origin.path, series=origin.series)
            fits = image.data.ndim == len(origin.order) + (origin.channel is not None)
            if fits and _same_pixels(origin.arrange(image.data), layer):
                return image
    return None


def _same_pixels(stored: Any, layer: Snapshot) -> bool:
    """An array in memory may have been edited anywhere. Of a lazy one, a sample must do."""
    if (stored.shape, stored.dtype.name) != (layer.data.shape, np.dtype(layer.data.dtype).name):
        return False
    if type(layer.data) is np.ndarray:
        step = stored.chunksize[0]
        slabs = (slice(at, at + step) for at in range(0, len(stored), step))
        return all(_equal(stored[slab], layer.data[slab]) for slab in slabs)
    return _equal(*(centre_of(each, _COMPARED_SIDE, layer.rgb) for each in (stored, layer.data)))


def _equal(first: Any, second: Any) -> bool:
    return np.array_equal(in_memory(first), second, equal_nan=True)


def _guess_axes(layer: Snapshot) -> str:
    """From the labels of the axes if each is one of our letters, and otherwise from the number."""
    letters = [label.lower() for label in layer.labels]
    if not set(letters) <= set("tczyx"):
        letters = list("t" * len(letters) + "zyx")[-len(letters) :]
    return "".join(letters) + "s" * layer.rgb
