"""Tiled OME-TIFF, with each plane's lower resolutions in its sub-directories."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, BinaryIO

from tifffile import DATATYPE, FILETYPE

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage, losses, refuse_storage
from nlm_stream.formats.metadata import appearance, record
from nlm_stream.formats.metadata.calibration import calibration_of
from nlm_stream.formats.metadata.ome_xml import PIXEL_TYPES, legal_name, ome_image, write_ome_xml
from nlm_stream.formats.metadata.units import is_time
from nlm_stream.formats.packing import Packer, Packing, Table
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import tags
from nlm_stream.formats.tiff.writing import directories
from nlm_stream.formats.tiff.writing.segments import Paging, TiffSegments, plan_segments
from nlm_stream.geometry.regions import Shape


def _layout(raster: Raster) -> Paging:
    """Pages are planes of y and x. Time axes come together, and the others keep their order."""
    axes = raster.axes
    rows, columns = axes.index("y"), axes.index("x")
    samples = axes.index("s") if "s" in axes and raster.pixels.shape[axes.index("s")] > 1 else None
    outer = [i for i in range(len(axes)) if i not in (rows, columns, samples)]
    outer.sort(key=lambda i: axes.index(axes[i]))
    if samples is None:
        page = [rows, columns]
    else:
        page = (
            [samples, rows, columns] if samples < min(rows, columns) else [rows, columns, samples]
        )
    return Paging((*outer, *page), rows, columns, samples)


def _sizes(raster: Raster, paging: Paging) -> dict[str, int]:
    """The length of each of OME's axes, from the slowest to the fastest."""
    stored = [(raster.axes[axis], raster.pixels.shape[axis]) for axis in paging.order]
    letters = [axis for axis in "tczs" if axis not in raster.axes] + [axis for axis, _ in stored]
    return {letter: prod(n for axis, n in stored if axis == letter) for letter in letters}


def _plan(name: str, raster: Raster, storage: Storage, shapes: tuple[Shape, ...]) -> Packing:
    refuse_storage(storage, "OME-TIFF", allowed=("chunks", "compression", "levels"))
    axes, dtype = raster.axes, raster.pixels.dtype
    if dtype.name not in PIXEL_TYPES:
        raise InputError(
            f"OME-TIFF cannot hold {dtype}. Ask for another type, such as --dtype float32, "
            "or write to .tif or .ome.zarr."
        )
    if "y" not in axes or "x" not in axes:
        raise InputError(f"OME-TIFF needs the axes y and x, not {axes}. Write to .tif or .zarr.")
    segments = plan_segments(raster.pixels, _layout(raster), storage, tiled=True)
    name = name.rsplit(".", 2)[0]
    write = partial(_write_headers, name, replace(raster, files=()), segments, shapes)
    return Packing(segments, directories.HEADER_BYTES, write, _losses(raster, segments.paging))


def _losses(raster: Raster, paging: Paging) -> list[str]:
    kept = {*record.KEPT, *tags.kept(raster)}
    if "s" not in raster.axes:
        kept |= set(appearance.kept_by_colours(raster))
    if not is_time(calibration_of(raster).units.get("t")):
        kept.remove("time step")
        if any(at for at, axis in zip(raster.origin, raster.axes, strict=False) if axis == "t"):
            kept.remove("origin")
    warnings = losses(raster, "OME-TIFF", kept)
    if any(name != legal_name(name) for name in raster.channel_names):
        warnings.append("OME-TIFF cannot hold the control characters in the channel names.")
    long_axes = "".join(a for a, n in zip(raster.axes, raster.pixels.shape, strict=True) if n > 1)
    stored = "".join(axis for axis, n in _sizes(raster, paging).items() if n > 1)
    if stored != long_axes:
        warnings.append(f"OME-TIFF cannot hold the axes {long_axes}, and stores them as {stored}.")
    return warnings


def _write_headers(
    name: str,
    raster: Raster,
    segments: TiffSegments,
    shapes: Sequence[Shape],
    files: Iterable[tuple[BinaryIO, Sequence[Table]]],
    provenance: Mapping[str, Any],
) -> None:
    image = ome_image(name, raster, record.write_record(raster, provenance, with_axes=False))
    xml = write_ome_xml(image, _sizes(raster, segments.paging), segments.dtype)
    full = [directories.description(xml), *tags.extra_tags(raster)]
    reduced = [directories.tag("NewSubfileType", DATATYPE.LONG, FILETYPE.REDUCEDIMAGE)]
    levels = []
    for depth, shape in enumerate(shapes):
        extra = directories.resolution_in_centimeters(raster, image, 2**depth)
        levels.append(
            directories.pages_of(raster, segments, shape, extra + (reduced if depth else full))
        )
    for file, tables in files:
        directories.write_all(file, tables, levels)


OME_WRITER = Packer(_plan, halves="yx")
