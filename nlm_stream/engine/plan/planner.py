"""Choosing chunks, tiles, blocks and threads for a file job, within a memory limit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from nlm_stream.engine.plan.costs import PROCESS_BYTES, Plan, Workload, first_pass_memory
from nlm_stream.engine.source.arrays import chunks_of
from nlm_stream.engine.source.cache import usual_budget
from nlm_stream.engine.source.source import Source
from nlm_stream.engine.tiles.denoiser import block_pixels
from nlm_stream.errors import InputError
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Shape
from nlm_stream.terminal import format_bytes, format_shape

MAX_TILES = 10**8
_USUAL_TILE = 2**22
_LARGEST_TILE = 2**24
_SMALLEST_BLOCK = 2**15
_SMALLEST_CHUNK = 2**16
# A larger tile or cache has to cut the time to this share to be worth its memory.
_WORTHWHILE = 0.98


@dataclass(frozen=True)
class Budget:
    """What one process may use."""

    memory: int
    origin: str
    threads: int
    fixed_threads: bool
    """Whether the user or a cluster set the threads, so that a plan cannot use fewer."""

    def thread_choices(self) -> Iterator[int]:
        threads = self.threads
        yield threads
        while threads > 1 and not self.fixed_threads:
            threads = threads * 3 // 4
            yield threads


def default_chunks(source: Source) -> Shape:
    """The output's chunks. They follow from the input alone, so that any machine can resume."""
    layout = source.layout
    stored = layout.triple(chunks_of(source.arrays["image"]), 1)
    extents = layout.triple(layout.shape, 1)
    chunky = all(side >= min(32, n) for side, n in zip(stored, extents, strict=True))
    if chunky and _SMALLEST_CHUNK <= math.prod(stored) <= _USUAL_TILE:
        sides = stored
    elif len(layout.space) == 2:
        sides = (1, 1024, 1024) if math.prod(extents) >= 2**26 else (1, 512, 512)
    else:
        # Thin chunks let a tile span whole slices, where those are decoded whole.
        sides = (32, 256, 256) if stored[0] == 1 and stored[1:] != (1, 1) else (64, 128, 128)
    chunk = layout.whole_samples(layout.per_axis(sides, 1))
    return regions.grow(chunk, _one_channel(layout), _SMALLEST_CHUNK, layout.space)


def _one_channel(layout: Layout) -> Shape:
    return tuple(1 if a == "c" else n for n, a in zip(layout.shape, layout.roles, strict=True))


def plan_first_pass(source: Source, budget: Budget) -> int:
    """Fit the image's cache to the budget, and return how many threads to use."""
    cache = source.caches.get("image")
    sizes = [0]
    if cache:
        bundle = math.prod(cache.bundle) * source.arrays["image"].dtype.itemsize
        sizes = [max(cache.budget // 4**step, bundle) for step in range(3)]
    for threads in budget.thread_choices():
        for size in sizes:
            needed = first_pass_memory(source, threads, size)
            if needed <= budget.memory:
                if cache:
                    cache.configure(size)
                return threads
    raise _refusal(source, budget, needed, f"the first pass on {threads} thread(s)")


def plan_tiles(workload: Workload, tile: Shape | None, budget: Budget) -> Plan:
    """The fastest plan that fits. A given `tile` is only rounded up to whole units."""
    layout = workload.source.layout
    unit = workload.output.unit
    smallest = layout.whole_samples(regions.round_up(layout.whole_samples(tile or unit), unit))
    for threads in budget.thread_choices():
        starts = list(_starting_points(workload, smallest, threads))
        fitting = [plan for plan in starts if plan.memory <= budget.memory]
        if fitting:
            plans = fitting if tile else [_grown(plan, budget.memory) for plan in fitting]
            fastest = min(plan.time for plan in plans)
            good = (plan for plan in plans if _WORTHWHILE * plan.time <= fastest)
            return _within_limits(min(good, key=lambda plan: (plan.cache[0], plan.time)))
    least = min(plan.memory for plan in starts)
    what = f"{threads} thread(s) with tiles of {format_shape(smallest)}"
    if workload.output.finish_memory > (least - PROCESS_BYTES) / 2:
        what = (
            f"writing the output, which holds {format_bytes(workload.output.finish_memory)} at once"
        )
    raise _refusal(workload.source, budget, least, what)


def _starting_points(workload: Workload, tile: Shape, threads: int) -> Iterator[Plan]:
    """The smallest tile with each size of block and cache that is worth trying."""
    source, layout = workload.source, workload.source.layout
    limits = [0]
    if cache := source.caches.get("image"):
        image = source.arrays["image"]
        usual = usual_budget(image, layout.space) * max(threads // 4, 1)
        limits += [usual // 4, usual]
        if any(bundle > 2 * side for bundle, side in zip(cache.bundle, tile, strict=True)):
            # Strips and slices serve many tiles, and are worth keeping until all have had them.
            reach = tuple(side + 2 * h for side, h in zip(tile, workload.halo, strict=True))
            touched = regions.clip(regions.round_up(reach, cache.bundle), layout.shape)
            limits.append(3 * math.prod(touched) * image.dtype.itemsize)
    pixels = block_pixels(layout, workload.halo)
    while pixels >= _SMALLEST_BLOCK:
        yield from (Plan(workload, tile, pixels, threads, limit) for limit in limits)
        pixels //= 4


def _grown(plan: Plan, memory: int) -> Plan:
    """Double the tile along the axis that gains most, for as long as that pays and fits."""
    workload, shape = plan.workload, plan.workload.output.shapes[0]
    # The size stops early, so that memory is the same for any image that is not small.
    chunk = math.prod(chunks_of(workload.source.arrays["image"]))
    largest = min(max(_USUAL_TILE, 8 * chunk, plan.block_pixels), _LARGEST_TILE)
    if workload.remote:
        # One scheduler serves all threads, so the more there are, the longer a tile must last.
        largest = _LARGEST_TILE * min(max(workload.processes * plan.threads // 100, 1), 8)
    while True:
        tile = plan.tile
        doubled = [
            replace(plan, tile=(*tile[:axis], min(2 * tile[axis], length), *tile[axis + 1 :]))
            for axis, length in reversed(list(enumerate(shape)))
            if tile[axis] < length
        ]
        allowed = [p for p in doubled if math.prod(p.tile) <= largest and p.memory <= memory]
        best = min(allowed, key=lambda each: each.time, default=plan)
        if best.time > _WORTHWHILE * plan.time:
            return plan
        plan = best


def _within_limits(plan: Plan) -> Plan:
    if plan.tiles > MAX_TILES:
        raise InputError(
            f"Tiles of {format_shape(plan.tile)} make {plan.tiles:,} tiles, and the limit is "
            f"{MAX_TILES:,}. Give a larger tile, or split the image."
        )
    return plan


def _refusal(source: Source, budget: Budget, needed: int, what: str) -> InputError:
    image = source.arrays["image"]
    chunk = math.prod(chunks_of(image)) * image.dtype.itemsize
    cure = "Allow more memory, or use fewer workers or smaller tiles, chunks or shards."
    if 8 * chunk > needed - PROCESS_BYTES:
        cure = (
            f"The input's chunks of {format_shape(chunks_of(image))} ({format_bytes(chunk)}) can "
            "only be decoded whole. Allow more memory, or store the input in smaller chunks."
        )
    return InputError(
        f"The job needs {format_bytes(needed)} of memory, but the limit is "
        f"{format_bytes(budget.memory)} ({budget.origin}): {format_bytes(PROCESS_BYTES)} for the "
        f"program, and {format_bytes(needed - PROCESS_BYTES)} for {what}. {cure}"
    )
