"""What the attributes of an HDF5 dataset, and the datasets around it, say of its pixels."""

import json
import posixpath
import re
from contextlib import suppress
from dataclasses import replace
from string import digits
from typing import Any

import numpy as np

from nlm_stream.formats.hdf5.contents import frame_kinds, image_key, parent_of, signal_of
from nlm_stream.formats.hdf5.datasets import Hdf5Pixels
from nlm_stream.formats.hdf5.files import h5py, location_of
from nlm_stream.formats.hdf5.sources import absent, raw_files
from nlm_stream.formats.metadata import cf, record
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.metadata.cf import text_of, texts_of
from nlm_stream.formats.metadata.fiji import with_fiji_attributes
from nlm_stream.formats.metadata.units import decimal_size
from nlm_stream.formats.raster import Raster

_UNDERSTOOD = {
    *cf.ENCODING,
    record.KEY,
    *("DIMENSION_LABELS", "DIMENSION_LIST", "axes", "axistags", "element_size_um", "signal"),
    *("target", "MATLAB_class", "_Netcdf4Coordinates", "_Netcdf4Dimid"),
}
_NETCDF_FILLS = {"int16": -32767, "int32": -2147483647} | dict.fromkeys(
    ("float32", "float64"), 9.969209968386869e36
)
"""What netCDF leaves where nothing was written, in a variable without a `_FillValue`."""
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def files_of(dataset: Any, pixels: Hdf5Pixels) -> tuple[str, ...]:
    parts = [name for source in pixels.sources for name in (*source.files, *source.raw_files)]
    return tuple(sorted({pixels.file, location_of(dataset.file), *raw_files(dataset), *parts}))


def raster_of(file: Any, pixels: Hdf5Pixels) -> Raster:
    dataset, group = file[pixels.path], parent_of(file, pixels.path)
    dimensions = [_dimension(dataset, axis) for axis in range(dataset.ndim)]
    names = _axis_names(dataset, group, dimensions)
    axes = axis_letters(names)
    scale = _element_size(dataset, axes)
    units = tuple("micrometer" if step else None for step in scale)
    native = {
        "HDF5 attributes": set(dataset.attrs) - _UNDERSTOOD or set(file.attrs) - {"_NCProperties"},
        "other datasets": len(group) > 1 or len(file) > 1,
    }
    lost = {name: True for name, there in native.items() if there}
    raster = Raster(pixels, axes, scale, units, native=lost, files=files_of(dataset, pixels))
    along = [d or (name and group.get(name)) for d, name in zip(dimensions, names, strict=True)]
    raster = with_fiji_attributes(raster, dataset.attrs)
    raster = cf.with_coordinates(raster, list(map(_coordinate, along, dataset.shape)))
    raster = _with_missing_parts(_with_broken_links(raster, group, pixels.path), dataset, pixels)
    raster = raster if pixels.frames else _with_flats_and_darks(raster, file, pixels)
    return record.apply_record(raster, record.attributes_in(dataset.attrs.get(record.KEY)))


def _dimension(dataset: Any, axis: int) -> Any:
    """The dimension scale along an axis, by which netCDF names it and gives its coordinates."""
    # A dataset that was copied from another file may refer to scales that stayed behind.
    with suppress(KeyError, ValueError, RuntimeError, OSError, IndexError, TypeError):
        return dataset.file[dataset.attrs["DIMENSION_LIST"][axis][0]]
    return None


def _axis_names(dataset: Any, group: Any, dimensions: list[Any]) -> list[str]:
    """From labels, dimension scales, NeXus's and Data Exchange's `axes`, or ilastik's tags."""
    lists = [dataset.attrs.get("DIMENSION_LABELS"), dataset.attrs.get("axes")]
    lists += [group.attrs.get("axes")] if signal_of(group) == dataset else []
    candidates = [re.split("[:,]", ":".join(texts_of(names))) for names in lists]
    candidates.append([posixpath.basename(d.name or "") if d else "" for d in dimensions])
    with suppress(ValueError, KeyError, TypeError):
        tags = json.loads(text_of(dataset.attrs.get("axistags")))
        candidates.append([str(axis["key"]) for axis in tags["axes"]])
    if "MATLAB_class" in dataset.attrs:
        # MATLAB stores its rows, columns and colours in the reverse order.
        in_colour = dataset.ndim > 2 and dataset.shape[-3] == 3 and dataset.dtype == np.uint8
        candidates.append([*[""] * dataset.ndim, "s" * in_colour, "x", "y"][-dataset.ndim :])
    fitting = (names for names in candidates if len(names) == dataset.ndim)
    return min(fitting, key=lambda names: (axis_letters(names).count("?"), names.count("")))


def _coordinate(item: Any, length: int) -> cf.Coordinate | None:
    if not isinstance(item, h5py.Dataset) or item.ndim != 1 or len(item) < length:
        return None
    if text_of(item.attrs.get("NAME")).startswith(_BARE_DIMENSION):
        return None
    # An unlimited dimension may have grown since this variable was last written.
    return item[:length], item.attrs


def _element_size(dataset: Any, axes: str) -> tuple[float | None, ...]:
    """From `element_size_um`, which Fiji and ilastik write in the order z, y, x."""
    sizes = np.ravel(dataset.attrs.get("element_size_um", ()))
    if sizes.dtype.kind not in "iuf":
        return (None,) * len(axes)
    if set(axes) == {"?"} and len(sizes) <= 3:
        # There are three even for a plane. A few values at the end are colours, as will be guessed.
        in_colour = len(axes) > 2 and 2 <= dataset.shape[-1] <= 4
        axes = ("?" * len(axes) + "zyx" + "s" * in_colour)[-len(axes) :]
    elif "?" in axes and len(sizes) == len(axes):
        return tuple(map(decimal_size, sizes))
    by_axis = dict(zip("xyz", map(decimal_size, sizes[::-1]), strict=False))
    return tuple(by_axis.get(axis) for axis in axes)


def _with_broken_links(raster: Raster, group: Any, path: str) -> Raster:
    """A detector that fills one file after another numbers its links to them."""
    stem = posixpath.basename(path).rstrip(digits)
    alike = (name for name in group if name.rstrip(digits) == stem)
    links = (group.get(name, getlink=True) for name in alike if group.get(name) is None)
    if lost := [link.filename for link in links if isinstance(link, h5py.ExternalLink)]:
        warning = f"Beside this image are links into missing files, such as {lost[0]}."
        return replace(raster, warnings=(warning,))
    return raster


def _with_missing_parts(raster: Raster, dataset: Any, pixels: Hdf5Pixels) -> Raster:
    """Decode the values, and mark or report those that HDF5 makes up from the fill value."""
    stated = {name: dataset.attrs[name] for name in cf.ENCODING if name in dataset.attrs}
    if pixels.dtype.kind not in "iuf":
        return raster
    fill, missing = dataset.fillvalue, absent(dataset, pixels.sources)
    # Zero is too common a value to stand for missing pixels.
    if fill and ((missing and dataset.is_virtual) or fill == _NETCDF_FILLS.get(pixels.dtype.name)):
        stated.setdefault("_FillValue", fill)
    if missing and not np.isnan(fill) and not np.any(stated.get("_FillValue") == fill):
        names = sorted({name for source in pixels.sources for name in source.files})
        where = f" or its sources ({', '.join(names[:3])})" if 0 < len(names) <= 3 else ""
        warning = (
            f"{missing / dataset.size:.1%} of {pixels.file}/{pixels.path}{where} was never "
            f"written, and reads as {fill}. If those pixels are missing, give nodata={fill}."
        )
        raster = replace(raster, warnings=(*raster.warnings, warning))
    return cf.decode(raster, stated)


def _with_flats_and_darks(raster: Raster, file: Any, pixels: Hdf5Pixels) -> Raster:
    key = image_key(file, pixels.path)
    kinds = frame_kinds(key)
    if not kinds:
        return raster
    stack = f"{pixels.file}/{pixels.path}"
    if "projections" not in kinds:
        parts = " and ".join(f"{stack}/{kind}" for kind in kinds)
        warning = f"This stack mixes kinds of frames, which open apart as {parts}."
        return replace(raster, warnings=(*raster.warnings, warning))
    copied = tuple(np.flatnonzero(key).tolist())
    warning = (
        f"{len(copied)} of the {len(key)} frames are marked as flats, darks or invalid, and are "
        "copied unchanged."
    )
    if flags := [f"--{kind[:-1]} {stack}/{kind}" for kind in kinds if kind != "projections"]:
        warning += f" To apply them, denoise {stack}/projections with {' '.join(flags)}."
    return replace(raster, copied=copied, warnings=(*raster.warnings, warning))
