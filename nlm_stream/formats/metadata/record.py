"""The record in which an output says what its pixels mean, and what made them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from typing import Annotated, Any

import msgspec

from nlm_stream.formats.metadata.units import normalise_unit
from nlm_stream.formats.raster import Raster

KEY = "nlm_stream"
KEPT = ("voxel size", "units", "time step", "channel names", "nodata value", "alpha", "origin")
"""What a record with axes holds, in the words of `losses`."""
_VERSIONS = (1, 2)
"""Version 2 adds the origin. A record without one is version 1, which older releases read too."""


class _Record(msgspec.Struct, kw_only=True):
    format_version: int
    provenance: dict[str, Any]
    nodata: str | int | float | None = None
    """Text for NaN and the infinities, which JSON lacks."""
    axes: Annotated[str, msgspec.Meta(pattern=r"\A[tczyxs]*\Z")] = ""
    scale: tuple[Annotated[float, msgspec.Meta(gt=0, le=1e300)] | None, ...] = ()
    units: tuple[str | None, ...] = ()
    channel_names: tuple[str, ...] = ()
    alpha: tuple[Annotated[int, msgspec.Meta(ge=0)], ...] = ()
    origin: tuple[Annotated[float, msgspec.Meta(ge=-1e300, le=1e300)], ...] = ()


def write_record(raster: Raster, provenance: Mapping[str, Any], with_axes: bool) -> dict[str, Any]:
    """The attributes. The OME formats have their own place for axes, so they go without."""
    record: dict[str, Any] = {"format_version": 1, "provenance": dict(provenance)}
    if raster.nodata is not None:
        nodata = raster.nodata if isinstance(raster.nodata, int) else float(raster.nodata)
        record["nodata"] = nodata if isfinite(nodata) else str(nodata)
    if with_axes:
        record |= {
            "axes": raster.axes,
            "scale": [None if step is None else float(step) for step in raster.scale],
            "units": list(raster.units),
            "channel_names": list(raster.channel_names),
            "alpha": list(raster.alpha),
        }
        if any(raster.origin):
            record |= {"format_version": 2, "origin": list(map(float, raster.origin))}
    return {KEY: record}


def attributes_in(text: object) -> dict[str, Any]:
    """For `apply_record`, from a format that stores the record as JSON text, or has none."""
    if not isinstance(text, str | bytes):
        return {}
    try:
        return {KEY: json.loads(text)}
    except (ValueError, RecursionError):
        return {KEY: None}


def apply_record(raster: Raster, attributes: Mapping[str, Any]) -> Raster:
    """The raster with what the record says, if there is one that fits it."""
    if KEY not in attributes:
        return raster
    try:
        return _applied(raster, msgspec.convert(attributes[KEY], _Record))
    except (ValueError, msgspec.ValidationError) as error:
        warning = f"The metadata under {KEY!r} was ignored: {error}."
        return replace(raster, warnings=(*raster.warnings, warning))


def _applied(raster: Raster, record: _Record) -> Raster:
    if record.format_version not in _VERSIONS:
        raise ValueError(f"it has version {record.format_version}, so upgrade nlm-stream")
    nodata = float(record.nodata) if isinstance(record.nodata, str) else record.nodata
    raster = replace(raster, nodata=nodata, provenance=record.provenance or raster.provenance)
    if not record.axes:
        return raster
    shape = raster.pixels.shape
    samples = dict(zip(record.axes, shape, strict=False)).get("s", 0)
    lengths = {len(record.axes), len(record.scale), len(record.units), len(record.origin or shape)}
    if lengths != {len(shape)} or any(index >= samples for index in record.alpha):
        raise ValueError(f"it does not describe an array of shape {shape}")
    return replace(
        raster,
        axes=record.axes,
        scale=record.scale,
        units=tuple(map(normalise_unit, record.units)),
        channel_names=record.channel_names,
        alpha=record.alpha,
        origin=record.origin or raster.origin,
    )
