"""What a way of cutting up a job will cost, in time and in memory."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlm_stream.blocks import Triple
from nlm_stream.engine import grids
from nlm_stream.engine.arrays import chunks_of, is_dask
from nlm_stream.engine.denoiser import divide
from nlm_stream.engine.first_pass import TASK_VALUES
from nlm_stream.engine.pyramid import level_memory
from nlm_stream.engine.scene import Scene
from nlm_stream.formats.output import Output
from nlm_stream.formats.raster import Shape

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
class Work:
    """What is fixed before a plan is made."""

    scene: Scene
    output: Output
    dtype: np.dtype
    halo: Triple
    working_bytes: int
    """For each value of a block."""
    processes: int
    remote: bool


@dataclass(frozen=True)
class Plan:
    work: Work
    tile: Shape
    block_pixels: int
    threads: int
    """In each process."""
    cache_limit: int

    @property
    def _shape(self) -> Shape:
        return self.work.scene.layout.shape

    @cached_property
    def halo(self) -> Shape:
        return self.work.scene.layout.per_axis(self.work.halo, 0)

    @property
    def tiles(self) -> int:
        return grids.count(self._shape, self.tile)

    @cached_property
    def block(self) -> Shape:
        return divide(self.work.scene.layout, self.tile, self.work.halo, self.block_pixels)

    def _padded(self, box: Shape) -> Shape:
        return tuple(side + 2 * halo for side, halo in zip(box, self.halo, strict=True))

    @cached_property
    def _reach(self) -> Shape:
        return grids.clip(self._padded(self.tile), self._shape)

    @property
    def halo_overhead(self) -> float:
        """The pixels in a block's halo, for each one inside it."""
        return math.prod(self._padded(self.block)) / math.prod(self.block) - 1

    @cached_property
    def _cell(self) -> Shape:
        scene = self.work.scene
        cache = scene.caches.get("image")
        return cache.cell if cache else chunks_of(scene.arrays["image"])

    @cached_property
    def cache(self) -> tuple[int, int]:
        """The cache's size, and the first axis along which it spares tiles a repeated decode.

        Tiles are taken with the last axis fastest, so sharing along an axis means keeping
        everything that is read along the later ones.
        """
        scene, shape, cell = self.work.scene, self._shape, self._cell
        if "image" not in scene.caches:
            return 0, len(shape)
        item = scene.arrays["image"].dtype.itemsize
        if math.prod(shape) * item <= self.cache_limit:
            return math.prod(shape) * item, 0
        counts = grids.counts(shape, self.tile)
        for axis, (length, side, halo) in enumerate(zip(shape, self.tile, self.halo, strict=True)):
            aligned = not side % cell[axis]
            # Several threads can be at work in more than one row.
            rows = 1 + math.ceil((self.threads - 1) / math.prod(counts[axis + 1 :]))
            cells = math.ceil(rows * side / cell[axis]) + 2 * math.ceil(halo / cell[axis])
            span = min((cells + (not aligned)) * cell[axis], length)
            size = math.prod((*self._reach[:axis], span, *shape[axis + 1 :])) * item
            if size <= self.cache_limit and (halo or not aligned):
                return size, axis
        return 0, len(shape)

    @cached_property
    def decodes(self) -> float:
        """How often an input chunk is decoded, on average."""
        axes = zip(self._shape, self.tile, self.halo, self._cell, strict=True)
        reads = [_reads(*axis) for axis in axes]
        shared = self.cache[1]
        # A cluster deals tiles out to its workers, and each has a cache of its own.
        return math.prod(reads[:shared]) * min(math.prod(reads[shared:]), self.work.processes)

    @cached_property
    def time(self) -> float:
        work, layout = self.work, self.work.scene.layout
        per_value = _PIXEL_TIME[len(layout.space)] * (1 + self.halo_overhead / 2)
        per_value += _DECODED_BYTE_TIME * work.scene.arrays["image"].dtype.itemsize * self.decodes
        shared = per_value * math.prod(self._shape) + self.tiles * _TASK_TIME
        # The last tile ends about half its time after the others.
        serial = per_value * math.prod(self.tile) / 2 + work.remote * self.tiles * _SCHEDULER_TIME
        return shared / (self.threads * work.processes) + serial

    @cached_property
    def memory(self) -> int:
        """The peak of one process."""
        work, scene = self.work, self.work.scene
        busy = min(self.threads, self.tiles)
        caches = self.cache[0] + sum(c.budget for k, c in scene.caches.items() if k != "image")
        tiles = caches + busy * self._tile_memory() + self._decoding_memory()
        pyramid = busy * level_memory(work.output, work.dtype)
        finish = work.output.finish_memory
        return PROCESS_BYTES + round(_FRAGMENTATION * max(tiles, pyramid, finish))

    def _tile_memory(self) -> int:
        work = self.work
        result = math.prod(self.tile) * work.dtype.itemsize
        window = math.prod(self._reach) * window_bytes(work.scene)
        block = math.prod(self._padded(self.block)) * (
            work.working_bytes + work.scene.dtype.itemsize
        )
        block += _KERNEL_BYTES[len(work.scene.layout.space)]
        written = min(max(math.prod(work.output.unit), WRITE_VALUES), math.prod(self.tile))
        return result + max(window + block, _CODEC_COPIES * written * work.dtype.itemsize)

    def _decoding_memory(self) -> int:
        return decoding_memory(self.work.scene, self.threads, shared=self.cache[0] > 0)


def _reads(length: int, side: int, halo: int, cell: int) -> float:
    """How many tiles along an axis touch a cell, on average."""
    starts = np.arange(0, min(length, 1024 * side), side)
    last = (np.minimum(starts + side + halo, length) - 1) // cell
    first = np.maximum(starts - halo, 0) // cell
    return float((last - first + 1).sum() / (last[-1] + 1))


def window_bytes(scene: Scene) -> int:
    """For each value that a task reads: the arrays, and what is made from them."""
    arrays = scene.arrays
    size = sum(array.dtype.itemsize * (2 if is_dask(array) else 1) for array in arrays.values())
    return size + 20 * ("flat" in arrays) + 3 * ("mask" in arrays or scene.nodata is not None)


def decoding_memory(scene: Scene, threads: int, shared: bool) -> int:
    """The chunks being decoded at one time. With `shared`, no two threads decode the same one."""
    peaks = [0]
    for name, array in scene.arrays.items():
        chunk = scene.caches[name].cell if name in scene.caches else chunks_of(array)
        at_once = min(threads, grids.count(array.shape, chunk)) if shared else threads
        peaks.append(at_once * _CODEC_COPIES * math.prod(chunk) * array.dtype.itemsize)
    return max(peaks)


def first_pass_memory(scene: Scene, threads: int, cache: int) -> int:
    """The peak of one process, with a cache of this size for the image."""
    read = min(TASK_VALUES, math.prod(scene.layout.shape))
    statistic = min(_STATISTIC_BYTES * scene.layout.length("s"), 64 * read)
    caches = cache + sum(c.budget for name, c in scene.caches.items() if name != "image")
    tasks = threads * (read * window_bytes(scene) + statistic)
    decoding = decoding_memory(scene, threads, shared=cache > 0)
    return PROCESS_BYTES + round(_FRAGMENTATION * (caches + tasks + decoding))
