"""Finding the images in an HDF5 file, by the conventions of NeXus, netCDF and MATLAB."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.hdf5.datasets import dtype_of
from nlm_stream.formats.hdf5.files import h5py, refuse_other_files
from nlm_stream.formats.metadata.cf import text_of
from nlm_stream.formats.raster import Series

FRAME_KINDS = {"projections": 0, "flats": 1, "darks": 2}
"""NeXus's `image_key` for each kind of frame in a tomography scan."""
_ROLES = {
    **dict.fromkeys(("flat", "flats", "flatfield", "white", "whites"), "flat"),
    **dict.fromkeys(("dark", "darks", "darkfield"), "dark"),
    **dict.fromkeys(("mask", "masks"), "mask"),
}
"""By the last word of a dataset's name."""
_AUXILIARY = {*_ROLES, "thumbnail", "label", "labels"}


def list_images(file: Any, inside: str) -> list[Series]:
    """The images in the group at `inside`."""
    start = file[inside or "/"]
    links = dict(_walk(start, inside, ()))
    images = _images(links)
    default = _nexus_default(start)
    main = [*default, *_nexus_signals(file, images)]
    if not main:
        # Without the detector's file, some small table must not pass for the image.
        broken = [path for path, item in links.items() if item is None]
        refuse_broken_links(file, [p for p in broken if not images or _is_signal(file, p)])
        helpers = {name for item in links.values() if item for name in _helpers(item)}
        main = [
            dataset
            for path, dataset in images.items()
            if not _is_auxiliary(path, dataset) and posixpath.basename(path) not in helpers
        ]
    found = []
    for path, dataset in images.items():
        lengths = {path: len(dataset)}
        for kind, runs in frame_kinds(image_key(file, path)).items():
            lengths[f"{path}/{kind}"] = sum(map(len, runs))
        for part, length in lengths.items():
            auxiliary = part != path or dataset not in main
            shape, role = (length, *dataset.shape[1:]), _ROLES.get(_last_word(part), "")
            is_default = part == path and dataset in default
            found.append(Series(part, shape, dtype_of(dataset), "", auxiliary, role, is_default))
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
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "biufc" or not item.size:
        return False
    is_text = text_of(item.attrs.get("MATLAB_class")) == "char"
    return not is_text and sum(length > 1 for length in item.shape) > 1


def _images(links: dict[str, Any]) -> dict[str, Any]:
    """Each image once, under its shortest path."""
    paths: dict[Any, str] = {}
    for path in sorted(links, key=lambda path: path.count("/")):
        if _is_image(links[path]):
            paths.setdefault(links[path], path)
    return {path: item for path, item in links.items() if paths.get(item) == path}


def _nexus_default(start: Any) -> list[Any]:
    """The image to which NeXus's `default` attributes lead, if they do."""
    group, seen = start, []
    while isinstance(group, h5py.Group) and "default" in group.attrs and group not in seen:
        seen.append(group)
        group = group.get(text_of(group.attrs["default"]) or ".")
    return [signal_of(group)] if seen and _is_image(signal_of(group)) else []


def _nexus_signals(file: Any, images: dict[str, Any]) -> list[Any]:
    return [
        dataset
        for path, dataset in images.items()
        if _is_signal(file, path) or text_of(dataset.attrs.get("signal")) == "1"
        if not _is_auxiliary(path, dataset)
    ]


def _helpers(dataset: Any) -> list[str]:
    """The variables that CF's attributes name as this one's coordinates, bounds or quality."""
    keys = ("coordinates", "bounds", "climatology", "ancillary_variables")
    return [name for key in keys for name in text_of(dataset.attrs.get(key)).split()]


def _is_auxiliary(path: str, dataset: Any) -> bool:
    has_flags = "flag_values" in dataset.attrs or "flag_masks" in dataset.attrs
    is_logical = text_of(dataset.attrs.get("MATLAB_class")) == "logical"
    return has_flags or is_logical or path.startswith("#") or _last_word(path) in _AUXILIARY


def _last_word(path: str) -> str:
    """What a name is about: "data_dark" is a dark frame, and "dark_corrected" is not."""
    words = re.findall("[a-z]+", posixpath.basename(path).lower())
    return next((word for word in reversed(words) if word not in ("data", "field", "frames")), "")


def _is_signal(file: Any, path: str) -> bool:
    return text_of(parent_of(file, path).attrs.get("signal")) == posixpath.basename(path)


def parent_of(file: Any, path: str) -> Any:
    """The group that holds the link, which for an external one is not the dataset's parent."""
    return file.get(posixpath.dirname(path) or "/")


def signal_of(group: Any) -> Any:
    name = text_of(group.attrs.get("signal")) if isinstance(group, h5py.Group) else ""
    return group.get(name) if name else None


def refuse_broken_links(file: Any, paths: Sequence[str]) -> None:
    for path in sorted(paths, key=lambda path: not path.endswith("/data")):
        group = parent_of(file, path)
        is_group = isinstance(group, h5py.Group)
        link = group.get(posixpath.basename(path), getlink=True) if is_group else None
        if isinstance(link, h5py.ExternalLink):
            refuse_other_files(file, path)
            raise InputError(
                f"{file.filename}/{path} is a link into {link.filename}, which is missing or "
                "damaged. Copy that file too, to the same place relative to this one."
            )


def image_key(file: Any, path: str) -> NDArray[Any]:
    """The kind of each frame, from beside the stack or beside a detector's link to it."""
    dataset = file[path]
    if dataset.ndim > 2:
        entry = file[path.strip("/").split("/")[0]]
        detectors = (group for group in _detectors(entry) if group.get("data") == dataset)
        for group in (parent_of(file, path), *detectors):
            key = group.get("image_key")
            # A scan that was stopped has fewer frames than it planned keys for.
            if isinstance(key, h5py.Dataset) and key.ndim == 1 and len(key) >= len(dataset):
                return key[: len(dataset)]
    return np.zeros(0)


def _detectors(entry: Any) -> Iterator[Any]:
    """The parts of an entry's instrument, and of those of its subentries."""

    def groups(item: Any) -> list[Any]:
        members = item.values() if isinstance(item, h5py.Group) else ()
        return [member for member in members if isinstance(member, h5py.Group)]

    for group in (entry, *groups(entry)) if isinstance(entry, h5py.Group) else ():
        yield from groups(group.get("instrument"))


def frame_kinds(key: NDArray[Any]) -> dict[str, tuple[range, ...]]:
    """The runs of frames of each kind, if the stack mixes kinds."""
    kinds = {}
    for kind, code in FRAME_KINDS.items():
        edges = np.flatnonzero(np.diff(key == code, prepend=False, append=False))
        if edges.size and (key != code).any():
            kinds[kind] = tuple(range(start, stop) for start, stop in edges.reshape(-1, 2).tolist())
    return kinds
