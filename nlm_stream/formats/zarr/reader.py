"""The images in a zarr store: arrays, OME-Zarr images, plates and bioformats2raw's series."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

from zarr.storage import FsspecStore, LocalStore, ZipStore

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader
from nlm_stream.formats.metadata import record
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.raster import Pixels, Raster, Series
from nlm_stream.formats.storage.locations import locate, split_at_file
from nlm_stream.formats.zarr import ome_reading
from nlm_stream.formats.zarr.bioformats import with_ome_xml
from nlm_stream.formats.zarr.hierarchy import Node, open_node
from nlm_stream.formats.zarr.output import ATTRIBUTES
from nlm_stream.formats.zarr.stores import held_pixels, stored_pixels

_DEEPEST = 12
_BARE_FOLDERS = 2
"""How many folders without metadata may lie above a group or an array."""
_SLIDE_EXTRAS = ("label image", "macro image", "thumbnail image")
_XARRAY_NAMES = "_ARRAY_DIMENSIONS"


def wrap(array: Any) -> Raster:
    """An array that the caller has opened."""
    store, metadata, attributes = array.store, array.metadata.to_dict(), array.attrs.asdict()
    if isinstance(store, LocalStore) or (isinstance(store, ZipStore) and store.read_only):
        # The store's own path may be relative, which a worker could not follow.
        root = locate(store.root if isinstance(store, LocalStore) else store.path)
        location = f"{root}/{array.path}".rstrip("/")
        return _plain(stored_pixels(location, metadata), metadata, attributes, location)
    location = ""
    if isinstance(store, FsspecStore):
        location = locate(store.fs.unstrip_protocol(f"{store.path}/{array.path}"))
    return _plain(held_pixels(array), metadata, attributes, location)


def _series(location: str) -> list[Series]:
    with open_node(location) as root:
        found = [
            replace(series, path=series.path[len(location) + 1 :] or "/")
            for series in _search(root, 0, _BARE_FOLDERS)
        ]
        if not found and not root.metadata:
            raise InputError(
                f"There is no zarr array or group at {location}. Check the path. "
                "If it is an unfinished output, run its job again to resume."
            )
    return found


def _search(node: Node, depth: int, bare: int) -> Iterator[Series]:
    """The images at or below a node, each with its whole location as its path."""
    if node.is_array:
        series = _listed(node, node)
        if depth == 0 or (len(series.shape) > 1 and series.dtype.kind in "biufc"):
            yield series
    elif "multiscales" in node.ome:
        yield from _image_and_labels(node, depth)
    elif depth < _DEEPEST and (node.metadata or bare > 0):
        for name in _members(node):
            child = node.child(name)
            # Without metadata, these are the chunks of an unfinished array.
            if child.metadata or not (name.isdigit() or name == "c"):
                yield from _search(child, depth + 1, bare if node.metadata else bare - 1)


def _members(node: Node) -> list[str]:
    """What the metadata lists, since a web server cannot list folders."""
    ome = node.ome
    if "plate" in ome:
        return [str(well["path"]) for well in ome["plate"]["wells"]]
    if "well" in ome:
        return [str(field["path"]) for field in ome["well"]["images"]]
    if "bioformats2raw.layout" in ome:
        numbered = list(takewhile(lambda name: node.child(name).metadata, map(str, count())))
        return node.child("OME").ome.get("series") or numbered or node.folders()
    try:
        return node.folders()
    except FileNotFoundError:
        return []


def _image_and_labels(node: Node, depth: int) -> Iterator[Series]:
    for n, multiscale in enumerate(ome_reading.multiscales(node.ome)):
        full = node.child(multiscale.paths[0])
        name = multiscale.name if isinstance(multiscale.name, str) else ""
        auxiliary = n > 0 or name in _SLIDE_EXTRAS
        yield replace(_listed(full if n else node, full), name=name, auxiliary=auxiliary)
    labels = node.child("labels")
    for label in labels.ome.get("labels", ()) if depth < _DEEPEST else ():
        for series in _search(labels.child(str(label)), depth + 1, 0):
            yield replace(series, auxiliary=True)


def _listed(node: Node, array: Node) -> Series:
    if not array.is_array:
        raise FileNotFoundError(f"its array {array.location} is missing")
    pixels = stored_pixels(array.location, array.metadata)
    return Series(node.location, pixels.shape, pixels.dtype)


def _read(location: str, series: Series) -> Raster:
    with open_node(location) as root:
        node = root if series.path == "/" else root.child(series.path)
        if not node.is_array:
            node = node.child(ome_reading.multiscales(node.ome)[0].paths[0])
        pixels = stored_pixels(node.location, node.metadata)
        return _as_level(_plain(pixels, node.metadata, node.attributes, location), node)


def _plain(
    pixels: Pixels, metadata: Mapping[str, Any], attributes: Mapping[str, Any], location: str
) -> Raster:
    """An array with what its own metadata says."""
    ndim = len(pixels.shape)
    names = metadata.get("dimension_names") or attributes.get(_XARRAY_NAMES)
    named = isinstance(names, list | tuple) and len(names) == ndim
    axes = axis_letters(names) if names and named else "?" * ndim
    foreign = {k: v for k, v in attributes.items() if k not in (record.KEY, _XARRAY_NAMES)}
    native = {ATTRIBUTES: foreign} if foreign else {}
    files = (split_at_file(location)[0],) if location else ()
    raster = Raster(pixels, axes, (None,) * ndim, (None,) * ndim, native=native, files=files)
    return record.apply_record(raster, attributes)


def _as_level(raster: Raster, array: Node) -> Raster:
    """Add what an OME-Zarr image above the array says of it."""
    image = array
    while image.name:
        image = image.parent
        try:
            if not image.metadata:
                break
            found = ome_reading.multiscales(image.ome)
        except (OSError, ValueError):
            break  # The array was named by itself, and what lies above may be closed or broken.
        path = array.path.removeprefix(image.path).strip("/")
        for multiscale in (multiscale for multiscale in found if path in multiscale.paths):
            level = multiscale.paths.index(path)
            raster = ome_reading.describe(replace(raster, native={}), image.ome, multiscale, level)
            raster = record.apply_record(raster, image.attributes)
            return raster if level else with_ome_xml(raster, image)
    return raster


READER = Reader(_series, _read)
