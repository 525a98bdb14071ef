"""A folder of TIFF files in strips, which is the form that most programs can import."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tifffile import TiffFile

from nlm_stream.formats.format import Storage, losses, refuse_storage
from nlm_stream.formats.metadata.calibration import calibration_of
from nlm_stream.formats.metadata.record import KEY, write_record
from nlm_stream.formats.packing import Packer, Packing, Table
from nlm_stream.formats.raster import Outline, Raster
from nlm_stream.formats.slices.names import kind_of
from nlm_stream.formats.slices.reader import STACK
from nlm_stream.formats.tiff import tags
from nlm_stream.formats.tiff.writing import directories
from nlm_stream.formats.tiff.writing.plain import kept, layout_of, pages_of
from nlm_stream.formats.tiff.writing.segments import TiffSegments, plan_segments
from nlm_stream.geometry.regions import Shape


def _plan(name: str, raster: Raster, storage: Storage, shapes: tuple[Shape, ...]) -> Packing:
    refuse_storage(storage, "TIFF slice", allowed=("compression",))
    outer, names = _files(raster)
    raster = replace(raster, files=())
    part = _one_file(raster, len(outer))
    own = plan_segments(part.pixels, layout_of(part), storage)
    segments = plan_segments(raster.pixels, own.paging.behind(len(outer)), storage)
    warnings = losses(raster, "TIFF slice", kept(part, own.paging))
    write = partial(_write_headers, raster, outer, own)
    return Packing(segments, directories.HEADER_BYTES, write, warnings, names)


def _files(raster: Raster) -> tuple[Shape, list[str]]:
    """The shape of the array of files, and their names."""
    shape = raster.pixels.shape
    paging = layout_of(raster)
    planes = shape[: min(a for a in (paging.rows, paging.samples) if a is not None)]
    # The folder or the glob that was opened may be listed among the files.
    files = [Path(file) for file in dict.fromkeys(raster.files) if kind_of(file)]
    names = [_as_tiff(file) for file in files if file.is_file()]
    if len(names) == len({name.lower() for name in names}) > 1:
        for depth in range(len(planes), 0, -1):
            if prod(planes[:depth]) == len(names):
                return planes[:depth], names
    return planes, [_name(raster.axes, planes, index) for index in np.ndindex(planes)]


def _as_tiff(path: Path) -> str:
    suffix = path.suffix if kind_of(path.name) == "tiff" else ".tif"
    # The output is not OME-TIFF, and programs trust that suffix.
    return path.stem.removesuffix(".ome") + suffix


def _name(axes: str, shape: Shape, index: Shape) -> str:
    counters = zip(axes, index, shape, strict=False)
    parts = [f"{axis}{i:0{max(4, len(str(length - 1)))}}" for axis, i, length in counters]
    return f"{'_'.join(parts) or 'z0000'}.tif"


def _one_file(raster: Raster, depth: int) -> Raster:
    """What each file holds, if the first `depth` axes count the files."""
    axes = raster.axes[depth:]
    return replace(
        raster,
        pixels=Outline(raster.pixels.shape[depth:], raster.pixels.dtype),
        axes=axes,
        scale=raster.scale[depth:],
        units=raster.units[depth:],
        origin=raster.origin[depth:],
        channel_names=raster.channel_names if "c" in axes else (),
        alpha=raster.alpha if "s" in axes else (),
    )


def _write_headers(
    raster: Raster,
    outer: Shape,
    segments: TiffSegments,
    files: Iterable[tuple[BinaryIO, Sequence[Table]]],
    provenance: Mapping[str, Any],
) -> None:
    part = _one_file(raster, len(outer))
    attributes = write_record(part, provenance, with_axes=True)
    attributes[STACK] = {"shape": outer, **write_record(raster, {}, with_axes=True)}
    pages = pages_of(part, segments, calibration_of(raster), attributes, tags.extra_tags(raster))
    for file, tables in files:
        directories.write_all(file, tables, [pages])


def are_one_output(paths: Sequence[Path]) -> bool:
    """Whether these files are all slices of one output of ours, and no more than it had."""
    first = _mark(paths[0])
    match first.get(STACK):
        case {"shape": [*shape]} if all(type(n) is int for n in shape):
            return len(paths) <= prod(shape) and all(_mark(path) == first for path in paths[1:])
    return False


def _mark(path: Path) -> Mapping[str, Any]:
    """The JSON that every slice of an output has in its description. One has the model too."""
    if path.is_symlink() or not path.is_file() or kind_of(path.name) != "tiff":
        return {}
    # Whatever tifffile raises, the file is not known to be ours.
    with suppress(Exception), TiffFile(path) as tiff:
        page = tiff.pages.first
        for text in page.description, page.description1:
            if found := re.search(r"^(?:attributes=)?(\{.*\})$", text, re.MULTILINE):
                mark = json.loads(found[1])
                mark[KEY]["provenance"].pop("model", None)
                return mark
    return {}


WRITER = Packer(_plan)
