"""A dataset's index of chunks. Most have no checksum, and HDF5 fills in a chunk that it misses."""

from array import array
from itertools import product
from math import prod
from typing import Any

import numpy as np

from nlm_stream.formats.hdf5.files import filters_of, h5py
from nlm_stream.geometry import regions

_NOT_PACKING = {h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def unwritten_chunks(dataset: Any) -> int:
    """How many the index does not list. Raises `ValueError` if it contradicts itself."""
    filters, whole = filters_of(dataset), prod(dataset.chunks) * dataset.id.get_type().get_size()
    places, damaged = array("Q"), f"the index of the chunks of {dataset.name} is damaged"

    def is_unsound(chunk: Any) -> bool | None:
        """Any answer but None ends the walk."""
        places.extend((chunk.byte_offset or 0, chunk.size))
        applied = {each for bit, each in enumerate(filters) if not chunk.filter_mask >> bit & 1}
        return chunk.size < (whole if applied <= _NOT_PACKING else 1) or None

    if dataset.id.chunk_iter(is_unsound):
        raise ValueError(damaged)
    spans = np.reshape(places, (-1, 2))
    starts, sizes = spans[spans[:, 0].argsort()].T
    unwritten = max(regions.count(dataset.shape, dataset.chunks) - len(starts), 0)
    sides = map(range, [0] * dataset.ndim, dataset.shape, dataset.chunks)
    overlap = not starts.all() or (np.diff(starts) < sizes[:-1]).any()
    # A walk lists every leaf, whereas a read follows the keys, which may lead it astray.
    if overlap or not (unwritten or all(_is_found(dataset, at) for at in product(*sides))):
        raise ValueError(damaged)
    return unwritten


def _is_found(dataset: Any, corner: tuple[int, ...]) -> bool:
    """h5py has no other call that looks a chunk up as a read does. With no room, it reads none."""
    try:
        dataset.id.read_direct_chunk(corner, out=bytearray())
    except ValueError:
        return True
    except (RuntimeError, OSError):
        pass
    return False
