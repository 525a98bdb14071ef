"""The plan of an output: its format, its layout, and how staged tiles become the finished thing."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path, PurePath
from typing import Any, Protocol

import numpy as np

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage, Writer
from nlm_stream.formats.metadata.pyramid import level_shapes
from nlm_stream.formats.raster import Level, Outline, Raster
from nlm_stream.formats.registry import FORMATS, SLICES, Format, open_raster
from nlm_stream.formats.staged.packed import PackedOutput, fitted_unit
from nlm_stream.formats.staged.packing import Packer
from nlm_stream.formats.staged.streamed import StreamedOutput
from nlm_stream.formats.zarr.output import plan_zarr
from nlm_stream.geometry.regions import Shape, clip
from nlm_stream.storage.files import is_clutter
from nlm_stream.storage.locations import ZARR_METADATA, is_url, is_zarr, locate


class Output(Protocol):
    """A small, picklable plan. Shapes are in the source's order of axes.

    `staging` is a local folder, of which the output uses `levels`, `sections` and `finished`.
    A destination that is a URL is written in place, and `staging` is not used.
    """

    @property
    def destination(self) -> str:
        """An absolute path or a URL."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the format cannot hold."""

    @property
    def unit(self) -> Shape:
        """The chunk or shard at full resolution, which one task must write whole."""

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """One a level, the full resolution first."""

    @property
    def finish_memory(self) -> int:
        """The most bytes that `finish` holds at once."""

    def levels(self, staging: str) -> Sequence[Level]:
        """Where the tiles go. They have no metadata, so no reader opens them."""

    def finish(self, staging: str, provenance: Mapping[str, Any]) -> str:
        """Complete the output from full levels, and return what to rename."""


def plan_output(
    destination: str | os.PathLike[str],
    raster: Raster,
    storage: Storage,
    default_chunks: Shape,
    *,
    name: str | None = None,
) -> Output:
    """Check and plan an output, and write nothing.

    `raster` describes the result, with every axis named. `storage` is as the user gave it, and
    `default_chunks`, one number an axis, is the unit wherever that leaves it open. With a `name`,
    the output is an OME-Zarr image of that name, whatever the destination's suffix.
    """
    location = locate(destination)
    shape, dtype = raster.pixels.shape, raster.pixels.dtype
    unit = clip(default_chunks, shape)
    raster = replace(raster, pixels=Outline(shape, dtype, unit), valid=None)
    file = PurePath(location).name
    if name is None and file.lower().endswith(".ome.zarr"):
        name = file[: -len(".ome.zarr")]
    if name is not None or file.lower().endswith(".zarr"):
        shapes = level_shapes(raster, storage.levels, "" if name is None else "zyx")
        return plan_zarr(location, replace(raster, files=()), storage, shapes, name)
    if is_url(location):
        raise InputError(
            f"Only zarr is written to a URL. End {location} in .zarr or .ome.zarr, "
            "or write a local file and upload it."
        )
    chosen = _format_of(location, file.lower())
    writer: Writer | Packer = chosen.writer
    shapes = level_shapes(
        raster, storage.levels, writer.halves if isinstance(writer, Packer) else ""
    )
    if isinstance(writer, Packer):
        packing = writer.plan(file, raster, storage, shapes)
        unit = fitted_unit(unit, packing.segments.box, shape)
        return PackedOutput(location, shapes, dtype, unit, packing)
    warnings = tuple(writer.check(raster, storage))
    return StreamedOutput(location, raster, warnings, unit, writer.memory(raster), chosen, storage)


def disk_needed(output: Output, dtype: np.dtype[Any]) -> int:
    """About the most bytes that the staged tiles and the output take, if nothing compresses."""
    copies = 2 if isinstance(output, StreamedOutput) else 1
    return copies * sum(map(prod, output.shapes)) * dtype.itemsize


def read_provenance(location: str) -> Mapping[str, Any] | None:
    """What `finish` stored in an output. `None` for anything else, and for a damaged output."""
    try:
        return open_raster(location).provenance or None
    except InputError:
        return None


def is_replaceable(location: str) -> bool:
    """Whether `overwrite` may delete what is here: a file, a zarr store or our own slices."""
    if is_url(location):
        return is_zarr(location)
    path = Path(location)
    if not path.is_dir():
        return path.is_file()
    if _is_zarr_store(path):
        return True
    entries = [entry for entry in path.iterdir() if not _is_clutter(entry)]
    if not entries:
        return True
    from nlm_stream.formats.slices.writer import are_one_output

    return are_one_output(entries)


def _is_zarr_store(folder: Path) -> bool:
    """A file with the name of zarr's metadata is proof only in a folder named as a store."""
    if folder.suffix.lower() == ".zarr":
        return is_zarr(str(folder))
    for name in ZARR_METADATA:
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            if json.loads((folder / name).read_bytes())["zarr_format"]:
                return True
    return False


def _is_clutter(entry: Path) -> bool:
    """A folder such as `.ipynb_checkpoints` may hold somebody's work."""
    return is_clutter(entry.name) and not (entry.is_dir() and any(entry.iterdir()))


def _format_of(location: str, name: str) -> Format:
    for known in FORMATS:
        if name.endswith(known.writes):
            return known
    # The dot in a folder's name such as "sigma_0.5" starts no suffix.
    if not re.search(r"\.[a-z][a-z0-9]*$", name):
        return SLICES
    suffixes = ", ".join(suffix for known in FORMATS for suffix in known.writes)
    raise InputError(
        f"Cannot write {location}: no output format has the suffix {PurePath(name).suffix}. "
        f"Use .zarr, .ome.zarr, {suffixes}, or none for a folder of TIFF slices."
    )
