"""Arrays that the caller holds: what they are, which files they read, and their masks."""

import math
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.source.arrays import Array, is_dask, is_instance, read_directly
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Raster, Stored
from nlm_stream.formats.registry import wrap_hdf5, wrap_zarr
from nlm_stream.formats.views import View
from nlm_stream.geometry.axes import UNKNOWN
from nlm_stream.geometry.regions import Region, Shape

_LARGEST_READ_WHOLE = 2**24
"""In bytes. A larger array of another library is read part by part."""
_ONE_READER = threading.RLock()


def array_raster(source: Any) -> Raster:
    if is_instance(source, "xarray", "Dataset") or is_instance(source, "zarr", "Group"):
        raise InputError(f'A {type(source).__name__} holds several arrays. Pick one: data["name"].')
    if is_instance(source, "zarr", "Array"):
        return wrap_zarr(source)
    if is_instance(source, "h5py", "Dataset"):
        return wrap_hdf5(source)
    files = tuple(_files(source))  # First, since xarray forgets a variable's file once it is read.
    pixels = _as_array(source)
    unknown = (None,) * len(pixels.shape)
    raster = Raster(pixels, UNKNOWN * len(unknown), unknown, unknown, files=files)
    if not _is_masked(pixels):
        return raster
    # Dask drops the masks when it joins chunks, so they travel as an array of their own.
    valid = ~_dask().ma.getmaskarray(pixels) if is_dask(pixels) else None
    return replace(raster, valid=valid, native={"mask of missing pixels": True})


def masked_like(image: Array, result: Any) -> Any:
    """`result` with the mask of `image`, if that is a masked array."""
    if not _is_masked(image):
        return result
    if is_dask(result):
        mask = _dask().ma.getmaskarray(image) if is_dask(image) else np.ma.getmaskarray(image)
        return _dask().ma.masked_array(result, _dask().asarray(mask).rechunk(result.chunks))
    fill_value = image.fill_value if result.dtype == image.dtype else None
    return np.ma.array(result, mask=image.mask.copy(), fill_value=fill_value)


def _is_masked(array: Array) -> bool:
    return is_instance(array._meta if is_dask(array) else array, "numpy.ma", "MaskedArray")


def _dask() -> Any:
    import dask.array  # It takes long to import, and most images do not need it.

    return dask.array


def _as_array(source: Any) -> Array:
    if is_dask(source):
        if any(math.isnan(length) for length in source.shape):
            raise InputError(
                "The dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first."
            )
        return source
    if isinstance(source, np.ndarray):
        return source if _is_masked(source) else np.asarray(source)
    if held := _held(source):
        return held
    try:
        array = np.asarray(source)
    except (TypeError, ValueError, NotImplementedError):
        array = None
    if array is None or array.dtype == object:
        raise InputError(
            f"Cannot use a {type(source).__name__} as an image. Give a numpy, dask, zarr or "
            "xarray array, an Image or a path."
        )
    return array


@dataclass(frozen=True)
class _Held(Stored):
    """The `Pixels` of any array that can be sliced, such as a netCDF variable."""

    array: Any
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    def __getitem__(self, region: Region) -> NDArray[Any]:
        with _ONE_READER:  # Its library may not be safe in threads.
            return np.asarray(self.array[region], self.dtype)


def _held(source: Any) -> _Held | None:
    try:
        shape = tuple(map(int, source.shape))
        corner = np.asarray(source[(slice(0, 1),) * len(shape)])
    except Exception:  # It is no such array, and numpy will say what is wrong with it.
        return None
    if corner.shape != (1,) * len(shape) or corner.dtype == object:
        return None
    if math.prod(shape) * corner.itemsize <= _LARGEST_READ_WHOLE:
        return None
    encoding = getattr(source, "encoding", {})  # xarray's
    stated = getattr(source, "chunks", None) or encoding.get("chunksizes") or encoding.get("chunks")
    known = isinstance(stated, tuple) and [type(side) for side in stated] == [int] * len(shape)
    chunks = tuple(map(min, stated, shape)) if stated and known else corner.shape
    return _Held(source, shape, corner.dtype.newbyteorder("="), chunks)


@dataclass(frozen=True)
class Opened(View):
    """The `Pixels` under an opened `Image`'s dask array, by which its raster can be found again."""

    raster: Raster


def opened_as(data: Any) -> Raster | None:
    """The raster, if `data` is the unchanged dask array of an opened `Image`."""
    pixels = read_directly(data)
    return pixels.raster if isinstance(pixels, Opened) else None


def _inputs_of(array: Any) -> Iterator[Any]:
    """All that was given to `from_array` for a dask array, or for those it is computed from."""
    if (expression := getattr(array, "_expr", None)) is not None:
        yield from (node.array for node in expression.walk() if type(node).__name__ == "FromArray")
        return
    for name, layer in getattr(array.__dask_graph__(), "layers", {}).items():
        if str(name).startswith("original-") and name in layer:
            yield layer[name]


def _files(source: Any) -> Iterator[str]:
    """The files behind an array, as far as they can be found, so that no output replaces them."""
    if is_dask(source):
        for each in _inputs_of(source):
            yield from _files(getattr(each, "array", each))
    elif isinstance(source, Opened):
        yield from source.raster.files
    elif is_instance(source, "zarr", "Array"):
        yield from wrap_zarr(source).files
    elif is_instance(source, "h5py", "Dataset"):
        yield os.path.abspath(source.file.filename)  # noqa: PTH100
    elif isinstance(source, np.memmap) and source.filename:
        yield os.fspath(source.filename)
    elif isinstance(source, np.ndarray) and source.base is not None:
        yield from _files(source.base)
    elif type(source).__module__.startswith("xarray."):
        # Xarray wraps what it has opened in several layers, and names no source for zarr.
        inner = (getattr(source, name, None) for name in ("_data", "array", "_array"))
        yield from _files(next((each for each in inner if each is not None), None))
