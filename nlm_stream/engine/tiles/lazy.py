"""The driver for dask arrays. A chunk's task reads what is in storage itself, halo and all.

What dask has to compute gets its halo in two more tasks a chunk. `map_overlap` takes dozens.
"""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, product
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from nlm_stream.engine.source.arrays import Array, as_dask, is_dask, is_stored
from nlm_stream.engine.source.cache import ChunkCache
from nlm_stream.engine.source.source import Source
from nlm_stream.engine.tiles.denoiser import Denoiser, block_pixels
from nlm_stream.geometry.regions import Shape
from nlm_stream.methods.model.model import Model, halo_of

Chunks = tuple[tuple[int, ...], ...]

# Dask runs neighbouring chunks only roughly in order, so the cache is larger than a file job's.
_BUNDLES_KEPT = 256
_LARGEST_CACHE = 2**28


def denoise_lazily(source: Source, model: Model, dtype: np.dtype[Any], like: Array) -> da.Array:
    """The result, with the chunks of `like` if that is a dask array."""
    layout, token = source.layout, uuid.uuid4().hex
    halo = halo_of(model, layout)
    wanted = as_dask(like, layout.space).chunks
    tiles = tuple(map(_workable, wanted, halo, layout.roles))
    # A numpy array goes with the denoiser, unless the image is a dask array anyway.
    direct = is_stored(source.arrays["image"])
    computed = {
        name: array
        for name, array in source.arrays.items()
        if is_dask(array) or not (direct or is_stored(array))
    }
    others = {name: array for name, array in source.arrays.items() if name not in computed}
    denoiser = Denoiser(replace(source, arrays=others), model, dtype, block_pixels(layout, halo))
    # An axis in one chunk needs no neighbours, and may be shorter than the halo.
    depth = tuple(side * (len(sizes) > 1) for side, sizes in zip(halo, tiles, strict=True))
    pieces = [_with_halos(_like_image(array, tiles), depth) for array in computed.values()]
    edges = tuple(tuple(accumulate(sizes, initial=0)) for sizes in tiles)
    result = da.map_blocks(
        _DenoiseChunk(tuple(computed), edges, token),
        _once_a_computation(denoiser, token),
        *(pieces or [da.empty(layout.shape, chunks=tiles, dtype=np.uint8)]),
        chunks=tiles,
        meta=np.empty((0,) * len(tiles), dtype),
        name=f"denoise-{token}",
    )
    return result.rechunk(wanted, method="tasks")


def _workable(sizes: Shape, halo: int, role: str) -> Shape:
    """Chunks joined into tiles that are at least as thick as the halo.

    A halo comes from the next chunk alone. Where all chunks are thin, more are joined, so
    that the halo is not most of the work.
    """
    least = 4 * halo if max(sizes) < 2 * halo else max(halo, 1)
    tiles = [0]
    for size in sizes:
        if tiles[-1] >= least and role != "s":
            tiles.append(0)
        tiles[-1] += size
    if len(tiles) > 1 and tiles[-1] < max(halo, 1):
        tiles[-2:] = [tiles[-2] + tiles[-1]]
    return tuple(tiles)


def _like_image(array: Array, tiles: Chunks) -> da.Array:
    own = tuple(sizes if n > 1 else (1,) for sizes, n in zip(tiles, array.shape, strict=True))
    chunked = as_dask(array, (), own)
    if own == tiles:
        return chunked
    # `dask.array.broadcast_to` is missing when query planning is on.
    shapes = da.empty(tuple(map(sum, tiles)), chunks=tiles, dtype=np.uint8)
    return da.map_blocks(_broadcast, shapes, chunked, meta=_meta(array))


def _meta(array: Array) -> NDArray[Any]:
    return np.empty((0,) * len(array.shape), array.dtype)


def _with_halos(array: Array, depth: Shape) -> da.Array:
    """Chunks that overlap. Neighbours take only a chunk's faces, so none of them keeps it alive."""
    if not any(depth):
        return array
    chunks = tuple(
        tuple(n + side * ((at > 0) + (at < len(sizes) - 1)) for at, n in enumerate(sizes))
        for sizes, side in zip(array.chunks, depth, strict=True)
    )
    token = uuid.uuid4().hex
    tasks: dict[Any, Any] = {}
    # It only lends its keys and chunks, and its function is never called.
    outline = array.map_blocks(
        _faces, depth, chunks=chunks, meta=_meta(array), name=f"halo-{token}"
    )
    keys = (flatten(each.__dask_keys__()) for each in (array, outline))
    for chunk, key in zip(*keys, strict=True):
        sides = zip(chunk[1:], array.numblocks, depth, strict=True)
        near = [range(max(at - (d > 0), 0), min(at + (d > 0) + 1, n)) for at, n, d in sides]
        faces = (f"faces-{token}", *chunk[1:])
        others = [(faces[0], *index) for index in product(*near) if index != chunk[1:]]
        tasks[faces] = Task(faces, _faces, TaskRef(chunk), depth)
        tasks[key] = Task(key, _Join(chunk[1:], near, depth), *map(TaskRef, [chunk, *others]))
    # With query planning on, this is the only way to make an array from a graph.
    rebuild, arguments = outline.__dask_postpersist__()
    graph = array.__dask_graph__()
    if isinstance(graph, HighLevelGraph):
        return rebuild(HighLevelGraph.from_collections(outline.name, tasks, [array]), *arguments)
    return rebuild({**graph, **tasks}, *arguments)


def _faces(chunk: NDArray[Any], depth: Shape) -> list[list[NDArray[Any]]]:
    """Copies of a chunk's first and last pixels along each axis."""
    ends = ((axis, range(side), range(-side, 0)) for axis, side in enumerate(depth))
    return [[np.take(chunk, end, axis) for end in pair] for axis, *pair in ends]


@dataclass(frozen=True)
class _Join:
    index: Shape
    near: Sequence[range]
    depth: Shape

    def __call__(self, chunk: NDArray[Any], *faces: Any) -> NDArray[Any]:
        parts, others = np.empty([len(each) for each in self.near], object), iter(faces)
        for place, index in zip(np.ndindex(parts.shape), product(*self.near), strict=True):
            steps = np.subtract(index, self.index).tolist()
            crop = [
                slice(side) if step > 0 else slice(-side if step else None, None)
                for step, side in zip(steps, self.depth, strict=True)
            ]
            axis = next((axis for axis, step in enumerate(steps) if step), None)
            part = chunk if axis is None else next(others)[axis][steps[axis] < 0]
            parts[place] = np.asarray(part)[tuple(crop)]
        return np.block(parts.tolist())


def _broadcast(like: NDArray[Any], piece: NDArray[Any]) -> NDArray[Any]:
    return np.broadcast_to(piece, like.shape)


def _once_a_computation(denoiser: Denoiser, token: str) -> da.Array:
    """An array of one element: the denoiser, with caches that last only while dask computes.

    So they hold no memory afterwards, and never serve pixels that have been rewritten since.
    """
    ndim = len(denoiser.source.layout.shape)
    # Dask would fuse the making of a whole chunk into every task that uses it, but not a slice.
    pair = da.empty((2,) * ndim, chunks=-1, dtype=np.uint8)
    made = pair.map_blocks(_Opener(denoiser, token), meta=np.empty((0,) * ndim, object))
    return made[(slice(0, 1),) * ndim]


@dataclass(frozen=True)
class _Opener:
    denoiser: Denoiser
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, like: NDArray[Any]) -> NDArray[Any]:
        source, caches = self.denoiser.source, {}
        for name, cache in source.caches.items():
            bundle = math.prod(cache.bundle) * source.arrays[name].dtype.itemsize
            budget = max(cache.budget, min(_BUNDLES_KEPT * bundle, _LARGEST_CACHE))
            caches[name] = ChunkCache(cache.bundle, budget)
        return np.full(like.shape, replace(self.denoiser, source=replace(source, caches=caches)))


@dataclass(frozen=True)
class _DenoiseChunk:
    names: Sequence[str]
    edges: Chunks
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(
        self, opened: NDArray[Any], *pieces: NDArray[Any], block_id: Sequence[int] = ()
    ) -> NDArray[Any]:
        denoiser: Denoiser = opened.item()
        places = zip(self.edges, block_id, strict=True)
        tile = tuple(slice(edges[at], edges[at + 1]) for edges, at in places)
        computed = dict(zip(self.names, pieces, strict=False))
        return denoiser(tile, {**denoiser.source.sent(denoiser.reach(tile)), **computed})
