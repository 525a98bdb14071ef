"""Reading regions of a chunked array without decoding a chunk more often than needed."""

import math
import threading
import uuid
from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine import grids
from nlm_stream.formats.raster import Pixels, Region, Shape
from nlm_stream.formats.regions import extent, relative

DEFAULT_BUDGET = 2**27
# A read costs zarr about half a millisecond whatever its size, so small chunks are read in groups.
_SMALLEST_CELL = 2**18

_Key = tuple[str, Shape]


def cell_of(pixels: Pixels, space: Sequence[int]) -> Shape | None:
    """The box of whole chunks that is read and kept as one, or None for raw data."""
    if math.prod(pixels.chunks) == 1:
        return None
    return grids.grow(pixels.chunks, pixels.shape, _SMALLEST_CELL // pixels.dtype.itemsize, space)


class ChunkCache:
    """The most recently decoded cells of a run, shared by the threads of one process.

    It pickles empty, and all copies that reach one worker are the same object there.
    """

    def __init__(self, budget: int = DEFAULT_BUDGET, token: str | None = None) -> None:
        self.budget = budget
        self._token = token or uuid.uuid4().hex
        self._cells: OrderedDict[_Key, NDArray[Any]] = OrderedDict()
        self._held = 0
        self._lock = threading.Lock()
        self._decoding: WeakValueDictionary[_Key, Any] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return _cache_of_run, (self.budget, self._token)

    def resize(self, budget: int) -> None:
        with self._lock:
            self.budget = budget
            self._make_room(0)

    def read(
        self, name: str, pixels: Pixels, cell: Shape, wanted: Sequence[Region]
    ) -> list[NDArray[Any]]:
        """The pixels of each region. A cell that several regions touch is decoded once."""
        results = [np.empty(extent(region), pixels.dtype) for region in wanted]
        users = defaultdict(list)
        for region, result in zip(wanted, results, strict=True):
            for box in grids.cut(grids.snap(region, cell, pixels.shape), cell):
                users[grids.start_of(box)].append((box, region, result))

        # Use what is here before it is pushed out, and end on what the next tile will need.
        for start in sorted(users, key=lambda at: ((name, at) not in self._cells, at[::-1])):
            box = users[start][0][0]
            size = math.prod(extent(box)) * pixels.dtype.itemsize
            if size <= self.budget:
                decoded = self._decoded((name, start), pixels, box, size)
            else:
                box = grids.hull(grids.intersection(box, each) for _, each, _ in users[start])
                decoded = pixels[box]
            for _, region, result in users[start]:
                shared = grids.intersection(box, region)
                result[relative(shared, region)] = decoded[relative(shared, box)]
            del decoded
        return results

    def _decoded(self, key: _Key, pixels: Pixels, box: Region, size: int) -> NDArray[Any]:
        with self._lock:
            one_thread = self._decoding.setdefault(key, threading.Lock())
        with one_thread:
            with self._lock:
                if key in self._cells:
                    self._cells.move_to_end(key)
                    return self._cells[key]
                self._make_room(size)
            decoded = pixels[box]
            with self._lock:
                self._make_room(size)
                self._cells[key] = decoded
                self._held += decoded.nbytes
            return decoded

    def _make_room(self, size: int) -> None:
        while self._cells and self._held + size > self.budget:
            self._held -= self._cells.popitem(last=False)[1].nbytes


_caches: WeakValueDictionary[str, ChunkCache] = WeakValueDictionary()


def _cache_of_run(budget: int, token: str) -> ChunkCache:
    cache = _caches.setdefault(token, ChunkCache(budget, token))
    cache.resize(budget)
    return cache
