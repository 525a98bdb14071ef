"""TIFF with the array's own shape and order of axes: a hyperstack wherever ImageJ has one."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, BinaryIO

from tifffile import COMPRESSION

from nlm_stream.formats.format import Storage, losses, refuse_storage
from nlm_stream.formats.metadata import record
from nlm_stream.formats.metadata.calibration import Calibration, calibration_of
from nlm_stream.formats.metadata.ome_xml import PIXEL_TYPES
from nlm_stream.formats.packing import Packer, Packing, Table
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import tags
from nlm_stream.formats.tiff.writing import directories, imagej
from nlm_stream.formats.tiff.writing.directories import Pages
from nlm_stream.formats.tiff.writing.segments import Paging, TiffSegments, plan_segments
from nlm_stream.geometry.regions import Shape, count

log = logging.getLogger(__name__)

_ROOM_FOR_METADATA = 16 << 20
"""Before the pixels of a file with one directory. Their place is fixed before its size is known."""
_MOST_INTERLEAVED = 64
_MOST_SAMPLES = 2**16 - 1


def layout_of(raster: Raster) -> Paging:
    """Pages that keep the array's order. Colours, and the bands of a map, become their samples."""
    axes, shape = raster.axes, raster.pixels.shape
    order = tuple(range(len(shape)))
    last = len(shape) - 1
    # tifffile passes over trailing axes of length 1.
    while last > 1 and shape[last] == 1:
        last -= 1
    if last > 1 and last == order[-1]:
        is_map = tags.GEOREFERENCING in raster.native and last == 2
        most = _MOST_SAMPLES if is_map or axes[last] == "s" else _MOST_INTERLEAVED
        if axes[last] in "tcs" and shape[last] <= most:
            return Paging(order, last - 2, last - 1, samples=last)
        if (is_map or axes[last - 2] == "s") and 1 < shape[last - 2] <= _MOST_SAMPLES:
            return Paging(order, last - 1, last, samples=last - 2)
    return Paging(order, last - 1, last, samples=None)


def kept(raster: Raster, paging: Paging) -> list[str]:
    """What a file of this raster holds, in the words of `losses`."""
    shown = imagej.kept(raster) if imagej.is_hyperstack(raster, paging) else []
    return [*record.KEPT, *tags.kept(raster), *shown]


def pages_of(
    raster: Raster,
    segments: TiffSegments,
    calibration: Calibration,
    attributes: Mapping[str, Any],
    extra: Sequence[tags.Tag],
    one_directory: bool = False,
) -> Pages:
    """The pages of a whole image. `attributes` go into its description as JSON."""
    shape, paging = raster.pixels.shape, segments.paging
    cut = {"truncated": True} if one_directory else {}
    stated = {"shape": shape, "axes": raster.axes.upper(), **cut, **attributes}
    shaped = directories.description(json.dumps(stated))
    if not imagej.is_hyperstack(raster, paging):
        upright = raster.axes[paging.rows] + raster.axes[paging.columns] == "yx"
        size = directories.resolution_in_centimeters(
            raster, calibration if upright else Calibration()
        )
        return directories.pages_of(raster, segments, shape, [shaped, *size, *extra])
    exact = min(shape) > 1
    text = directories.description(
        imagej.describe(raster, calibration, attributes if exact else {})
    )
    # Only tifffile's description can state an axis of length 1. tifffile reads the first two
    # descriptions, Bio-Formats the first, and ImageJ the last.
    extra = [
        *([text] if exact else [text, shaped, text]),
        *imagej.tags_of(raster, calibration),
        *extra,
    ]
    # ImageJ reads an uncompressed stack as whole planes, as it writes them.
    stacked = paging.page_count(shape) > 1 and not (segments.compressed or segments.tiled)
    return directories.pages_of(raster, segments, shape, extra, one_strip=stacked)


def _plan(name: str, raster: Raster, storage: Storage, shapes: tuple[Shape, ...]) -> Packing:
    refuse_storage(storage, "TIFF", allowed=("chunks", "compression"))
    paging, shape = layout_of(raster), raster.pixels.shape
    segments = plan_segments(raster.pixels, paging, storage, tiled=storage.chunks is not None)
    warnings = losses(raster, "TIFF", kept(raster, paging))
    size, pages = prod(shape) * segments.dtype.itemsize, paging.page_count(shape)
    large = not directories.fits_classic(
        size + directories.HEADER_BYTES, pages, count(shape, segments.box)
    )
    one_directory = False
    if not imagej.is_hyperstack(raster, paging):
        warnings += _why_no_hyperstack(raster, paging)
    elif segments.tiled or segments.codec == COMPRESSION.ZSTD or (large and segments.compressed):
        log.info(
            "Plain ImageJ opens no TIFF with tiles or zstd, and none over 4 GB that is compressed. "
            "For it, leave out chunks and compression."
        )
    elif large and size // pages > imagej.LARGEST_PLANE:
        warnings.append(
            "ImageJ cannot open planes of this size, so the output is BigTIFF. For a pyramid "
            "that viewers open at any size, write .ome.tif."
        )
    else:
        one_directory = large
    start = _ROOM_FOR_METADATA if one_directory else directories.HEADER_BYTES
    write = partial(_write_headers, replace(raster, files=()), segments, one_directory)
    return Packing(segments, start, write, warnings)


def _why_no_hyperstack(raster: Raster, paging: Paging) -> list[str]:
    dtype = raster.pixels.dtype
    cure = "" if dtype.name in PIXEL_TYPES else " with dtype float32"
    message = (
        f"ImageJ has no hyperstack of {dtype.name} with the axes {raster.axes}, so the output is "
        f"an ordinary TIFF. For Fiji or QuPath to see its axes, write .ome.tif{cure}."
    )
    is_picture = paging.samples is not None and raster.axes[paging.samples] == "s"
    # A map, or one picture in CMYK or with alpha, is usually meant for other programs.
    if tags.GEOREFERENCING in raster.native or (is_picture and len(raster.axes) == 3):
        log.info(message)
        return []
    return [message]


def _write_headers(
    raster: Raster,
    segments: TiffSegments,
    one_directory: bool,
    files: Iterable[tuple[BinaryIO, Sequence[Table]]],
    provenance: Mapping[str, Any],
) -> None:
    attributes = record.write_record(raster, provenance, with_axes=True)
    extra = tags.extra_tags(raster)
    pages = pages_of(raster, segments, calibration_of(raster), attributes, extra, one_directory)
    for file, tables in files:
        if one_directory:
            directories.write_first(file, tables[0], pages)
        else:
            directories.write_all(file, tables, [pages])


WRITER = Packer(_plan)
