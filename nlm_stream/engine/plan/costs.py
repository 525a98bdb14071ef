"""What a way of cutting up a job will cost, in time and in memory."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlm_stream.engine.first_pass.survey import TASK_VALUES
from nlm_stream.engine.source.arrays import chunks_of, is_dask
from nlm_stream.engine.source.source import Source
from nlm_stream.engine.tiles.denoiser import divide
from nlm_stream.engine.tiles.pyramid import level_memory
from nlm_stream.formats.output import Output
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape

# Python with its libraries, and numba while it compiles.
PROCESS_BYTES = 280 * 10**6
WRITE_VALUES = 2**20
"""Tiles are encoded in parts of about this size."""
# The allocator does not hand back all that is freed.
_FRAGMENTATION = 1.15
# A codec holds the encoded bytes, the decoded ones and a copy.
_CODEC_COPIES = 3
# The search kernel's own scratch space, by the number of spatial axes.
_KERNEL_BYTES = {2: 8 * 10**6, 3: 25 * 10**6}
_STATISTIC_BYTES = 24 * 2**20

# Rough times in nanoseconds, which serve only to rank one tile against another.
_PIXEL_TIME = {2: 25, 3: 90}
_DECODED_BYTE_TIME = 3
_TASK_TIME = 3e6
_SCHEDULER_TIME = 5e6


@dataclass(frozen=True)
class Workload:
    """What is fixed before a plan is made."""

    source: Source
    output: Output
    dtype: np.dtype
    halo: Shape
    working_bytes: int
    """For each value of a block."""
    processes: int
    remote: bool
    origin: Shape = ()
    """Where in the image the output starts, if not at its corner."""

    @property
    def region(self) -> Region:
        """The part of the image that tiles cover."""
        shape = self.output.shapes[0]
        sides = zip(self.origin or (0,) * len(shape), shape, strict=True)
        return tuple(slice(start, start + length) for start, length in sides)


@dataclass(frozen=True)
class Plan:
    workload: Workload
    tile: Shape
    block_pixels: int
    threads: int
    """In each process."""
    cache_limit: int

    @property
    def _shape(self) -> Shape:
        return self.workload.source.layout.shape

    @property
    def halo(self) -> Shape:
        return self.workload.halo

    @property
    def tiles(self) -> int:
        return regions.count(self.workload.output.shapes[0], self.tile)

    @cached_property
    def block(self) -> Shape:
        return divide(self.workload.source.layout, self.tile, self.workload.halo, self.block_pixels)

    def _padded(self, box: Shape) -> Shape:
        return tuple(side + 2 * halo for side, halo in zip(box, self.halo, strict=True))

    @cached_property
    def _reach(self) -> Shape:
        return regions.clip(self._padded(self.tile), self._shape)

    @property
    def halo_overhead(self) -> float:
        """The pixels in a block's halo, for each one inside it."""
        return math.prod(self._padded(self.block)) / math.prod(self.block) - 1

    @cached_property
    def _bundle(self) -> Shape:
        source = self.workload.source
        cache = source.caches.get("image")
        return cache.bundle if cache else chunks_of(source.arrays["image"])

    @cached_property
    def cache(self) -> tuple[int, int]:
        """The cache's size, and the first axis along which it spares tiles a repeated decode.

        Tiles are taken with the last axis fastest, so sharing along an axis means keeping
        everything that is read along the later ones.
        """
        source, shape, bundle = self.workload.source, self._shape, self._bundle
        if "image" not in source.caches:
            return 0, len(shape)
        item = source.arrays["image"].dtype.itemsize
        if math.prod(shape) * item <= self.cache_limit:
            return math.prod(shape) * item, 0
        counts = regions.counts(shape, self.tile)
        for axis, (length, side, halo) in enumerate(zip(shape, self.tile, self.halo, strict=True)):
            aligned = not side % bundle[axis]
            # Several threads can be at work in more than one row.
            rows = 1 + math.ceil((self.threads - 1) / math.prod(counts[axis + 1 :]))
            bundles = math.ceil(rows * side / bundle[axis]) + 2 * math.ceil(halo / bundle[axis])
            span = min((bundles + (not aligned)) * bundle[axis], length)
            size = math.prod((*self._reach[:axis], span, *shape[axis + 1 :])) * item
            if size <= self.cache_limit and (halo or not aligned):
                return size, axis
        return 0, len(shape)

    @cached_property
    def decodes(self) -> float:
        """How often an input chunk is decoded, on average."""
        axes = zip(self._shape, self.tile, self.halo, self._bundle, strict=True)
        reads = [_reads(*axis) for axis in axes]
        shared = self.cache[1]
        # A cluster deals tiles out to its workers, and each has a cache of its own.
        return math.prod(reads[:shared]) * min(math.prod(reads[shared:]), self.workload.processes)

    @cached_property
    def time(self) -> float:
        workload, layout = self.workload, self.workload.source.layout
        per_value = _PIXEL_TIME[len(layout.space)] * (1 + self.halo_overhead / 2)
        per_value += (
            _DECODED_BYTE_TIME * workload.source.arrays["image"].dtype.itemsize * self.decodes
        )
        shared = per_value * math.prod(self._shape) + self.tiles * _TASK_TIME
        # The last tile ends about half its time after the others.
        serial = (
            per_value * math.prod(self.tile) / 2 + workload.remote * self.tiles * _SCHEDULER_TIME
        )
        return shared / (self.threads * workload.processes) + serial

    @cached_property
    def memory(self) -> int:
        """The peak of one process."""
        workload, source = self.workload, self.workload.source
        busy = min(self.threads, self.tiles)
        caches = self.cache[0] + sum(c.budget for k, c in source.caches.items() if k != "image")
        tiles = caches + busy * self._tile_memory() + self._decoding_memory()
        pyramid = busy * level_memory(workload.output, workload.dtype)
        finish = workload.output.finish_memory
        return PROCESS_BYTES + round(_FRAGMENTATION * max(tiles, pyramid, finish))

    def _tile_memory(self) -> int:
        workload = self.workload
        result = math.prod(self.tile) * workload.dtype.itemsize
        excerpt = math.prod(self._reach) * excerpt_bytes(workload.source)
        block = math.prod(self._padded(self.block)) * (
            workload.working_bytes + workload.source.dtype.itemsize
        )
        block += _KERNEL_BYTES[len(workload.source.layout.space)]
        written = min(max(math.prod(workload.output.unit), WRITE_VALUES), math.prod(self.tile))
        return result + max(excerpt + block, _CODEC_COPIES * written * workload.dtype.itemsize)

    def _decoding_memory(self) -> int:
        return decoding_memory(self.workload.source, self.threads, shared=self.cache[0] > 0)


def _reads(length: int, side: int, halo: int, bundle: int) -> float:
    """How many tiles along an axis touch a bundle, on average."""
    starts = np.arange(0, min(length, 1024 * side), side)
    last = (np.minimum(starts + side + halo, length) - 1) // bundle
    first = np.maximum(starts - halo, 0) // bundle
    return float((last - first + 1).sum() / (last[-1] + 1))


def excerpt_bytes(source: Source) -> int:
    """For each value that a task reads: the arrays, and what is made from them."""
    arrays = source.arrays
    size = sum(array.dtype.itemsize * (2 if is_dask(array) else 1) for array in arrays.values())
    corrected = "flat" in arrays or "dark" in arrays
    masked = bool(arrays.keys() & {"mask", "valid", "copied"}) or source.nodata is not None
    return size + 20 * corrected + 3 * masked


def decoding_memory(source: Source, threads: int, shared: bool) -> int:
    """The chunks being decoded at one time. With `shared`, no two threads decode the same one."""
    peaks = [0]
    for name, array in source.arrays.items():
        chunk = source.caches[name].bundle if name in source.caches else chunks_of(array)
        at_once = min(threads, regions.count(array.shape, chunk)) if shared else threads
        peaks.append(at_once * _CODEC_COPIES * math.prod(chunk) * array.dtype.itemsize)
    return max(peaks)


def first_pass_memory(source: Source, threads: int, cache: int) -> int:
    """The peak of one process, with a cache of this size for the image."""
    read = min(TASK_VALUES, math.prod(source.layout.shape))
    statistic = min(_STATISTIC_BYTES * source.layout.length("s"), 64 * read)
    caches = cache + sum(c.budget for name, c in source.caches.items() if name != "image")
    tasks = threads * (read * excerpt_bytes(source) + statistic)
    decoding = decoding_memory(source, threads, shared=cache > 0)
    return PROCESS_BYTES + round(_FRAGMENTATION * (caches + tasks + decoding))
