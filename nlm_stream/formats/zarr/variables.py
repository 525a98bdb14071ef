"""Plain zarr arrays, and the conventions by which xarray stores its variables as such."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isfinite
from typing import Any

from nlm_stream.formats.metadata import cf, record
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.metadata.fiji import with_fiji_attributes
from nlm_stream.formats.raster import Pixels, Raster
from nlm_stream.storage.locations import split_at_file

ATTRIBUTES = "zarr attributes"
"""In `Raster.native`: the attributes that mean nothing to this package."""

_NAMES, _FILL = "_ARRAY_DIMENSIONS", "_FillValue"


def dimension_names(metadata: Mapping[str, Any], attributes: Mapping[str, Any]) -> Sequence[Any]:
    """One an axis, or none at all."""
    names = metadata.get("dimension_names") or attributes.get(_NAMES)
    return names if isinstance(names, list | tuple) and len(names) == len(metadata["shape"]) else ()


def plain_raster(pixels: Pixels, names: Sequence[Any], location: str) -> Raster:
    ndim = len(pixels.shape)
    axes = axis_letters(names) if names else "?" * ndim
    files = (split_at_file(location)[0],) if location else ()
    return Raster(pixels, axes, (None,) * ndim, (None,) * ndim, files=files)


def with_attributes(
    raster: Raster, attributes: Mapping[str, Any], fill_value: Any = None
) -> Raster:
    """Apply an array's own attributes. Give `fill_value` for zarr 2, where xarray puts the mark."""
    stated = {_FILL: fill_value} if fill_value is not None and _NAMES in attributes else {}
    decoded = cf.decode(raster, stated | dict(attributes))
    spent = (
        record.KEY,
        _NAMES,
        _FILL,
        *(cf.ENCODING if decoded.pixels is not raster.pixels else ()),
    )
    foreign = {name: value for name, value in attributes.items() if name not in spent}
    native = {ATTRIBUTES: foreign} if foreign else {}
    decoded = with_fiji_attributes(replace(decoded, native=native), attributes)
    return record.apply_record(decoded, attributes)


def fill_attribute(raster: Raster) -> dict[str, Any]:
    """What tells xarray which pixels of a zarr 3 array are missing."""
    if raster.nodata is None or not isfinite(raster.nodata):
        return {}
    if raster.pixels.dtype.kind == "f":
        return {_FILL: base64.b64encode(struct.pack("<d", raster.nodata)).decode()}
    return {_FILL: int(raster.nodata)} if raster.nodata == int(raster.nodata) else {}


def helpers_of(attributes: Mapping[str, Any]) -> list[str]:
    """The names of the arrays that hold a variable's coordinates, or a coordinate's bounds."""
    return " ".join(str(attributes.get(key, "")) for key in ("coordinates", "bounds")).split()
