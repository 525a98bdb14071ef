"""Tiled OME-TIFF, with each plane's lower resolutions in its sub-directories."""

from math import prod
from pathlib import Path
from typing import Any

from tifffile import FILETYPE, TiffWriter

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Finished, Storage, Writer, losses, refuse_storage
from nlm_stream.formats.metadata.calibration import Calibration, calibration_of
from nlm_stream.formats.metadata.ome_xml import PIXEL_TYPES, ome_image, write_ome_xml
from nlm_stream.formats.metadata.record import write_record
from nlm_stream.formats.metadata.units import convert, is_time
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import encoding, tags
from nlm_stream.formats.tiff.encoding import Paging
from nlm_stream.formats.tiff.writer import KEPT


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


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "OME-TIFF", allowed=("chunks", "compression", "levels"))
    axes, dtype = raster.axes, raster.pixels.dtype
    if dtype.name not in PIXEL_TYPES:
        raise InputError(
            f"OME-TIFF cannot hold {dtype}. Ask for another type, such as --dtype float32, "
            "or write to .tif or .ome.zarr."
        )
    if "y" not in axes or "x" not in axes:
        raise InputError(f"OME-TIFF needs the axes y and x, not {axes}. Write to .tif or .zarr.")
    paging = _layout(raster)
    encoding.codec(storage, "deflate")
    encoding.tile_shape(raster, paging, storage)
    keeps_time = is_time(calibration_of(raster).units.get("t"))
    warnings = losses(raster, "OME-TIFF", [k for k in KEPT if k != "time step" or keeps_time])
    long_axes = "".join(a for a, n in zip(axes, raster.pixels.shape, strict=True) if n > 1)
    stored = "".join(axis for axis, n in _sizes(raster, paging).items() if n > 1)
    if stored != long_axes:
        warnings.append(f"OME-TIFF cannot hold the axes {long_axes}, and stores them as {stored}.")
    return warnings


def _write(path: Path, finished: Finished) -> None:
    raster = finished.raster
    paging, calibration = _layout(raster), calibration_of(raster)
    levels = [raster.pixels, *finished.lower_levels]
    tile = encoding.tile_shape(raster, paging, finished.storage)
    codec = encoding.codec(finished.storage, "deflate")
    common = encoding.page_options(raster, paging) | encoding.codec_options(
        codec, raster.pixels.dtype
    )
    first: dict[str, Any] = {
        "description": _description(path, finished, paging),
        "extratags": tags.extra_tags(raster),
    }
    size = sum(encoding.stored_bytes(level, paging, tile, codec) for level in levels)
    page_axes = paging.order[len(paging.outer) :]
    big = size > encoding.CLASSIC_LIMIT
    with TiffWriter(path, bigtiff=big, byteorder="<", ome=False, shaped=False) as tiff:
        for page in paging.pages(raster.pixels.shape):
            for depth, level in enumerate(levels):
                tiff.write(
                    encoding.tiles(level, paging, tile, page),
                    shape=tuple(level.shape[axis] for axis in page_axes),
                    tile=tile,
                    subifds=None if depth else len(levels) - 1,
                    subfiletype=FILETYPE.REDUCEDIMAGE if depth else None,
                    **common,
                    **(_resolution(calibration, 2**depth) or encoding.print_options(raster)),
                    **({} if depth or any(page) else first),
                )


def _description(path: Path, finished: Finished, paging: Paging) -> bytes:
    raster = finished.raster
    record = write_record(raster, finished.provenance, with_axes=False)
    image = ome_image(path.name.rsplit(".", 2)[0], raster, record)
    return write_ome_xml(image, _sizes(raster, paging), raster.pixels.dtype).encode()


def _resolution(calibration: Calibration, factor: int) -> dict[str, Any]:
    scale, units = calibration.scale, calibration.units
    x, y = (convert(scale.get(axis), units.get(axis), "centimeter") for axis in "xy")
    return encoding.resolution_options(x * factor, y * factor, "centimeter") if x and y else {}


OME_WRITER = Writer(_check, _write, encoding.memory, pyramid=True)
