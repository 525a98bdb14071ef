"""Checking what the caller gave, and making a `Source` of it."""

import math
import os
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from nlm_stream.engine.source.arrays import (
    Array,
    average,
    chunks_of,
    is_dask,
    is_instance,
    is_stored,
    reshape,
    transpose,
)
from nlm_stream.engine.source.cache import LARGEST_BUDGET, ChunkCache, bundle_of, usual_budget
from nlm_stream.engine.source.source import Source
from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.metadata.units import convert, normalise_unit
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.registry import open_raster, wrap_zarr
from nlm_stream.formats.storage.locations import locate
from nlm_stream.geometry.axes import UNKNOWN, Layout, check_axes, complete_axes
from nlm_stream.geometry.regions import Shape
from nlm_stream.terminal import format_bytes, format_shape

MAX_CHUNK_BYTES = 16 * 10**9


def check_dtype(dtype: Any, default: np.dtype[Any]) -> np.dtype[Any]:
    """The type of the result."""
    try:
        chosen = default if dtype is None else np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        chosen = None
    if chosen is None or chosen.kind not in "iuf":
        raise InputError(
            f"dtype must be an integer or floating-point type, such as uint16 or float32, "
            f"not {dtype!r}."
        )
    return chosen.newbyteorder("=")


def as_raster(source: Any, series: int | str | None = None, role: str = "") -> Raster:
    """A path or an array as a `Raster`, whose pixels may here be a numpy or a dask array.

    With the `role` "flat" or "dark", a file that holds such frames gives those.
    """
    if isinstance(source, str | os.PathLike):
        raster = open_raster(source, series, role)
        # A folder that was named counts as the input, whatever else it holds.
        return replace(raster, files=(*raster.files, locate(source)))
    if series is not None:
        raise InputError("series picks an image in a file, and this source is not a path. Drop it.")
    if isinstance(source, Raster):
        return source
    if is_instance(source, "zarr", "Array"):
        return wrap_zarr(source)
    names = None
    if is_instance(source, "xarray", "DataArray"):
        names, source = source.dims, source.data
    mapped = source.filename if isinstance(source, np.memmap) else None
    pixels = _as_array(source)
    unknown = (None,) * len(pixels.shape)
    files = (os.fspath(mapped),) if mapped else ()
    return Raster(pixels, axis_letters(names or unknown), unknown, unknown, files=files)


def _as_array(source: Any) -> Array:
    if is_instance(source, "xarray", "Dataset") or is_instance(source, "zarr", "Group"):
        raise InputError(f'A {type(source).__name__} holds several arrays. Pick one: data["name"].')
    if is_dask(source):
        if any(math.isnan(length) for length in source.shape):
            raise InputError(
                "The dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first."
            )
        return source
    try:
        array = source if is_instance(source, "numpy.ma", "MaskedArray") else np.asarray(source)
    except (TypeError, ValueError, NotImplementedError):
        array = None
    if array is None or (array.dtype == object and not isinstance(source, np.ndarray)):
        raise InputError(
            f"Cannot use a {type(source).__name__} as an image. Give a numpy, dask, zarr or "
            "xarray array, an Image or a path."
        )
    return array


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


def in_order_of(axes: str, extra: Raster) -> Raster:
    """A mask, flat or dark with its axes in the order of the image's, where both name them."""
    shared = [letter for letter in extra.axes if letter in axes and letter in "czyxs"]
    if shared == sorted(shared, key=axes.index):
        return extra
    named = complete_axes(extra.axes, extra.pixels.shape)
    order = tuple(sorted(range(len(named)), key=lambda axis: axes.find(named[axis])))
    moved = "".join(named[axis] for axis in order)
    return replace(extra, pixels=transpose(extra.pixels, order), axes=moved)


def make_source(
    raster: Raster,
    extras: dict[str, Raster],
    *,
    slicewise: bool,
    nodata: object,
    axes_of_model: str = "",
) -> Source:
    """`extras` holds those of "mask", "flat" and "dark" that were given."""
    image = raster.pixels
    _check_pixels("image", image, "iuf")
    axes = complete_axes(raster.axes, image.shape, axes_of_model)
    layout = Layout(image.shape, axes, slicewise)
    if "dark" in extras and "flat" not in extras:
        raise InputError("dark is used only together with flat. Give flat too, or drop dark.")
    arrays = {"image": image}
    for name, extra in extras.items():
        _check_pixels(name, extra.pixels, "biuf" if name == "mask" else "iuf")
        arrays[name] = (_align_mask if name == "mask" else _align_frame)(name, extra, layout)
    dtype = np.dtype(np.float32) if "flat" in extras else image.dtype.newbyteorder("=")
    nodata = raster.nodata if nodata is None else nodata
    chunked = {k: v for k, v in arrays.items() if is_stored(v) and math.prod(v.chunks) > 1}
    caches = {name: _cache_for(name, pixels, layout) for name, pixels in chunked.items()}
    spacing = _spacing(raster, layout)
    return Source(layout, arrays, dtype, spacing, _check_nodata(nodata), raster.alpha, caches)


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
    chunk = math.prod(chunks_of(array)) * array.dtype.itemsize
    if chunk > MAX_CHUNK_BYTES:
        raise InputError(
            f"The {name} has chunks of {format_shape(chunks_of(array))}, or {format_bytes(chunk)}, "
            f"that can only be read whole, and the limit is {format_bytes(MAX_CHUNK_BYTES)}. "
            "Store it in smaller chunks."
        )


def _check_nodata(nodata: Any) -> float | None:
    if nodata is None:
        return None
    if isinstance(nodata, bool) or not isinstance(nodata, Real):
        raise InputError(f"nodata must be one number, not {nodata!r}.")
    return int(nodata) if isinstance(nodata, Integral) else float(nodata)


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


def _on_axes(shape: Shape, layout: Layout, letters: str) -> Shape | None:
    """`shape` spread over the image's axes with these letters, if their lengths match."""
    pairs = zip(layout.shape, layout.axes, strict=True)
    spread = tuple(length if letter in letters else 1 for length, letter in pairs)
    return spread if [n for n in spread if n > 1] == [n for n in shape if n > 1] else None


def _broadcasts(shape: Shape, to: Shape) -> bool:
    return len(shape) == len(to) and all(n in (1, m) for n, m in zip(shape, to, strict=True))


def _align_mask(name: str, mask: Raster, layout: Layout) -> Array:
    shape = mask.pixels.shape
    if _broadcasts(shape, layout.shape):
        return mask.pixels
    named = [] if UNKNOWN in mask.axes else [mask.axes]
    for letters in (*named, "zyx", "yx", "tzyx", "tczyx", "tczyxs"):
        if spread := _on_axes(shape, layout, letters):
            return reshape(mask.pixels, spread)
    padded = (1,) * (len(layout.shape) - len(shape)) + shape
    if _broadcasts(padded, layout.shape):
        return reshape(mask.pixels, padded)
    raise InputError(
        f"The {name} has the shape {shape}, and the image {layout.shape} with axes {layout.axes}. "
        "Give it the image's shape, its spatial shape, or one that broadcasts to it."
    )


def _align_frame(name: str, raster: Raster, layout: Layout) -> Array:
    """One frame of the detector, averaged if there is a stack of them."""
    stack, shape = raster.pixels, raster.pixels.shape
    if math.prod(shape) == 1:
        return reshape(stack, (1,) * len(layout.shape))
    if len(shape) == len(layout.shape):
        # Frames are stacked where the image's are. Projections may have any axis first.
        along = tuple(axis for axis, letter in enumerate(layout.axes) if letter in "tz")
        for axes in along, (0,):
            frame = tuple(1 if axis in axes else n for axis, n in enumerate(shape))
            spatial = [axis for axis in layout.space if axis not in axes]
            if _broadcasts(frame, layout.shape) and all(frame[axis] > 1 for axis in spatial):
                return average(stack, axes)
    for leading in range(len(shape)):
        frame = shape[leading:]
        spread = next(filter(None, (_on_axes(frame, layout, k) for k in ("cyxs", "yxs", "yx"))), ())
        if not spread and frame == layout.shape[1:] and len(frame) > 1:
            spread = (1, *frame)
        if spread:
            return reshape(average(stack, tuple(range(leading))), spread)
    raise InputError(
        f"The {name} has the shape {shape}, which is neither one frame of the image, "
        f"{layout.shape} with axes {layout.axes}, nor a stack of such frames."
    )
