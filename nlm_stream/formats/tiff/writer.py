"""Tiled TIFF with the array's own shape and order of axes."""

from collections.abc import Mapping
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

from tifffile import TiffWriter, imagej_metadata_tag

from nlm_stream.formats.format import Finished, Storage, Writer, losses, refuse_storage
from nlm_stream.formats.metadata.calibration import Calibration, calibration_of
from nlm_stream.formats.metadata.record import write_record
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import encoding, imagej, tags
from nlm_stream.formats.tiff.encoding import Paging

KEPT = ("voxel size", "units", "time step", "channel names", "nodata value", "alpha", *tags.KEPT)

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


def image_options(
    raster: Raster, paging: Paging, calibration: Calibration, attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """tifffile's options for a whole image. `attributes` go into its description as JSON."""
    shape = raster.pixels.shape
    options = {
        **encoding.page_options(raster, paging),
        **encoding.print_options(raster),
        "shape": shape,
        "metadata": {"axes": raster.axes.upper(), **attributes},
        "extratags": tags.extra_tags(raster),
    }
    outer = [axis for axis in paging.outer if shape[axis] > 1]
    upright = raster.axes[paging.rows] + raster.axes[paging.columns] == "yx"
    if not upright or tags.GEOREFERENCING in raster.native or not (outer or calibration.scale):
        return options
    letters, lengths = "".join(raster.axes[a] for a in outer), tuple(shape[a] for a in outer)
    # Where ImageJ's description cannot give the shape and the axes, tifffile's follows it.
    suffices = imagej.is_hyperstack(letters) and raster.axes.removesuffix("s") == f"{letters}yx"
    if suffices and min(shape) > 1:
        options["metadata"] = None
    inline = {} if options["metadata"] else attributes
    options["description"] = imagej.describe(letters, lengths, calibration, inline)
    x, y = map(calibration.scale.get, "xy")
    options |= encoding.resolution_options(x, y, "none")
    if any(raster.channel_names) and letters.endswith("c") and imagej.is_hyperstack(letters):
        labels = list(raster.channel_names) * prod(lengths[:-1])
        options["extratags"] += imagej_metadata_tag({"Labels": labels}, "<")
    return options


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "TIFF", allowed=("chunks", "compression"))
    encoding.codec(storage, "deflate")
    encoding.tile_shape(raster, layout_of(raster), storage)
    return losses(raster, "TIFF", KEPT)


def _write(path: Path, finished: Finished) -> None:
    raster, pixels = finished.raster, finished.raster.pixels
    paging = layout_of(raster)
    tile = encoding.tile_shape(raster, paging, finished.storage)
    codec = encoding.codec(finished.storage, "deflate")
    record = write_record(raster, finished.provenance, with_axes=True)
    pages = paging.pages(pixels.shape)
    big = encoding.stored_bytes(pixels, paging, tile, codec) > encoding.CLASSIC_LIMIT
    with TiffWriter(path, bigtiff=big, byteorder="<", ome=False) as tiff:
        tiff.write(
            chain.from_iterable(encoding.tiles(pixels, paging, tile, page) for page in pages),
            tile=tile,
            **encoding.codec_options(codec, pixels.dtype),
            **image_options(raster, paging, calibration_of(raster), record),
        )


WRITER = Writer(_check, _write, encoding.memory)
