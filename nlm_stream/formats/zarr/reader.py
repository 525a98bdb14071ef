"""The images in a zarr store: arrays, OME-Zarr images, plates and bioformats2raw's series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader
from nlm_stream.formats.metadata import cf, record
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.zarr import variables
from nlm_stream.formats.zarr.hierarchy import Node, open_node
from nlm_stream.formats.zarr.ome import reading as ome_reading
from nlm_stream.formats.zarr.ome.bioformats import with_ome_xml
from nlm_stream.formats.zarr.pixels import ZarrPixels, held_pixels, location_of, stored_pixels
from nlm_stream.geometry.regions import whole
from nlm_stream.storage import remote
from nlm_stream.storage.locations import is_url

_DEEPEST = 12
_BARE_FOLDERS = 2
"""How many folders without metadata may lie above a group or an array."""
_SLIDE_EXTRAS = ("label image", "macro image", "thumbnail image")
_KNOWN_TO_OME = ("ome", "version", "multiscales", "omero", record.KEY)


def wrap(array: Any) -> Raster:
    """An array that the caller has opened."""
    metadata, attributes = array.metadata.to_dict(), array.attrs.asdict()
    names = variables.dimension_names(metadata, attributes)
    raster = variables.plain_raster(held_pixels(array), names, location_of(array))
    marks = metadata["zarr_format"] == 2 and array.fill_value != 0
    return variables.with_attributes(raster, attributes, array.fill_value if marks else None)


def _series(location: str) -> list[Series]:
    with open_node(location) as root:
        found = [
            replace(series, path=series.path[len(location) + 1 :] or "/")
            for series in _search(root, 0, _BARE_FOLDERS)
        ]
        if not found and root.refusal:
            raise root.refusal
        if not found and root.metadata and is_url(location) and not root.folders():
            raise InputError(
                f"{location} is a zarr group, and the server does not list what it holds. "
                "Add the path of the array to the URL."
            )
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
        children = {name: node.child(name) for name in _members(node)}
        each: Any = remote.concurrently if is_url(node.location) else map
        listed = each(lambda child: variables.helpers_of(child.attributes), [*children.values()])
        helpers = {name for names in listed for name in names}
        for name, child in children.items():
            # Without metadata, these are the chunks of an unfinished array.
            if child.metadata or not (name.isdigit() or name == "c"):
                for series in _search(child, depth + 1, bare if node.metadata else bare - 1):
                    yield replace(series, auxiliary=series.auxiliary or name in helpers)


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
    return node.folders()


def _image_and_labels(node: Node, depth: int) -> Iterator[Series]:
    found = ome_reading.multiscales(node.ome)
    for n, multiscale in enumerate(found):
        full = node.child(multiscale.paths[0])
        name = multiscale.name if isinstance(multiscale.name, str) else ""
        # A further pyramid may start from a level of the first, or be an image of its own.
        auxiliary = name in _SLIDE_EXTRAS or (n > 0 and multiscale.paths[0] in found[0].paths)
        listed = _listed(full if n else node, full)
        yield replace(listed, name=name, auxiliary=auxiliary, default=n == depth == 0)
    for label in _labels(node) if depth < _DEEPEST else ():
        for series in _search(node.child(f"labels/{label}"), depth + 1, 0):
            yield replace(series, auxiliary=True)


def _labels(image: Node) -> Sequence[Any]:
    labels = image.child("labels")
    # Some programs write a label image without listing it.
    return labels.ome.get("labels") or (labels.folders() if labels.metadata else ())


def _listed(node: Node, array: Node) -> Series:
    pixels = _pixels(array)
    return Series(node.location, pixels.shape, pixels.dtype)


def _pixels(array: Node) -> ZarrPixels:
    metadata = array.metadata
    if not array.is_array:
        raise array.refusal or FileNotFoundError(f"its array {array.location} is missing")
    if metadata.get("zarr_format") == 2 and not metadata.get("dimension_separator"):
        # Nested chunks are older than the key that tells of them, and would all seem absent.
        first = ["0"] * len(metadata["shape"])
        if "0" in array.folders() if array.system else array.content("/".join(first)):
            metadata = metadata | {"dimension_separator": "/"}
    return stored_pixels(array.location, metadata)


def _read(location: str, series: Series) -> Raster:
    with open_node(location) as root:
        array = root if series.path == "/" else root.child(series.path)
        groups = _groups_above(array) if array.is_array else [array]
        if not array.is_array:
            array = array.child(ome_reading.multiscales(array.ome)[0].paths[0])
        pixels = _pixels(array)
        names = variables.dimension_names(array.metadata, array.attributes)
        raster = variables.plain_raster(pixels, names, location)
        dataset = None
        try:
            for group in groups:
                if level := _as_level(raster, array, group):
                    return level
                dataset = group if group is array.parent else dataset
        except InputError as error:
            raster = replace(raster, warnings=(f"The group above the array was ignored. {error}",))
        # xarray writes groups only. Elsewhere a fill value of 0 is zarr's default, and no mark.
        marks = array.metadata["zarr_format"] == 2 and (dataset or pixels.fill_value != 0)
        fill_value = pixels.fill_value if marks else None
        raster = variables.with_attributes(raster, array.attributes, fill_value)
        return _with_coordinates(raster, dataset, names) if dataset else raster


def _groups_above(node: Node) -> Iterator[Node]:
    bare = 0
    while node.name and bare <= _BARE_FOLDERS and not node.name.lower().endswith(".zarr"):
        node = node.parent
        try:
            found = bool(node.metadata)
        except PermissionError:
            return  # An array may be shared without the group above it.
        bare += not found
        if found:
            yield node


def _as_level(raster: Raster, array: Node, image: Node) -> Raster | None:
    """The raster with what `image` says of it, if that is an OME-Zarr image and it is a level."""
    try:
        found = ome_reading.multiscales(image.ome)
    except ValueError:
        return None
    path = array.path.removeprefix(image.path).strip("/")
    for multiscale in (multiscale for multiscale in found if path in multiscale.paths):
        level = multiscale.paths.index(path)
        raster = ome_reading.describe(raster, image.ome, multiscale, level)
        raster = replace(raster, native={**raster.native, **_extras(image)})
        raster = record.apply_record(raster, image.attributes)
        return raster if level else with_ome_xml(raster, image)
    return None


def _extras(image: Node) -> dict[str, Any]:
    """What else an OME-Zarr image holds, by the names under which its loss is reported."""
    attributes = image.attributes.items()
    foreign = {k: v for k, v in attributes if k not in _KNOWN_TO_OME and not k.startswith("_")}
    extras = {
        variables.ATTRIBUTES: foreign,
        "labels": bool(_labels(image)),
        "tables": "tables" in image.folders() if image.system else image.child("tables").metadata,
    }
    return {name: value for name, value in extras.items() if value}


def _with_coordinates(raster: Raster, dataset: Node, names: Sequence[Any]) -> Raster:
    """Use the arrays that xarray keeps beside a variable, one for each of its dimensions."""

    def coordinate(name: Any) -> cf.Coordinate | None:
        node = dataset.child(str(name))
        if node.metadata.get("shape") != [raster.pixels.shape[names.index(name)]]:
            return None
        try:
            pixels = _pixels(node)
            return pixels[whole(pixels.shape)], node.attributes
        except InputError as error:
            if isinstance(error.__cause__, OSError):
                raise
            return (), {}  # Of a type that zarr cannot read. Its loss is still reported.

    coordinates = remote.concurrently(coordinate, names)
    if not any(coordinates):
        return raster
    raster = cf.with_coordinates(raster, coordinates)
    return replace(raster, native={**raster.native, "coordinates": True})


READER = Reader(_series, _read)
