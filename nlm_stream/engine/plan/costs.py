"""What a way of cutting up a job will cost, in time, in memory and on disk."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlm_stream.engine.first_pass.survey import TASK_VALUES
from nlm_stream.engine.output.protocol import Output
from nlm_stream.engine.output.pyramid import level_memory
from nlm_stream.engine.output.storing import WRITE_VALUES
from nlm_stream.engine.plan.runs import Chunked, Run, Tiling
from nlm_stream.engine.source.arrays import chunks_of, decoded_bytes, is_dask, is_remote, is_stored
from nlm_stream.engine.source.cache import reads_at_once
from nlm_stream.engine.source.source import Source
from nlm_stream.engine.tiles.denoiser import divide
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent
from nlm_stream.storage.locations import is_url

# Python with its libraries, and numba while it compiles.
PROCESS_BYTES = 280 * 10**6
# The allocator does not hand back all that is freed.
_FRAGMENTATION = 1.15
# A codec holds the encoded bytes, the decoded ones and a copy.
_CODEC_COPIES = 3
# The search kernel's own scratch space, by the number of spatial axes.
_KERNEL_BYTES = {2: 8 * 10**6, 3: 25 * 10**6}
_STATISTIC_BYTES = 24 * 2**20
# For each value of a block in the frames before and after it.
_OTHER_FRAME_BYTES = 12

# On a cluster a run is one task. This bounds what is lost with a worker, at a minute or two.
_MOST_VALUES_A_TASK = 2**29
_MOST_TILES_A_TASK = 256
# Threads wait for each other at the end of each slab that is rechunked.
_TASKS_A_THREAD_IN_A_SLAB = 16

# Rough times in nanoseconds, which serve only to rank one plan against another.
_PIXEL_TIME = {2: 50, 3: 140}
_DECODED_BYTE_TIME = 3
_RECHUNKED_BYTE_TIME = 6
_TILE_TIME = 2e6
_REQUEST_TIME = 8e7
_SCHEDULER_TIME = 4e6
# What a pixel of the halo costs beside one inside.
_HALO_SHARE = 0.25
# The share of a tile's time that it waits for a local disk.
_DISK_WAIT = 0.03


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
    on_cluster: bool
    origin: Shape
    """Where in the image the output starts."""
    model_bytes: int
    """In the output's record."""

    @cached_property
    def region(self) -> Region:
        """The part of the image that tiles cover."""
        sides = zip(self.origin, self.output.shapes[0], strict=True)
        return tuple(slice(start, start + length) for start, length in sides)

    @cached_property
    def chunked(self) -> dict[str, Chunked]:
        """The arrays whose reading is planned. A flat or a broadcast mask stays in its cache."""
        source = self.source
        return {
            name: Chunked(chunks_of(array), source.caches[name].bundle, array.dtype.itemsize)
            for name, array in source.arrays.items()
            if name in source.caches and array.shape == source.layout.shape
        }

    @property
    def chunked_bytes(self) -> int:
        """For each value of the image."""
        return sum(each.itemsize for each in self.chunked.values())

    @cached_property
    def uses_a_server(self) -> bool:
        return is_url(self.output.destination) or any(map(is_remote, self.source.arrays.values()))

    @cached_property
    def sends_pixels(self) -> bool:
        """Whether pixels pass through a cluster's scheduler, or from one worker to another."""
        return self.on_cluster and not all(map(is_stored, self.source.arrays.values()))


@dataclass(frozen=True)
class Plan:
    workload: Workload
    tile: Shape
    block_pixels: int
    threads: int
    """In each process."""
    overlap: int = 1
    """The tiles in flight for each thread. While one is computed, others are read or written."""
    window_limit: int = 0
    """In bytes, for one window. Threads share it, but on a cluster each has its own."""
    rechunks: bool = False
    """Whether tiles read from a copy on disk, in place of a window."""

    @property
    def halo(self) -> Shape:
        return self.workload.halo

    @property
    def tiles(self) -> int:
        return regions.count(extent(self.workload.region), self.tile)

    @property
    def all_threads(self) -> int:
        return self.threads * self.workload.processes

    @cached_property
    def block(self) -> Shape:
        return divide(self.workload.source.layout, self.tile, self.halo, self.block_pixels)

    @cached_property
    def _padded_block(self) -> int:
        """The values in a block of one frame, with its halo."""
        space = self.workload.source.layout.space
        return math.prod(n + 2 * self.halo[a] * (a in space) for a, n in enumerate(self.block))

    @property
    def halo_overhead(self) -> float:
        """The pixels in a block's halo, for each one inside it."""
        return self._padded_block / math.prod(self.block) - 1

    @cached_property
    def _time_halo(self) -> tuple[int, int]:
        """The halo along time, and the tile's frames along that axis."""
        frames = self.workload.source.layout.frames
        return max(((self.halo[axis], self.tile[axis]) for axis in frames), default=(0, 1))

    def _tiling(self, chunked: bool) -> Tiling:
        workload = self.workload
        arrays = list(workload.chunked.values()) if chunked else []
        return Tiling(workload.source.layout.shape, workload.region, self.tile, self.halo, arrays)

    @cached_property
    def holds_all(self) -> bool:
        """Whether the input is small enough to stay in the caches that the first pass filled."""
        return not self.workload.on_cluster and 0 < self._input_bytes <= self.window_limit

    @property
    def _input_bytes(self) -> int:
        return math.prod(self.workload.source.layout.shape) * self.workload.chunked_bytes

    @cached_property
    def run(self) -> Run:
        workload, tiling = self.workload, self._tiling(chunked=not self.rechunks)
        if workload.on_cluster:
            most = min(_MOST_VALUES_A_TASK // math.prod(self.tile), _MOST_TILES_A_TASK)
            # A task holds what is sent for all of its tiles at once.
            if workload.sends_pixels:
                most = min(most, 8 if tiling.arrays else 1)
            return min(tiling.growing_runs(self.window_limit, most), key=self._time_with)
        if self.holds_all or not tiling.arrays:
            return Run(extent(workload.region), 0, self.holds_all * self._input_bytes, 1.0)
        runs = list(tiling.growing_runs(self.window_limit, math.inf))
        # The last few percent of the decodes are not worth a larger window.
        enough = 1.03 * min(run.decodes for run in runs)
        good = (run for run in runs if run.decodes <= enough)
        return min(good, key=lambda run: (run.window, run.decodes))

    @cached_property
    def last_run(self) -> Run:
        """On a cluster each thread's last run is cut into these, so that all end together."""
        if not self.workload.on_cluster or self.all_threads == 1:
            return self.run
        most = regions.count(self.run.shape, self.tile) // 4
        runs = self._tiling(chunked=not self.rechunks).growing_runs(self.run.window, most)
        return min(runs, key=lambda run: (run.decodes, -math.prod(run.shape)))

    @property
    def decodes(self) -> float:
        """How often an input chunk is decoded, on average."""
        last = self.all_threads / regions.count(extent(self.workload.region), self.run.shape)
        return self.run.decodes + min(last, 1) * (self.last_run.decodes - self.run.decodes)

    @cached_property
    def slab(self) -> tuple[Shape, int, int]:
        """What is rechunked at a time: see `Tiling.slab`."""
        task = self.run.shape if self.workload.on_cluster else self.tile
        return self._tiling(chunked=True).slab(task, _TASKS_A_THREAD_IN_A_SLAB * self.all_threads)

    @property
    def scratch_bytes(self) -> int:
        return self.slab[2] if self.rechunks else 0

    @property
    def disk_bytes(self) -> int:
        """Metadata counts where it is more than the tenth by which the rest may be off."""
        output = self.workload.output
        metadata = output.metadata_bytes + self.workload.model_bytes
        return (
            output.disk_bytes + self.scratch_bytes + metadata * (10 * metadata > output.disk_bytes)
        )

    @cached_property
    def computing_time(self) -> float:
        """For each value, on one thread."""
        workload, (radius, frames) = self.workload, self._time_halo
        lengths, padding = extent(workload.region), 1.0
        for axis in workload.source.layout.space:
            side = self.block[axis]
            # Of two tiles, the second may be a sliver that is mostly halo.
            if self.tile[axis] < lengths[axis] < 2 * self.tile[axis]:
                side = min(side, lengths[axis] // 2)
            padding *= 1 + 2 * self.halo[axis] / side
        per_frame = 1 + _HALO_SHARE * (padding - 1)
        # The search covers more frames, and those beyond the tile's ends are prepared again.
        per_frame *= 1 + radius + 2 * radius / frames
        computing = _PIXEL_TIME[len(workload.source.layout.space)] * per_frame
        each_tile = _TILE_TIME + workload.uses_a_server * 4 * _REQUEST_TIME / self.overlap**2
        each_tile += workload.sends_pixels * _SCHEDULER_TIME * self.all_threads
        return computing * (1 + _DISK_WAIT / self.overlap**2) + each_tile / math.prod(self.tile)

    @cached_property
    def time(self) -> float:
        return self._time_with(self.run)

    def _time_with(self, run: Run) -> float:
        workload, lengths = self.workload, extent(self.workload.region)
        per_byte = _DECODED_BYTE_TIME * run.decodes + _RECHUNKED_BYTE_TIME * self.rechunks
        per_value = self.computing_time + per_byte * workload.chunked_bytes
        task = run.shape if workload.on_cluster else self.tile
        tasks = regions.count(lengths, task)
        # Threads idle while the last tasks end. Of many threads, one starts its last task just as
        # the others finish.
        unequal = -tasks % self.all_threads / self.all_threads
        idle = max(unequal, 1 - 1.5 / self.all_threads, 0.25) * math.prod(task)
        busy = math.prod(lengths) / self.all_threads
        busy *= 1 + (self.rechunks and workload.on_cluster) * 0.5 / _TASKS_A_THREAD_IN_A_SLAB
        return per_value * (busy + idle) + workload.on_cluster * tasks * _SCHEDULER_TIME

    @cached_property
    def memory(self) -> int:
        """The peak of one process."""
        return self.memory_with(self.run.window)

    def memory_with(self, window: int) -> int:
        workload, source = self.workload, self.workload.source
        busy = min(self.threads, self.tiles)
        in_flight = min(self.threads * self.overlap, self.tiles)
        caches = window * (busy if workload.on_cluster else 1)
        caches += sum(c.budget for name, c in source.caches.items() if name not in workload.chunked)
        tiles = caches + busy * self._block_memory() + in_flight * self._tile_memory()
        if self.rechunks:
            tiles = max(tiles, caches + decoding_memory(source, self.threads, shared=True))
        else:
            shared = window > 0 and not workload.on_cluster
            tiles += decoding_memory(source, in_flight, shared)
        pyramid = busy * level_memory(workload.output)
        finish = workload.output.finish_memory
        return PROCESS_BYTES + round(_FRAGMENTATION * max(tiles, pyramid, finish))

    def _block_memory(self) -> int:
        source = self.workload.source
        # Each step of a method uses up some of the halo, so its arrays have half of it on average.
        working = self.workload.working_bytes * (self._padded_block + math.prod(self.block)) // 2
        whole = source.dtype.itemsize + 2 * self._time_halo[0] * _OTHER_FRAME_BYTES
        return working + whole * self._padded_block + _KERNEL_BYTES[len(source.layout.space)]

    def _tile_memory(self) -> int:
        workload, source, values = self.workload, self.workload.source, math.prod(self.tile)
        padded = tuple(side + 2 * halo for side, halo in zip(self.tile, self.halo, strict=True))
        reach = math.prod(regions.clip(padded, source.layout.shape))
        written = min(max(math.prod(workload.output.unit), WRITE_VALUES), values)
        encoding = _CODEC_COPIES * written * workload.dtype.itemsize
        return values * workload.dtype.itemsize + max(reach * excerpt_bytes(source), encoding)


def excerpt_bytes(source: Source) -> int:
    """For each value that a task reads: the arrays, and what is made from them."""
    arrays = source.arrays
    size = sum(array.dtype.itemsize * (2 if is_dask(array) else 1) for array in arrays.values())
    corrected = "flat" in arrays or "dark" in arrays
    masked = bool(arrays.keys() & {"mask", "valid", "copied"}) or source.nodata is not None
    return size + 20 * corrected + 3 * masked


def decoding_memory(source: Source, tasks: int, shared: bool) -> int:
    """The chunks being decoded at one time. With `shared`, no two tasks decode the same one."""
    peaks = [0]
    for name, array in source.arrays.items():
        chunk, at_once = chunks_of(array), tasks
        if name in source.caches:
            chunk = source.caches[name].bundle
            at_once *= reads_at_once(array, chunk)
        if shared:
            at_once = min(at_once, regions.count(array.shape, chunk))
        size = max(math.prod(chunk) * array.dtype.itemsize, decoded_bytes(array))
        peaks.append(at_once * _CODEC_COPIES * size)
    return max(peaks)


def first_pass_memory(source: Source, tasks: int, cache: int) -> int:
    """The peak of one process, with a cache of this size for the image."""
    read = min(TASK_VALUES, math.prod(source.layout.shape))
    statistic = min(_STATISTIC_BYTES * source.layout.length("s"), 64 * read)
    caches = cache + sum(c.budget for name, c in source.caches.items() if name != "image")
    working = tasks * (read * excerpt_bytes(source) + statistic)
    decoding = decoding_memory(source, tasks, shared=cache > 0)
    return PROCESS_BYTES + round(_FRAGMENTATION * (caches + working + decoding))
