"""Carrying out a plan: every tile, in the order and with the reading that the plan chose."""

import shutil
import tempfile
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.runners.heap import return_free_memory
from nlm_stream.engine.runners.machine import Limit, is_cancelled
from nlm_stream.engine.runners.runner import Call, Runner, Threads, batches
from nlm_stream.engine.source.arrays import is_dask
from nlm_stream.engine.source.cache import Window
from nlm_stream.engine.source.rechunked import Rechunked
from nlm_stream.engine.source.source import Sent
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.storage.locations import is_url

TileTask: TypeAlias = Callable[[Region, Sent], Any]

_MOST_BUNDLES_A_TASK = 32


def run_tiles(
    plan: Plan,
    denoiser: Denoiser,
    task_for: Callable[[Denoiser], TileTask],
    runner: Runner,
    folder: str,
    collect: Callable[[Any], object],
    wanted: Callable[[Region], bool] = lambda _: True,
) -> None:
    """Call `task_for(denoiser)` on each `wanted` tile, and here `collect` on each result.

    Tiles are in the image's coordinates. The denoiser that `task_for` gets reads as planned, so
    each tile must be read through it, and once. A plan that rechunks keeps its copy in `folder`.
    """
    workload, source = plan.workload, plan.workload.source
    if not is_url(folder):
        # What a run that was killed has left.
        for leftover in Path(folder).glob("copy-*"):
            shutil.rmtree(leftover, ignore_errors=True)
    for name in workload.chunked:
        source.caches[name].configure(plan.run.window if plan.holds_all else 0)
    if plan.tiles > 1:
        return_free_memory()
    windowed = () if plan.holds_all or plan.rechunks else tuple(workload.chunked)
    reading = _Reading(denoiser, task_for, windowed, plan.overlap)
    try:
        if plan.rechunks:
            with _scratch(folder) as scratch:
                _run_in_slabs(plan, reading, runner, scratch, collect, wanted)
        else:
            _run(plan, workload.region, reading, runner, collect, wanted)
    finally:
        runner.use_at_most(plan.threads)
        for each in source.caches.values():
            each.clear()


@dataclass(frozen=True)
class _Reading:
    """Gives each run of tiles its windows. On a cluster, it is the task that computes a run."""

    denoiser: Denoiser
    task_for: Callable[[Denoiser], TileTask]
    windowed: Sequence[str]
    overlap: int

    def task(self, run: Region, axis: int, tiles: int) -> TileTask:
        source, reach = self.denoiser.source, self.denoiser.reach(run)
        bundles = ((name, source.caches[name].bundle) for name in self.windowed)
        windows: Any = {name: Window(bundle, reach, axis, tiles) for name, bundle in bundles}
        source = replace(source, caches={**source.caches, **windows})
        return self.task_for(replace(self.denoiser, source=source))

    def __call__(
        self, run: Region, axis: int, tiles: Sequence[Region], sent: Sequence[Sent]
    ) -> list[Any]:
        task, results = self.task(run, axis, len(tiles)), []

        def collect(_: int, result: Any) -> None:
            results.append(result)
            if len(results) < len(tiles) and is_cancelled():
                raise ProcessingError("The job was stopped.")

        threads = Threads(Limit(1, "one task of a cluster"))
        threads.use_at_most(1, self.overlap)
        threads.run(
            (Call("denoise", task, each) for each in zip(tiles, sent, strict=True)), collect
        )
        return results


def _run(
    plan: Plan,
    region: Region,
    reading: _Reading,
    runner: Runner,
    collect: Callable[[Any], object],
    wanted: Callable[[Region], bool],
) -> None:
    source, reach = plan.workload.source, reading.denoiser.reach

    def tiles_of(run: Region, axis: int) -> Iterator[Region]:
        order = axis, *(other for other in range(len(run)) if other != axis)
        return filter(wanted, regions.cut_in_order(run, plan.tile, order))

    def each_tile() -> Iterator[Call]:
        for run in regions.cut(region, plan.run.shape):
            task = reading.task(run, plan.run.axis, regions.count(regions.extent(run), plan.tile))
            for tile in tiles_of(run, plan.run.axis):
                yield Call("denoise", task, (tile, source.sent(reach(tile))))

    def each_run() -> Iterator[Call]:
        for run, axis in _runs_of_a_cluster(plan, region, runner):
            if tiles := tuple(tiles_of(run, axis)):
                sent = [source.sent(reach(tile)) for tile in tiles]
                # A graph looks into each item of a list, and takes a tuple whole.
                yield Call("denoise", reading, (run, axis, tiles, sent if any(sent) else (*sent,)))

    if plan.workload.on_cluster:
        runner.run(each_run(), lambda _, results: [collect(result) for result in results])
    else:
        runner.use_at_most(plan.threads, plan.overlap)
        calls = each_tile()
        if reading.windowed and any(map(is_dask, source.arrays.values())):
            calls = _computed_ahead(calls, runner)
        runner.run(calls, lambda _, result: collect(result))


def _computed_ahead(calls: Iterator[Call], runner: Runner) -> Iterator[Call]:
    """The calls with numpy in place of dask arrays. Dask would not keep a window's order."""
    for batch in batches(calls, 4 * runner.threads):
        fetches = [Call("fetch", tuple, (list(call.arguments),)) for call in batch]
        for call, arguments in zip(batch, runner.gather(fetches), strict=True):
            yield call._replace(arguments=arguments)


def _runs_of_a_cluster(plan: Plan, region: Region, runner: Runner) -> Iterator[tuple[Region, int]]:
    """Each run and its axis. They get shorter if the cluster grows, and at the end."""

    @cache
    def grown(doublings: int) -> Plan:
        processes = plan.workload.processes << doublings
        return replace(plan, workload=replace(plan.workload, processes=processes))

    left = regions.count(regions.extent(region), plan.run.shape)
    for planned in regions.cut(region, plan.run.shape):
        doublings = (runner.threads // plan.all_threads).bit_length() - 1
        current = grown(doublings) if doublings > 0 else plan
        run = current.run if left > plan.all_threads else current.last_run
        left -= 1
        yield from ((part, run.axis) for part in regions.cut(planned, run.shape))


def _run_in_slabs(
    plan: Plan,
    reading: _Reading,
    runner: Runner,
    scratch: str,
    collect: Callable[[Any], object],
    wanted: Callable[[Region], bool],
) -> None:
    """Rechunk what a slab needs, denoise it, and go on. The copy slides through the image."""
    source, (shape, axis, _) = reading.denoiser.source, plan.slab
    copies = {
        name: Rechunked(source.arrays[name], each.bundle, f"{scratch}/{name}")
        for name, each in plan.workload.chunked.items()
    }
    caches = {name: each for name, each in source.caches.items() if name not in copies}
    source = replace(source, arrays={**source.arrays, **copies}, caches=caches)
    reading = replace(reading, denoiser=replace(reading.denoiser, source=source))
    copied: dict[str, set[Shape]] = {name: set() for name in copies}
    order = *(other for other in range(len(shape)) if other != axis), axis
    for slab in regions.cut_in_order(plan.workload.region, shape, order):
        tiles = list(filter(wanted, regions.cut(slab, plan.tile)))
        if not tiles:
            continue
        reach = reading.denoiser.reach(regions.hull(tiles))
        runner.use_at_most(plan.threads)
        for name, copy in copies.items():
            needed = {index for index, _ in regions.pieces(reach, copy.bundle)}
            for index in copied[name] - needed:
                copy.path(index).unlink()
            _rechunk(copy, sorted(needed - copied[name]), runner)
            copied[name] = needed
        starts = set(map(regions.start_of, tiles))
        _run(plan, slab, reading, runner, collect, partial(_starts_at, starts))


def _starts_at(starts: Container[Shape], tile: Region) -> bool:
    return regions.start_of(tile) in starts


def _rechunk(copy: Rechunked, indices: Sequence[Shape], runner: Runner) -> None:
    size = min(1 + len(indices) // (4 * runner.threads), _MOST_BUNDLES_A_TASK)
    store = partial(_store, copy)
    runner.gather([Call("rechunk", store, (tuple(each),)) for each in batches(indices, size)])


def _store(copy: Rechunked, indices: Sequence[Shape]) -> None:
    try:
        copy.store(indices)
    except InputError as error:
        raise ProcessingError(str(error)) from error
    except OSError as error:
        raise ProcessingError(
            f"Cannot write the rechunked copy of the input to {Path(copy.prefix).parent}: "
            f"{error.strerror or error}. Check that it is there, and free some space."
        ) from error


@contextmanager
def _scratch(folder: str) -> Iterator[str]:
    beside = None if is_url(folder) else folder
    with tempfile.TemporaryDirectory("", "copy-", beside, ignore_cleanup_errors=True) as scratch:
        yield scratch
