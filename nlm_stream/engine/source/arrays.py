"""The three kinds of array that a run reads: numpy, dask, and pixels in storage."""

import math
import sys
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.views import Reshaped, Transposed, View, chunk_bytes
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, whole
from nlm_stream.noise.flat_field import mean_frame

Array: TypeAlias = Any
"""A numpy array, a dask array, or `Pixels`."""

_DASK_CHUNK_VALUES = 2**22
_MEAN_CHUNK_VALUES = 2**18
_MEAN_READ_VALUES = 2**22


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a library that may not be loaded, without loading it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_dask(array: object) -> bool:
    return is_instance(array, "dask.array", "Array")


def is_stored(array: Array) -> bool:
    return not isinstance(array, np.ndarray) and not is_dask(array)


def chunks_of(array: Array) -> Shape:
    """The box that must be decoded or computed whole to reach one pixel."""
    if isinstance(array, np.ndarray):
        return (1,) * array.ndim
    largest = tuple(map(max, array.chunks)) if is_dask(array) else array.chunks
    return regions.clip(largest, array.shape)


def decoded_bytes(array: Array) -> int:
    """What must be decoded or computed to reach one pixel."""
    if is_stored(array):
        return chunk_bytes(array)
    return math.prod(chunks_of(array)) * array.dtype.itemsize


def is_remote(array: Array) -> bool:
    """Whether each read waits for a server."""
    return is_stored(array) and array.remote


def read_directly(array: Array) -> Array:
    """The `Pixels` under a dask array that only reads them. Any other array comes back as it is."""
    read = _read_by(array) if is_dask(array) else None
    if isinstance(read, _Indexable) and is_stored(read.array):
        return read.array
    if is_instance(read, "zarr", "Array"):
        from nlm_stream.formats.zarr.pixels import held_pixels

        return held_pixels(read)
    return array


def _read_by(array: Any) -> Any:
    """What `from_array` was given, if it made this array with dask's own way of reading."""
    from dask.array.core import getter, getter_nofancy

    if (expression := getattr(array, "_expr", None)) is not None:
        plain = type(expression).__name__ == "FromArray" and not expression.operand("getitem")
        return expression.array if plain else None
    layers = array.__dask_graph__().layers
    layer = layers.get(array.name)
    if getattr(getattr(layer, "task", None), "func", None) not in (getter, getter_nofancy):
        return None
    original = f"original-{array.name}"
    return layers[original][original] if original in layers else layer.indices[0][0]


def as_dask(array: Array, space: Sequence[int], chunks: Any = None) -> Any:
    """A dask array. By default its chunks are whole stored ones, joined first along `space`."""
    import dask.array as da

    if is_dask(array):
        return array if chunks is None else array.rechunk(chunks)
    if chunks is None:
        unit = chunks_of(array)
        filled = tuple(n if axis in space else unit[axis] for axis, n in enumerate(array.shape))
        chunks = regions.grow(unit, filled, _DASK_CHUNK_VALUES, space)
        chunks = regions.grow(chunks, array.shape, _DASK_CHUNK_VALUES // 16, space)
    meta = np.empty((0,) * len(array.shape), array.dtype)
    source = _Indexable(array)
    return da.from_array(source, chunks, name=f"read-{uuid.uuid4().hex}", fancy=False, meta=meta)


@dataclass(frozen=True)
class _Indexable:
    """What `dask.array.from_array` reads from.

    Dask may index it with integers and steps, which `Pixels` do not take. It also has no `copy`,
    which dask would call on a numpy array.
    """

    array: Array

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        picks = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if not all(spans):
            return np.broadcast_to(np.empty((), self.dtype), self.shape)[index].copy()
        box = tuple(slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in spans)
        within = (0 if isinstance(pick, int) else slice(None, None, pick.step) for pick in picks)
        return self.array[box][tuple(within)]


def reshape(array: Array, shape: Shape) -> Array:
    """`array` with axes of length 1 added or removed."""
    if array.shape == shape:
        return array
    if is_stored(array):
        return Reshaped(array, shape)
    # By indexing, because dask arrays have no `reshape` when query planning is on.
    squeezed = array[(*(slice(None) if length > 1 else 0 for length in array.shape), ...)]
    return squeezed[tuple(slice(None) if length > 1 else None for length in shape)]


def transpose(array: Array, order: Shape) -> Array:
    return Transposed(array, order) if is_stored(array) else array.transpose(order)


def average(stack: Array, axes: tuple[int, ...]) -> Array:
    """The mean along `axes`, which keep a length of 1. It is lazy if `stack` is."""
    if all(stack.shape[axis] == 1 for axis in axes):
        return stack
    if is_stored(stack):
        return _Averaged(stack, axes)
    if is_dask(stack):
        joined = stack.rechunk(dict.fromkeys(axes, -1))
        chunks = tuple((1,) if axis in axes else each for axis, each in enumerate(joined.chunks))
        meta = np.empty((0,) * stack.ndim)
        return joined.map_blocks(average, axes, chunks=chunks, meta=meta)
    return mean_frame(_frames(stack, axes))


def _frames(stack: NDArray[Any], axes: tuple[int, ...]) -> Iterator[NDArray[Any]]:
    frame = tuple(1 if axis in axes else length for axis, length in enumerate(stack.shape))
    return (stack[region] for region in regions.cut(whole(stack.shape), frame))


@dataclass(frozen=True)
class _Averaged(View):
    """The mean of stored frames. It always claims chunks, so that the means are cached."""

    axes: tuple[int, ...]

    @property
    def shape(self) -> Shape:
        return tuple(1 if axis in self.axes else n for axis, n in enumerate(self.pixels.shape))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    @property
    def chunks(self) -> Shape:
        return regions.grow(self.pixels.chunks, self.shape, _MEAN_CHUNK_VALUES, ())

    def __getitem__(self, region: Region) -> NDArray[Any]:
        lengths = enumerate(zip(region, self.pixels.shape, strict=True))
        column = tuple(slice(0, n) if axis in self.axes else part for axis, (part, n) in lengths)
        batch = list(extent(region))
        batch[self.axes[-1]] = max(_MEAN_READ_VALUES // math.prod(batch), 1)
        batches = (self.pixels[part] for part in regions.cut(column, tuple(batch)))
        return mean_frame(frame for each in batches for frame in _frames(each, self.axes))
