"""The driver for dask arrays: one `map_overlap`."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize
from numpy.typing import NDArray

from nlm_stream.engine.source.arrays import Array, as_dask
from nlm_stream.engine.source.source import Source
from nlm_stream.engine.tiles.denoiser import Denoiser, block_pixels
from nlm_stream.methods.model.model import (
    Model,
    halo_of,
)

Chunks = tuple[tuple[int, ...], ...]


def denoise_lazily(source: Source, model: Model, dtype: np.dtype[Any]) -> da.Array:
    layout = source.layout
    image = as_dask(source.arrays["image"], layout.space)
    bare = replace(source, arrays={}, caches={})
    denoiser = Denoiser(bare, model, dtype, block_pixels(layout, halo_of(model, layout)))
    axes = zip(image.chunks, denoiser.halo, layout.roles, strict=True)
    chunks = tuple(_workable(sizes, halo, role) for sizes, halo, role in axes)
    # An axis in one chunk needs no neighbours, and may be shorter than the halo.
    depth = tuple(
        h if len(sizes) > 1 else 0 for h, sizes in zip(denoiser.halo, chunks, strict=True)
    )
    edges = tuple(tuple(accumulate(sizes, initial=0)) for sizes in chunks)
    arrays = {**source.arrays, "image": image}
    result = da.map_overlap(
        _DenoiseChunk(denoiser, tuple(arrays), edges),
        *(_like_image(array, chunks) for array in arrays.values()),
        depth=[depth] * len(arrays),
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=chunks,
        meta=np.empty((0,) * image.ndim, dtype),
        name=f"denoise-{uuid.uuid4().hex}",
    )
    return result.rechunk(image.chunks)


def _workable(sizes: tuple[int, ...], halo: int, role: str) -> tuple[int, ...]:
    """Chunks no thinner than the halo, which dask takes from the next chunk alone."""
    if role == "s" or sum(sizes) <= halo:
        return (sum(sizes),)
    sizes = tuple(filter(None, sizes))
    if max(sizes) < halo:
        # They are joined anyway, so make them thick enough that the halo is not most of the work.
        return ensure_minimum_chunksize(min(4 * halo, sum(sizes)), sizes)
    return ensure_minimum_chunksize(halo, sizes)


def _like_image(array: Array, chunks: Chunks) -> da.Array:
    own = tuple(sizes if n > 1 else (1,) for sizes, n in zip(chunks, array.shape, strict=True))
    return da.broadcast_to(as_dask(array, (), own), tuple(map(sum, chunks)), chunks)


@dataclass(frozen=True)
class _DenoiseChunk:
    denoiser: Denoiser
    names: Sequence[str]
    edges: Chunks

    def __call__(self, *pieces: NDArray[Any], block_id: Sequence[int] = ()) -> NDArray[Any]:
        places = zip(self.edges, block_id, strict=True)
        tile = tuple(slice(edges[at], edges[at + 1]) for edges, at in places)
        return self.denoiser(tile, dict(zip(self.names, pieces, strict=True)))
