"""The groups that hold several OME-Zarr images: a plate with its wells, or bioformats2raw's."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.ome_xml import describe_images
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.zarr.hierarchy import open_node
from nlm_stream.formats.zarr.nodes import write_node
from nlm_stream.storage.locations import is_zarr, write_atomically

_FIELD = re.compile(r"\w[\w.-]*(/\w[\w.-]*){2}")
"""Row, well and field. These become paths in the output, so none may lead out of it."""


@dataclass(frozen=True)
class Groups:
    ome: Mapping[str, Mapping[str, Any]]
    """The OME-Zarr attributes of each group, without a version, by path. The root's is ""."""
    files: Mapping[str, bytes] = field(default_factory=dict)


def bioformats_groups(images: Sequence[tuple[str, Raster]]) -> Groups:
    """For named images that lie at 0, 1 and so on."""
    series = [str(number) for number in range(len(images))]
    return Groups(
        {"": {"bioformats2raw.layout": 3}, "OME": {"series": series}},
        {"OME/METADATA.ome.xml": describe_images(images).encode()},
    )


def plate_groups(location: str, images: Sequence[str]) -> Groups | None:
    """Those of the plate at `location`, for a copy with these images. None if it is no plate."""
    if not is_zarr(location):
        return None
    with reading(location), open_node(location) as root:
        if "plate" not in root.ome:
            return None
        for path in images:
            if not _FIELD.fullmatch(path):
                raise InputError(
                    f"The plate {location} has an image at {path!r}, and not at ROW/COLUMN/FIELD. "
                    "Use batch (denoise_files in Python) for one output an image."
                )
        plate = dict(root.ome["plate"])
        filled = {path.rpartition("/")[0] for path in images}
        plate["wells"] = [_indexed(w, plate) for w in plate["wells"] if w["path"] in filled]
        ome: dict[str, dict[str, Any]] = {"": {"plate": plate}}
        for path in sorted(filled):
            well = dict(root.child(path).ome["well"])
            well["images"] = [each for each in well["images"] if f"{path}/{each['path']}" in images]
            ome |= {path.partition("/")[0]: {}, path: {"well": well}}
    return Groups(ome)


def _indexed(well: Mapping[str, Any], plate: Mapping[str, Any]) -> dict[str, Any]:
    """Before version 0.4 a well had only its path."""
    indices = {}
    for kind, name in zip(("row", "column"), well["path"].split("/"), strict=True):
        names = [str(each["name"]) for each in plate.get(f"{kind}s", ())]
        if name in names:
            indices[f"{kind}Index"] = names.index(name)
    return indices | dict(well)


def write_groups(root: str, groups: Groups, zarr_format: int, folder: str) -> None:
    """The root comes last, since readers take the store for complete once it is there.

    `folder` is where the run works, as for `write_node`.
    """
    for path, content in groups.files.items():
        write_atomically(f"{root}/{path}", content, folder, lasting=True)
    node = {"zarr_format": 3, "node_type": "group"} if zarr_format == 3 else {"zarr_format": 2}
    for path in sorted(groups.ome, reverse=True):
        attributes = _versioned(groups.ome[path], zarr_format)
        write_node(f"{root}/{path}".rstrip("/"), node, attributes, folder)


def _versioned(ome: Mapping[str, Any], zarr_format: int) -> dict[str, Any]:
    """Version 0.4 is stated within a plate or a well, and 0.5 once around everything."""
    attributes = dict(ome)
    for key in attributes.keys() & {"plate", "well"}:
        rest = {name: value for name, value in ome[key].items() if name != "version"}
        attributes[key] = rest | ({"version": "0.4"} if zarr_format == 2 else {})
    return {"ome": {"version": "0.5"} | attributes} if ome and zarr_format == 3 else attributes
