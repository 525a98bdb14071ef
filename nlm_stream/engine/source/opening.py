"""Checking an image against the options that describe it, and making a `Source` of it."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from nlm_stream.checks import VoxelSize, check_nodata
from nlm_stream.engine.source.alignment import align_frame, align_mask
from nlm_stream.engine.source.arrays import (
    Array,
    chunks_of,
    decoded_bytes,
    is_stored,
    read_directly,
)
from nlm_stream.engine.source.cache import LARGEST_BUDGET, ChunkCache, bundle_of, usual_budget
from nlm_stream.engine.source.source import Source
from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.units import convert, is_length, normalise_unit
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.axes import Layout, check_axes, complete_axes
from nlm_stream.terminal import format_bytes, format_shape

MAX_CHUNK_BYTES = 16 * 10**9


def with_axes(raster: Raster, axes: object) -> Raster:
    """`raster` with the `axes` option in place of what its metadata says."""
    if axes is None:
        return raster
    named = check_axes(axes, raster.pixels.shape)
    same_samples = named.find("s") == raster.axes.find("s")
    same_channels = all(named.find(each) == raster.axes.find(each) for each in "cs")
    return replace(
        raster,
        axes=named,
        alpha=raster.alpha if same_samples else (),
        channel_names=raster.channel_names if same_channels else (),
    )


def with_scale(raster: Raster, scale: Any, units: Any) -> Raster:
    """`raster` with the voxel size of an `Image` that the caller has made."""
    for name, values, kind in ("scale", scale, Real), ("units", units, str):
        parallel = isinstance(values, tuple | list) and len(values) == len(raster.axes)
        if not parallel or not all(each is None or isinstance(each, kind) for each in values):
            raise InputError(f"An Image's {name} needs a value or None for each axis: {values!r}.")
    sizes = tuple(None if size is None else float(size) for size in scale)
    return replace(raster, scale=sizes, units=tuple(map(normalise_unit, units)))


def with_voxel_size(raster: Raster, layout: Layout, size: VoxelSize | None) -> Raster:
    """`raster` with the option `voxel_size` in place of what its metadata says."""
    if size is None:
        return raster
    axes, given = layout.spatial_axes(len(size.sides)), normalise_unit(size.unit)
    if axes is None:
        raise InputError(
            f"voxel_size has {len(size.sides)} number(s), but the axes are {layout.axes!r}. "
            "Give one for each of z, y and x that the image has, in the image's order."
        )
    if size.unit and not is_length(given):
        raise InputError(
            f"voxel_size ends in {size.unit!r}, which is no unit of length. Use one such as nm, "
            "um or mm, or none."
        )
    # One unit serves all the numbers. Files most often state that of x.
    stated = (raster.units[axis] for axis in reversed(layout.space))
    unit = given or next(filter(is_length, stated), None)
    scale, units = list(raster.scale), list(raster.units)
    origin = list(raster.origin or (0.0,) * len(scale))
    for axis, side in zip(axes, size.sides, strict=True):
        # Without a scale, an origin counts pixels.
        moved = convert(origin[axis], units[axis], unit) if scale[axis] else origin[axis] * side
        origin[axis] = origin[axis] if moved is None else moved
        scale[axis], units[axis] = side, unit
    placed = tuple(origin) if raster.origin else ()
    return replace(raster, scale=tuple(scale), units=tuple(units), origin=placed)


def layout_of(raster: Raster, slicewise: bool, axes_of_model: str = "") -> Layout:
    _check_pixels("image", raster.pixels, "iuf")
    shape = raster.pixels.shape
    return Layout(shape, complete_axes(raster.axes, shape, axes_of_model), slicewise)


def as_repeat_of(raster: Raster, repeat: Raster) -> Raster:
    """`raster` with the pixels of its second exposure."""
    _check_pixels("repeat", repeat.pixels, "iuf")
    if repeat.pixels.shape != raster.pixels.shape:
        raise InputError(
            f"The repeat has the shape {format_shape(repeat.pixels.shape)}, but the image has "
            f"{format_shape(raster.pixels.shape)}. Give a second exposure of the same shape."
        )
    return replace(raster, pixels=repeat.pixels, valid=repeat.valid, nodata=repeat.nodata)


def make_source(
    raster: Raster, layout: Layout, extras: dict[str, Raster], nodata: float | None
) -> Source:
    """`extras` holds those of "mask", "flat" and "dark" that were given."""
    arrays: dict[str, Array] = {"image": read_directly(raster.pixels)}
    for name, extra in extras.items():
        _check_pixels(name, extra.pixels, "biuf" if name == "mask" else "iuf")
        align = align_mask if name == "mask" else align_frame
        arrays[name] = align(name, replace(extra, pixels=read_directly(extra.pixels)), layout)
    if raster.valid is not None:
        arrays["valid"] = raster.valid
    if raster.copied:
        frames = np.isin(np.arange(layout.shape[0]), raster.copied)
        arrays["copied"] = frames.reshape(-1, *[1] * (len(layout.shape) - 1))
    corrected = "flat" in extras or "dark" in extras
    dtype = np.dtype(np.float32) if corrected else raster.pixels.dtype.newbyteorder("=")
    if nodata is None and raster.nodata is not None:
        nodata = check_nodata("nodata", raster.nodata)
    chunked = {k: v for k, v in arrays.items() if is_stored(v) and math.prod(v.chunks) > 1}
    caches = {name: _cache_for(name, pixels, layout) for name, pixels in chunked.items()}
    spacing = _spacing(raster, layout)
    return Source(layout, arrays, dtype, spacing, nodata, raster.alpha, caches)


def _cache_for(name: str, pixels: Array, layout: Layout) -> ChunkCache:
    budget = usual_budget(pixels, layout.space)
    if name != "image" and pixels.shape != layout.shape:
        # Every frame needs it again, and an average is costly to repeat.
        budget = max(budget, min(math.prod(pixels.shape) * pixels.dtype.itemsize, LARGEST_BUDGET))
    return ChunkCache(bundle_of(pixels, layout.space), budget)


def _check_pixels(name: str, array: Array, kinds: str) -> None:
    if array.dtype.kind not in kinds:
        kind, cure = {
            "b": ("boolean", "Denoise the grey image that it was made from."),
            "c": ("complex", "Give the magnitude, or the real and imaginary parts as channels."),
            "S": ("text", "Convert it to numbers."),
            "U": ("text", "Convert it to numbers."),
        }.get(array.dtype.kind, ("not made of numbers", "Convert it to integers or floats."))
        raise InputError(f"The {name} is {kind} (dtype {array.dtype}). {cure}")
    if 0 in array.shape:
        raise InputError(f"The {name} is empty: its shape is {array.shape}. Give one with pixels.")
    if (chunk := decoded_bytes(array)) > MAX_CHUNK_BYTES:
        raise InputError(
            f"The {name} has chunks of {format_shape(chunks_of(array))}, or {format_bytes(chunk)}, "
            f"that can only be read whole, and the limit is {format_bytes(MAX_CHUNK_BYTES)}. "
            "Store it in smaller chunks."
        )


def _spacing(raster: Raster, layout: Layout) -> tuple[float, ...] | None:
    """The voxel size in one unit, if it is known along every axis that is searched."""
    unit = raster.units[layout.space[-1]]
    sizes = {}
    for axis in layout.space:
        size = convert(raster.scale[axis], raster.units[axis], unit)
        if not size or not math.isfinite(size):
            return None
        sizes[axis] = abs(size)
    return tuple(sizes.get(axis, 1.0) for axis in layout.positions("zyx"))
