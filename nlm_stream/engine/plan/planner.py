"""Choosing a file job's chunks, tiles, threads and way of reading, within a memory limit."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from nlm_stream.engine.plan.budget import Budget
from nlm_stream.engine.plan.costs import PROCESS_BYTES, Plan, Workload, first_pass_memory
from nlm_stream.engine.source.arrays import chunks_of, is_remote
from nlm_stream.engine.source.source import Source
from nlm_stream.engine.tiles.denoiser import block_pixels
from nlm_stream.errors import InputError
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.regions import Shape, extent
from nlm_stream.storage.locations import is_url
from nlm_stream.terminal import format_bytes, format_shape

MAX_TILES = 10**8
_USUAL_TILE = 2**21
_LARGEST_CHUNK = 2**22
_SMALLEST_BLOCK = 2**15
_SMALLEST_CHUNK = 2**16
# Below this size, a local tile gains less from overlap than the extra threads cost.
_SMALLEST_OVERLAPPED_TILE = 2**20
# A larger tile, a larger window or a copy must cut the time to this share to be worth its space.
_WORTHWHILE_TILE = 0.98
_WORTHWHILE_WINDOW = 0.95
_WORTHWHILE_COPY = 0.98
# By the number of spatial axes. Decoding weighs more in 2D, where a pixel is quicker to denoise.
_ACCEPTABLE_DECODES = {2: 2.1, 3: 3.0}
# The usual window has these bytes for each thread and once more, or holds this many bundles. It is
# kept small, so that even a modest image fills it and a larger one takes no more memory.
_WINDOW_BYTES = {2: 12 * 10**6, 3: 23 * 10**6}
_WINDOW_BUNDLES = 16


def default_chunks(source: Source) -> Shape:
    """The output's chunks. They follow from the input alone, so that any machine can resume."""
    layout = source.layout
    stored = layout.triple(chunks_of(source.arrays["image"]), 1)
    extents = layout.triple(layout.shape, 1)
    chunky = all(side >= min(32, n) for side, n in zip(stored, extents, strict=True))
    if chunky and _SMALLEST_CHUNK <= math.prod(stored) <= _LARGEST_CHUNK:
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


def plan_first_pass(source: Source, budget: Budget) -> tuple[int, int]:
    """Fit the image's cache to the budget, and return the threads and their overlap."""
    cache = source.caches.get("image")
    sizes = [0]
    if cache:
        bundle = math.prod(cache.bundle) * source.arrays["image"].dtype.itemsize
        sizes = [max(cache.budget // 4**step, bundle) for step in range(3)]
    overlaps = (8, 4, 2, 1) if any(map(is_remote, source.arrays.values())) else (1,)
    for threads in budget.thread_choices():
        for overlap in overlaps:
            for size in sizes:
                needed = first_pass_memory(source, threads * overlap, size)
                if needed <= budget.memory:
                    if cache:
                        cache.configure(size)
                    return threads, overlap
    raise _refusal(source, budget, needed, f"the first pass on {threads} thread(s)")


def check_fits(workload: Workload, tile: Shape | None, budget: Budget) -> None:
    """Refuse a job for which even the leanest plan is too large."""
    *_, threads = budget.thread_choices()
    leanest = Plan(workload, _smallest_tile(workload, tile), _SMALLEST_BLOCK, threads)
    least = leanest.memory_with(0)
    if least > budget.memory:
        what = f"{threads} thread(s) with tiles of {format_shape(leanest.tile)}"
        if (finishing := workload.output.finish_memory) > (least - PROCESS_BYTES) / 2:
            what = f"writing the output, which holds {format_bytes(finishing)} at once"
        raise _refusal(workload.source, budget, least, what)
    if tile:
        _within_limits(leanest)


def plan_tiles(workload: Workload, tile: Shape | None, budget: Budget) -> Plan:
    """The fastest plan that fits. A given `tile` is only rounded up to whole units."""
    check_fits(workload, tile, budget)
    pixels = block_pixels(workload.source.layout, workload.halo)
    for threads in budget.thread_choices():
        smallest = Plan(workload, _smallest_tile(workload, tile), pixels, threads)
        grown = [_overlapped(smallest)] if tile else list(_growing_tiles(smallest))
        usual = _usual_window(grown[-1])
        best = replace(grown[-1], window_limit=usual)
        if best.memory <= budget.memory and _decodes_little(best):
            return _within_limits(best)
        leaner = (plan for each in grown for plan in _leaner(each))
        cuttings = sorted(leaner, key=lambda plan: plan.computing_time)
        if found := _best_reading(cuttings, usual, budget.memory):
            return _within_limits(found)
    raise AssertionError("check_fits has found a plan that fits.")


def _smallest_tile(workload: Workload, tile: Shape | None) -> Shape:
    layout, unit = workload.source.layout, workload.output.unit
    whole_units = regions.round_up(layout.whole_samples(tile or unit), unit)
    return layout.whole_samples(regions.clip(whole_units, extent(workload.region)))


def _overlapped(plan: Plan) -> Plan:
    if plan.workload.uses_a_server:
        return replace(plan, overlap=3)
    pays = math.prod(plan.tile) >= _SMALLEST_OVERLAPPED_TILE and plan.tiles > plan.all_threads
    return replace(plan, overlap=1 + pays)


def _growing_tiles(plan: Plan) -> Iterator[Plan]:
    """Double the tile along the axis that gains most, for as long as that pays.

    The image's size has no say, unless it is too small to keep the threads busy. So a larger
    image gets the same tiles, and takes the same memory.
    """
    workload, lengths = plan.workload, extent(plan.workload.region)
    largest = max(_USUAL_TILE, plan.block_pixels * 5 // 4)
    largest *= 8 if workload.sends_pixels else 2 if workload.uses_a_server else 1
    # A tile spans many frames, since the frames of its halo are read and prepared again.
    if radius := max((plan.halo[axis] for axis in workload.source.layout.frames), default=0):
        largest = max(largest, _USUAL_TILE * max(radius, 2))
    while True:
        yield _overlapped(plan)
        tile = plan.tile
        doubled = [
            replace(plan, tile=(*tile[:axis], min(2 * tile[axis], length), *tile[axis + 1 :]))
            for axis, length in reversed(list(enumerate(lengths)))
            if tile[axis] < length
        ]
        allowed = (each for each in doubled if math.prod(each.tile) <= largest and _balanced(each))
        best = min(allowed, key=lambda each: each.computing_time, default=plan)
        if best is plan or best.computing_time > _WORTHWHILE_TILE * plan.computing_time:
            return
        plan = best


def _balanced(plan: Plan) -> bool:
    """Whether every thread gets about the same work."""
    even = plan.tiles * math.prod(plan.tile) <= 1.1 * math.prod(extent(plan.workload.region))
    threads = plan.all_threads
    if plan.workload.on_cluster:
        # Workers start at different times, so even equal shares do not end together.
        return plan.tiles >= 16 * threads
    return threads == 1 or plan.tiles >= 4 * threads or (even and not plan.tiles % threads)


def _leaner(plan: Plan) -> Iterator[Plan]:
    """The plan, and those with the same tile that have less overlap or smaller blocks."""
    pixels = plan.block_pixels
    while True:
        for overlap in range(plan.overlap, 0, -1):
            yield replace(plan, block_pixels=pixels, overlap=overlap)
        if pixels == _SMALLEST_BLOCK:
            return
        pixels = max(min(pixels, math.prod(plan.tile)) * 3 // 4, _SMALLEST_BLOCK)


def _usual_window(plan: Plan) -> int:
    workload = plan.workload
    bundles = sum(math.prod(each.bundle) * each.itemsize for each in workload.chunked.values())
    each = _WINDOW_BYTES[len(workload.source.layout.space)]
    # On a cluster each thread has a window of its own, and a worker's memory serves nothing else.
    if workload.on_cluster:
        return 4 * max(2 * each, _WINDOW_BUNDLES * bundles)
    return max((plan.threads + 1) * each, _WINDOW_BUNDLES * bundles)


def _best_reading(cuttings: Sequence[Plan], usual: int, memory: int) -> Plan | None:
    """Give the fastest of `cuttings` that leaves room for it a window, or a rechunked copy.

    A window may be up to twice the usual size. A larger one would grow with the image, and is
    only for when there is no room for a copy.
    """

    def fitted(window: int, rechunks: bool = False) -> list[Plan]:
        plans = (replace(each, window_limit=window, rechunks=rechunks) for each in cuttings)
        # The window's limit is an upper bound, and far quicker to check than its true size.
        return list(islice((plan for plan in plans if plan.memory_with(window) <= memory), 1))

    if not (bare := fitted(0)) or not bare[0].workload.chunked:
        return bare[0] if bare else None
    limits = [round(usual * 2 ** (step / 2)) for step in range(-12, 3)]
    windows = bare + [plan for limit in limits for plan in fitted(limit)]
    on_cluster = bare[0].workload.on_cluster
    copies = [plan for plan in fitted(0, rechunks=True) if _has_room(plan)]
    if not copies:
        larger = (usual << step for step in range(2, (memory // usual).bit_length()))
        windows += [plan for limit in larger for plan in fitted(limit)]
    if not on_cluster:
        acceptable = list(filter(_decodes_little, windows))
        windows = acceptable or ([] if copies else windows)
    fastest = min(windows + copies, key=lambda plan: plan.time / _WORTHWHILE_COPY**plan.rechunks)
    if fastest.rechunks:
        return fastest
    good = (plan for plan in windows if _WORTHWHILE_WINDOW * plan.time <= fastest.time)
    return min(good, key=lambda plan: (plan.run.window, plan.time))


def _decodes_little(plan: Plan) -> bool:
    return plan.run.decodes <= _ACCEPTABLE_DECODES[len(plan.workload.source.layout.space)]


def _has_room(plan: Plan) -> bool:
    """Whether there is a disk for the copy that every worker sees, and that it leaves half free."""
    destination = plan.workload.output.destination
    if is_url(destination) and plan.workload.on_cluster:
        return False
    folders = [Path(tempfile.gettempdir())] if is_url(destination) else Path(destination).parents
    free = shutil.disk_usage(next(folder for folder in folders if folder.exists())).free
    return plan.scratch_bytes <= free // 2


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
