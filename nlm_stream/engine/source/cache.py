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

from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Pixels
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, pieces, relative

# A cache holds a chunk's neighbours, by the number of spatial axes. It is kept small, so that
# even a modest image fills it and a larger one takes no more memory.
_BUNDLES_KEPT = {2: 16, 3: 32}
SMALLEST_BUDGET = 2**25
LARGEST_BUDGET = 2**27
# A read costs zarr about half a millisecond whatever its size, so small chunks are read in groups.
_SMALLEST_BUNDLE = 2**18


def bundle_of(pixels: Pixels, space: Sequence[int]) -> Shape:
    """The box of whole chunks that is read as one."""
    return regions.grow(
        pixels.chunks, pixels.shape, _SMALLEST_BUNDLE // pixels.dtype.itemsize, space
    )


class ChunkCache:
    """The bundles of one array that were decoded last, shared by the threads of a process.

    It pickles empty, and all copies that reach one worker are the same object there.
    """

    def __init__(self, bundle: Shape, budget: int, token: str | None = None) -> None:
        self.bundle = bundle
        self.budget = budget
        self._cropped = 0
        self._token = token or uuid.uuid4().hex
        self._kept: OrderedDict[Shape, NDArray[Any]] = OrderedDict()
        self._held = 0
        self._lock = threading.Lock()
        self._decoding: WeakValueDictionary[Shape, Any] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_cache, (self.bundle, self._token, self.budget, self._cropped)

    def configure(self, budget: int, cropped: int = 0) -> None:
        """Along the first `cropped` axes, keep only as much of a bundle as was asked for.

        Tiles in one row or slab ask for the same part. Without the rest, which would be gone
        before the next row or slab is reached, a halo takes up little room.
        """
        with self._lock:
            self.budget, self._cropped = budget, cropped
            self._make_room(0)

    def read(self, pixels: Pixels, wanted: Sequence[Region]) -> list[NDArray[Any]]:
        """The pixels of each region. A bundle that several regions touch is decoded once."""
        results = [np.empty(extent(region), pixels.dtype) for region in wanted]
        users = defaultdict(list)
        for region, result in zip(wanted, results, strict=True):
            for index, part in pieces(region, self.bundle):
                users[index].append((part, result[relative(part, region)]))
        boxes = {
            index: self._box(regions.hull(part for part, _ in parts), pixels)
            for index, parts in users.items()
        }
        # Use what is here before it is pushed out, and end on what the next tile will need.
        for index in sorted(boxes, key=lambda at: (_key(boxes[at]) not in self._kept, at[::-1])):
            decoded = self._decoded(pixels, boxes[index])
            for part, target in users[index]:
                target[...] = decoded[relative(part, boxes[index])]
            del decoded
        return results

    def _box(self, needed: Region, pixels: Pixels) -> Region:
        """What to read of the bundle that holds `needed`."""
        box = (
            needed[: self._cropped]
            + regions.snap(needed, self.bundle, pixels.shape)[self._cropped :]
        )
        return box if _bytes(box, pixels) <= self.budget else needed

    def _decoded(self, pixels: Pixels, box: Region) -> NDArray[Any]:
        key, size = _key(box), _bytes(box, pixels)
        if size > self.budget:
            return _decode(pixels, box)
        with self._lock:
            one_thread = self._decoding.setdefault(key, threading.Lock())
        with one_thread:
            with self._lock:
                if key in self._kept:
                    self._kept.move_to_end(key)
                    return self._kept[key]
                self._make_room(size)
            decoded = _decode(pixels, box)
            if getattr(decoded.base, "nbytes", 0) > size:
                decoded = decoded.copy()
            with self._lock:
                self._make_room(size)
                self._kept[key] = decoded
                self._held += size
            return decoded

    def _make_room(self, size: int) -> None:
        while self._kept and self._held + size > self.budget:
            self._held -= self._kept.popitem(last=False)[1].nbytes


def _decode(pixels: Pixels, box: Region) -> NDArray[Any]:
    try:
        return pixels[box]
    except InputError:
        # Find the chunk at fault, since the box may hold many.
        for index, part in pieces(box, pixels.chunks):
            try:
                pixels[part]
            except InputError as error:
                if regions.count(pixels.shape, pixels.chunks) == 1:
                    raise
                raise InputError(f"{error} It is chunk {index}.") from error
        raise


def _key(box: Region) -> Shape:
    return regions.start_of(box) + extent(box)


def _bytes(box: Region, pixels: Pixels) -> int:
    return math.prod(extent(box)) * pixels.dtype.itemsize


_caches: WeakValueDictionary[str, ChunkCache] = WeakValueDictionary()


def _shared_cache(bundle: Shape, token: str, budget: int, cropped: int) -> ChunkCache:
    cache = _caches.setdefault(token, ChunkCache(bundle, budget, token))
    cache.configure(budget, cropped)
    return cache


def usual_budget(pixels: Pixels, space: Sequence[int]) -> int:
    """Room for one bundle at least, and for no more than the whole array."""
    item = pixels.dtype.itemsize
    bundle = math.prod(bundle_of(pixels, space)) * item
    budget = min(max(_BUNDLES_KEPT[len(space)] * bundle, SMALLEST_BUDGET), LARGEST_BUDGET)
    return min(max(budget, bundle), math.prod(pixels.shape) * item)
