"""Finding the image in an HDF5 file, by NeXus's and Data Exchange's conventions."""

import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader
from nlm_stream.formats.hdf5.datasets import Hdf5Pixels, files_of, h5py, load_filters
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.metadata.units import decimal_size
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.storage.locations import split_at_file

_FRAME_KINDS = {"projections": 0, "flats": 1, "darks": 2}
"""NeXus's `image_key` for each kind of frame in a tomography scan."""
_ROLES = {
    **dict.fromkeys(("flat", "flats", "flatfield", "white", "whites"), "flat"),
    **dict.fromkeys(("dark", "darks", "darkfield"), "dark"),
    **dict.fromkeys(("mask", "masks"), "mask"),
}
"""By the last word of a dataset's name."""
_AUXILIARY = {*_ROLES, "thumbnail", "label", "labels"}


def _series(location: str) -> list[Series]:
    name, inside = split_at_file(location)
    with h5py.File(name, "r") as file:
        if inside and not isinstance(file.get(inside), h5py.Group):
            pixels = _pixels(file, inside)
            return [Series(inside, pixels.shape, pixels.dtype)]
        start = file[inside or "/"]
        links = dict(_walk(start, inside, ()))
        images = _images(links)
        main = _nexus_images(file, start, images)
        if not main:
            # Without the detector's file, some small table must not pass for the image.
            broken = [path for path, item in links.items() if item is None]
            _refuse_broken_links(file, [p for p in broken if not images or _is_signal(file, p)])
            main = [dataset for path, dataset in images.items() if not _is_auxiliary(path)]
        found = []
        for path, dataset in images.items():
            parts = [f"{path}/{kind}" for kind in _frame_kinds(file, path)]
            for part in (path, *parts):
                pixels = _pixels(file, part)
                auxiliary = part != path or dataset not in main
                role = _ROLES.get(_last_word(part), "")
                found.append(Series(part, pixels.shape, pixels.dtype, "", auxiliary, role))
        return found


def _walk(group: Any, path: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Each path to a dataset, links included. A link that leads nowhere comes with `None`."""
    for name in group:
        link = group.get(name, getlink=True)
        # `get` hides errors, which is right only for a link.
        item = group[name] if isinstance(link, h5py.HardLink) else group.get(name)
        if not isinstance(item, h5py.Group):
            yield posixpath.join(path, name), item
        elif item != group and item not in above:
            yield from _walk(item, posixpath.join(path, name), (*above, group))


def _is_image(item: Any) -> bool:
    numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc"
    return numeric and item.size and sum(length > 1 for length in item.shape) > 1


def _images(links: dict[str, Any]) -> dict[str, Any]:
    """Each image once, under its shortest path."""
    paths: dict[Any, str] = {}
    for path in sorted(links, key=lambda path: path.count("/")):
        if _is_image(links[path]):
            paths.setdefault(links[path], path)
    return {path: item for path, item in links.items() if paths.get(item) == path}


def _nexus_images(file: Any, start: Any, images: dict[str, Any]) -> list[Any]:
    """NeXus's default image, or else all its signals."""
    group, seen = start, []
    while isinstance(group, h5py.Group) and "default" in group.attrs and group not in seen:
        seen.append(group)
        group = group.get(_text(group.attrs["default"]) or ".")
    if seen and _is_image(_signal(group)):
        return [_signal(group)]
    return [
        dataset
        for path, dataset in images.items()
        if _is_signal(file, path) or _text(dataset.attrs.get("signal")) == "1"
        if not _is_auxiliary(path)
    ]


def _is_auxiliary(path: str) -> bool:
    return _last_word(path) in _AUXILIARY


def _last_word(path: str) -> str:
    """What a name is about: "data_dark" is a dark frame, and "dark_corrected" is not."""
    words = re.findall("[a-z]+", posixpath.basename(path).lower())
    return next((word for word in reversed(words) if word not in ("data", "field", "frames")), "")


def _is_signal(file: Any, path: str) -> bool:
    return _text(_parent(file, path).attrs.get("signal")) == posixpath.basename(path)


def _parent(file: Any, path: str) -> Any:
    """The group that holds the link, which for an external one is not the dataset's parent."""
    return file.get(posixpath.dirname(path) or "/")


def _signal(group: Any) -> Any:
    name = _text(group.attrs.get("signal")) if isinstance(group, h5py.Group) else ""
    return group.get(name) if name else None


def _texts(attribute: Any) -> list[str]:
    items = [] if attribute is None else np.ravel(attribute).tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


def _text(attribute: Any) -> str:
    return "".join(_texts(attribute))


def _refuse_broken_links(file: Any, paths: Sequence[str]) -> None:
    for path in sorted(paths, key=lambda path: not path.endswith("/data")):
        group = _parent(file, path)
        is_group = isinstance(group, h5py.Group)
        link = group.get(posixpath.basename(path), getlink=True) if is_group else None
        if isinstance(link, h5py.ExternalLink):
            raise InputError(
                f"{file.filename}/{path} is a link into {link.filename}, which is missing or "
                "damaged. Copy that file too, to the same place relative to this one."
            )


def _image_key(file: Any, path: str) -> Any:
    """The kind of each frame, from beside the stack or beside a detector's link to it."""
    dataset = file[path]
    entry = path.split("/")[0]
    instrument = file.get(f"{entry}/instrument") if isinstance(file[entry], h5py.Group) else None
    parts = instrument.values() if isinstance(instrument, h5py.Group) else ()
    detectors = [p for p in parts if isinstance(p, h5py.Group) and p.get("data") == dataset]
    for group in (_parent(file, path), *detectors):
        key = group.get("image_key")
        if isinstance(key, h5py.Dataset) and dataset.ndim > 2 and key.shape == dataset.shape[:1]:
            return key[()]
    return np.zeros(0)


def _frame_kinds(file: Any, path: str) -> dict[str, tuple[range, ...]]:
    """The runs of frames of each kind, if the stack mixes kinds."""
    key = _image_key(file, path)
    kinds = {}
    for kind, code in _FRAME_KINDS.items():
        edges = np.flatnonzero(np.diff(key == code, prepend=False, append=False))
        if edges.size and (key != code).any():
            kinds[kind] = tuple(range(start, stop) for start, stop in edges.reshape(-1, 2).tolist())
    return kinds


def _pixels(file: Any, path: str) -> Hdf5Pixels:
    frames: tuple[range, ...] = ()
    stack, kind = posixpath.split(path)
    if kind in _FRAME_KINDS and stack and isinstance(file.get(stack), h5py.Dataset):
        frames = _frame_kinds(file, stack).get(kind, ())
        path = stack if frames else path
    dataset = file.get(path)
    if not isinstance(dataset, h5py.Dataset) or not dataset.shape:
        _refuse_broken_links(file, [path])
        raise InputError(
            f"{file.filename} has no image at {path!r}. "
            "`nlm-stream info` on the file lists those that it has."
        )
    shape = (sum(map(len, frames)), *dataset.shape[1:]) if frames else dataset.shape
    dtype = np.dtype(dataset.dtype.str).newbyteorder("=")
    chunks = dataset.chunks or (1,) * len(shape)
    return Hdf5Pixels(file.filename, path, shape, dtype, chunks, frames)


def _read(location: str, series: Series) -> Raster:
    name, _ = split_at_file(location)
    with h5py.File(name, "r") as file:
        pixels = _pixels(file, series.path)
        dataset = file[pixels.path]
        load_filters(dataset)
        axes = _axes(dataset, _parent(file, pixels.path))
        scale = _scale(dataset, axes)
        units = tuple("micrometer" if step else None for step in scale)
        files = tuple(sorted({name} | files_of(dataset)))
        kinds = {} if pixels.frames else _frame_kinds(file, pixels.path)
    warnings: tuple[str, ...] = ()
    if kinds:
        parts = ", ".join(f"{pixels.path}/{kind}" for kind in kinds)
        warnings = (f"This stack mixes kinds of frames. To take one kind, open one of: {parts}.",)
    return Raster(pixels, axes, scale, units, files=files, warnings=warnings)


def _axes(dataset: Any, group: Any) -> str:
    """From HDF5's own labels, NeXus's and Data Exchange's `axes`, or ilastik's `axistags`."""
    lists = [dataset.attrs.get("DIMENSION_LABELS"), dataset.attrs.get("axes")]
    lists += [group.attrs.get("axes")] if _signal(group) == dataset else []
    candidates = [re.split("[:,]", ":".join(_texts(names))) for names in lists]
    with suppress(ValueError, KeyError, TypeError):
        tags = json.loads(_text(dataset.attrs.get("axistags")))
        candidates.append([axis["key"] for axis in tags["axes"]])
    known = (axis_letters(names) for names in candidates if len(names) == dataset.ndim)
    return min(known, key=lambda axes: axes.count("?"), default="?" * dataset.ndim)


def _scale(dataset: Any, axes: str) -> tuple[float | None, ...]:
    """From `element_size_um`, which Fiji and ilastik write in the order z, y, x."""
    sizes = np.ravel(dataset.attrs.get("element_size_um", ()))
    if sizes.dtype.kind not in "iuf":
        return (None,) * len(axes)
    if "?" in axes and len(sizes) == len(axes):
        return tuple(map(decimal_size, sizes))
    by_axis = dict(zip("xyz", map(decimal_size, sizes[::-1]), strict=False))
    return tuple(by_axis.get(axis) for axis in axes)


READER = Reader(_series, _read)
