"""Reading regions of a chunked array without decoding a chunk more often than needed."""

import math
import threading
import uuid
from abc import ABC, abstractmethod
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.source.arrays import is_remote
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Pixels
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, pieces, relative

# A cache is kept small, so that even a modest image fills it and a larger one takes no more memory.
_BUNDLES_KEPT = 16
_SMALLEST_BUDGET = 2**24
LARGEST_BUDGET = 2**27
# A read costs zarr about half a millisecond whatever its size, so small chunks are read in groups.
_SMALLEST_BUNDLE = 2**18
# What one task asks of a server at once.
_REQUESTED_BYTES = 2**24
_MOST_REQUESTS = 32


def bundle_of(pixels: Pixels, space: Sequence[int]) -> Shape:
    """The box of whole chunks that is read as one."""
    return regions.grow(
        pixels.chunks, pixels.shape, _SMALLEST_BUNDLE // pixels.dtype.itemsize, space
    )


def usual_budget(pixels: Pixels, space: Sequence[int]) -> int:
    """Room for one bundle at least, and for no more than the whole array."""
    item = pixels.dtype.itemsize
    bundle = math.prod(bundle_of(pixels, space)) * item
    # The first pass reads its sample more than once, and a server makes it wait each time.
    least = _SMALLEST_BUDGET * (4 if is_remote(pixels) else 1)
    budget = min(max(_BUNDLES_KEPT * bundle, least), LARGEST_BUDGET)
    return min(max(budget, bundle), math.prod(pixels.shape) * item)


def reads_at_once(pixels: Pixels, bundle: Shape) -> int:
    """How many bundles one task reads at a time."""
    fitting = _REQUESTED_BYTES // (math.prod(bundle) * pixels.dtype.itemsize)
    return min(max(fitting, 1), _MOST_REQUESTS) if is_remote(pixels) else 1


def for_each(action: Callable[[Any], object], items: Sequence[Any], at_once: int) -> None:
    if min(at_once, len(items)) <= 1:
        for item in items:
            action(item)
    else:
        with ThreadPoolExecutor(at_once, "nlm-stream-read") as pool:
            list(pool.map(action, items))


def decode(pixels: Pixels, box: Region) -> NDArray[Any]:
    """The pixels of a box. An error says which of its chunks is damaged."""
    try:
        return pixels[box]
    except InputError:
        # A server's error names the chunk already, and asking it again may take long.
        if is_remote(pixels) or regions.count(pixels.shape, pixels.chunks) == 1:
            raise
        for index, part in pieces(box, pixels.chunks):
            try:
                pixels[part]
            except InputError as error:
                raise InputError(f"{error} It is chunk {index}.") from error
        raise


@dataclass(eq=False)
class _Held:
    """A bundle, or a part of one. The first thread that needs it decodes it for all."""

    box: Region
    values: NDArray[Any] | None = None
    decoding: Any = field(default_factory=threading.Lock)

    def decoded(self, pixels: Pixels) -> NDArray[Any]:
        with self.decoding:
            if self.values is None:
                values = decode(pixels, self.box)
                is_view = getattr(values.base, "nbytes", 0) > values.nbytes
                self.values = values.copy() if is_view else values
            return self.values


class BundleReader(ABC):
    """Reads regions bundle by bundle, for any number of threads. A subclass says what is kept."""

    def __init__(self, bundle: Shape) -> None:
        self.bundle = bundle
        self._lock = threading.Lock()

    @abstractmethod
    def _claim(self, pixels: Pixels, needed: Mapping[Shape, Region]) -> dict[Shape, _Held]:
        """For the part that is needed of each bundle, where it is or will be decoded."""

    def read(self, pixels: Pixels, wanted: Sequence[Region]) -> list[NDArray[Any]]:
        """The pixels of each region. A bundle that several regions touch is decoded once."""
        results = [np.empty(extent(region), pixels.dtype) for region in wanted]
        users = defaultdict(list)
        for region, result in zip(wanted, results, strict=True):
            for index, part in pieces(region, self.bundle):
                users[index].append((part, result[relative(part, region)]))
        needed = {index: regions.hull(part for part, _ in each) for index, each in users.items()}
        # All are claimed in one step, so that no other thread's read can push one out meanwhile.
        with self._lock:
            claimed = self._claim(pixels, needed)

        def fill(index: Shape) -> None:
            held = claimed.pop(index)
            values = held.decoded(pixels)
            for part, target in users[index]:
                target[...] = values[relative(part, held.box)]

        def fill_unless_busy(index: Shape) -> None:
            if not claimed[index].decoding.locked():
                fill(index)

        for_each(fill, [index for index in needed if claimed[index].values is not None], 1)
        # Threads that need the same bundles share the decoding, rather than queue for each one.
        for_each(fill_unless_busy, list(claimed), reads_at_once(pixels, self.bundle))
        for_each(fill, list(claimed), 1)
        return results


class ChunkCache(BundleReader):
    """Keeps the bundles that were used last, for reads that come in no known order.

    It pickles empty, and all copies that reach one worker are the same object there.
    """

    def __init__(self, bundle: Shape, budget: int, token: str | None = None) -> None:
        super().__init__(bundle)
        self.budget = budget
        self._token = token or uuid.uuid4().hex
        self._kept: OrderedDict[Shape, tuple[_Held, int]] = OrderedDict()
        self._bytes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_cache, (self.bundle, self._token, self.budget)

    def configure(self, budget: int) -> None:
        with self._lock:
            self.budget = budget
            self._shrink()

    def clear(self) -> None:
        with self._lock:
            self._kept, self._bytes = OrderedDict(), 0

    def _claim(self, pixels: Pixels, needed: Mapping[Shape, Region]) -> dict[Shape, _Held]:
        claimed = {}
        for index, part in needed.items():
            box = regions.snap(part, self.bundle, pixels.shape)
            size = math.prod(extent(box)) * pixels.dtype.itemsize
            if index in self._kept:
                self._kept.move_to_end(index)
            elif size <= self.budget:
                self._kept[index] = _Held(box), size
                self._bytes += size
            claimed[index] = self._kept[index][0] if index in self._kept else _Held(part)
        self._shrink()
        return claimed

    def _shrink(self) -> None:
        while self._bytes > self.budget:
            self._bytes -= self._kept.popitem(last=False)[1][1]


_caches: WeakValueDictionary[str, ChunkCache] = WeakValueDictionary()


def _shared_cache(bundle: Shape, token: str, budget: int) -> ChunkCache:
    cache = _caches.setdefault(token, ChunkCache(bundle, budget, token))
    cache.configure(budget)
    return cache


class Window(BundleReader):
    """Serves one run of tiles that advance along `axis`, and decodes each bundle once for them.

    It keeps only what lies within the run's `reach`, and drops what the tiles have passed.
    After `reads` reads it is empty.
    """

    def __init__(self, bundle: Shape, reach: Region, axis: int, reads: int) -> None:
        super().__init__(bundle)
        self._reach, self._axis, self._reads_left = reach, axis, reads
        self._passed = reach[axis].start
        self._kept: dict[Shape, _Held] = {}

    def _claim(self, pixels: Pixels, needed: Mapping[Shape, Region]) -> dict[Shape, _Held]:
        self._slide_to(needed.values())
        claimed = {}
        for index, part in needed.items():
            if index not in self._kept:
                box = regions.snap(part, self.bundle, pixels.shape)
                self._kept[index] = _Held(regions.common(box, self._reach))
            held = self._kept[index]
            # A tile that another has overtaken may need what is already dropped.
            claimed[index] = held if regions.common(part, held.box) == part else _Held(part)
        self._reads_left -= 1
        if self._reads_left <= 0:
            self._kept = {}
        return claimed

    def _slide_to(self, parts: Iterable[Region]) -> None:
        axis = self._axis
        start = min(part[axis].start for part in parts)
        if start <= self._passed:
            return
        self._passed = start
        for index in list(self._kept):
            held = self._kept[index]
            side = held.box[axis]
            if side.stop <= start:
                del self._kept[index]
            # Cutting takes a copy, which is worth making to free a quarter.
            elif held.values is not None and 4 * (start - side.start) >= side.stop - side.start:
                box = (*held.box[:axis], slice(start, side.stop), *held.box[axis + 1 :])
                self._kept[index] = _Held(box, held.values[relative(box, held.box)].copy())
