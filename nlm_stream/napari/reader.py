"""Opens any file that the package reads as lazy layers, one for each channel."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath
from typing import Any, TypeAlias

import nlm_stream as nlm
from nlm_stream.describe import describe
from nlm_stream.napari.pyramids import contrast_limits, levels_of
from nlm_stream.napari.subject import ORIGIN, Origin, layer_scale

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
"""The data, the settings and the kind of a layer, as napari takes them."""

_DISPLAY_ORDER = "tczyxs"
_MOST_SPLIT_CHANNELS = 16
_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_SAMPLE_COLOURS = ("red", "green", "blue", "gray")


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[LayerData]] | None:
    """What napari calls first. A list of files to stack is left to other readers."""
    return read if isinstance(path, str | os.PathLike) else None


def read(path: str | os.PathLike[str]) -> list[LayerData]:
    """The file's images, without thumbnails and labels. Only the first is visible."""
    path = os.fspath(path)
    path = path if "://" in path else os.path.abspath(path)  # noqa: PTH100 - links stay links
    entries = describe(path)
    entries = [entry for entry in entries if not entry["auxiliary"]] or entries
    readable = [entry for entry in entries if "axes" in entry]
    if not readable:
        raise nlm.InputError(entries[0]["error"])
    if len(readable) < len(entries):
        warnings.warn(
            f"Opened {len(readable)} of the {len(entries)} images in {path}. "
            "`nlm-stream info` lists them all.",
            stacklevel=2,
        )
    layers = []
    for entry in readable:
        series = entry["index"] if len(entries) > 1 else None
        for data, settings in _layers_of(path, series, entry):
            layers.append((data, settings | {"visible": entry is readable[0]}, "image"))
    return layers


def _layers_of(
    path: str, series: int | None, entry: dict[str, Any]
) -> Iterator[tuple[Any, dict[str, Any]]]:
    image = nlm.open_image(path, series=series)
    axes, shape = image.axes, image.data.shape
    rgb = "s" in axes and shape[axes.index("s")] in (3, 4) and image.data.dtype == "uint8"
    split = _axis_to_split(axes, shape, rgb)
    order = sorted(set(range(len(axes))) - {split}, key=lambda axis: _rank(axes[axis], axis, rgb))
    dimensions = order[:-1] if rgb else order
    name = PurePath(path).name + ("" if series is None else f" {entry['name'] or entry['path']}")
    levels = levels_of(image, path, entry["path"])
    for index in [None] if split is None else range(shape[split]):
        origin = Origin(path, series, tuple(order), index)
        data = [origin.arrange(level) for level in levels]
        settings: dict[str, Any] = {
            "name": name,
            "rgb": rgb,
            "multiscale": len(data) > 1,
            "metadata": {ORIGIN: origin},
            "axis_labels": [axes[axis] for axis in dimensions],
            "scale": [layer_scale(image)[axis] for axis in dimensions],
            "translate": [_start(image, entry["origin"], axis) for axis in dimensions],
            "units": [_unit(image, axis) for axis in dimensions],
        }
        if split is not None and index is not None and shape[split] > 1:
            label, colour = _channel(entry, axes[split], index)
            settings |= {"name": f"{name} {label}", "colormap": colour, "blending": "additive"}
        if not rgb:
            settings["contrast_limits"] = contrast_limits(data)
        yield data if len(data) > 1 else data[0], settings


def _channel(entry: dict[str, Any], letter: str, index: int) -> tuple[str, str]:
    """Its name and colour: the file's, where it has them."""
    if letter == "s":
        return f"sample {index}", _SAMPLE_COLOURS[min(index, len(_SAMPLE_COLOURS) - 1)]
    name = dict(enumerate(entry["channel_names"])).get(index)
    colour = dict(enumerate(entry["channel_colours"])).get(index)
    if colour in (None, "#000000"):  # Black would hide the channel.
        colour = _CHANNEL_COLOURS[index % len(_CHANNEL_COLOURS)]
    return name or f"channel {index}", str(colour)


def _axis_to_split(axes: str, shape: tuple[int, ...], rgb: bool) -> int | None:
    """The one whose indices become layers. Too many for that get a slider."""
    letters = "c" if rgb else "sc"
    found = (axes.index(letter) for letter in letters if letter in axes)
    return next((axis for axis in found if shape[axis] <= _MOST_SPLIT_CHANNELS), None)


def _rank(letter: str, axis: int, rgb: bool) -> tuple[int, int]:
    """napari draws the last two axes, or the two before the colour of an RGB layer."""
    return _DISPLAY_ORDER.index("c" if letter == "s" and not rgb else letter), axis


def _start(image: nlm.Image, origin: list[float] | None, axis: int) -> float:
    """Where the layer starts. Along time it counts frames, as its scale does."""
    at = origin[axis] if origin else 0.0
    return at if image.axes[axis] in "zyx" else round(at / (image.scale[axis] or 1))


def _unit(image: nlm.Image, axis: int) -> str | None:
    unit = image.units[axis] or ""
    known = image.axes[axis] in "zyx" and image.scale[axis]
    return unit if known and unit.endswith(("meter", "angstrom", "inch")) else None
