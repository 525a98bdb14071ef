"""The kind of output that a destination's name asks for."""

import os
import re
from dataclasses import replace
from pathlib import Path, PurePath

from nlm_stream.engine.output.packed import PackedOutput, fitted_unit
from nlm_stream.engine.output.protocol import Output
from nlm_stream.engine.output.streamed import StreamedOutput
from nlm_stream.engine.output.zarr_store import plan_zarr
from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage, Writer
from nlm_stream.formats.metadata.pyramid import level_shapes
from nlm_stream.formats.packing import Packer
from nlm_stream.formats.raster import Outline, Raster
from nlm_stream.formats.registry import FORMATS, SLICES, Format, suffix_of
from nlm_stream.geometry.regions import Shape, clip
from nlm_stream.storage.locations import is_url, is_zarr, locate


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
        described = 2 * len(repr((raster.channel_names, raster.native)))
        warnings = tuple(packing.warnings)
        return PackedOutput(location, shapes, dtype, unit, warnings, packing, described)
    warnings = tuple(writer.check(raster, storage))
    return StreamedOutput(location, shapes, dtype, unit, warnings, raster, chosen, storage)


def _format_of(location: str, name: str) -> Format:
    for known in FORMATS:
        if name.endswith(known.writes):
            return known
    # The dot in a folder's name such as "sigma_0.5" starts no suffix.
    if not re.search(r"\.[a-z][a-z0-9]*$", name):
        for holder in Path(location).parents:
            if suffix_of(holder) and (not holder.is_dir() or is_zarr(str(holder))):
                raise InputError(
                    f"Cannot write {location}: no output goes inside {holder.name}. Name "
                    f"{holder.name} alone, or a folder elsewhere for TIFF slices."
                )
        return SLICES
    suffixes = ", ".join(suffix for known in FORMATS for suffix in known.writes)
    raise InputError(
        f"Cannot write {location}: no output format has the suffix {PurePath(name).suffix}. "
        f"Use .zarr, .ome.zarr, {suffixes}, or none for a folder of TIFF slices."
    )
