"""The first pass: global statistics as dask reductions over a sample of blocks."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from nlm_stream.blocks import Block, Result, Statistic, Triple
from nlm_stream.engine import grids
from nlm_stream.engine.arrays import chunks_of
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.runner import Call, Runner, batches
from nlm_stream.engine.sampling import Grid, first_sample
from nlm_stream.engine.scene import Parcel, Scene, Window
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.formats.raster import Region, Shape
from nlm_stream.formats.regions import extent

log = logging.getLogger(__name__)

STAGE = "first pass"
TASK_VALUES = 2**22
"""The most that one task reads, unless a single block is larger."""
_SMALLEST_TASK_PIXELS = 2**17
_BLOCKS_A_MERGE = 64

# When a sample has too little in it, this many large blocks are searched for usable pixels. The
# widest search is for images with invalid pixels: one that looks constant may be empty storage.
_SEARCHES = 32, 512
_WIDEST_SEARCH = 8192
_MOST_EXTRA_SAMPLES = 4


@dataclass
class FirstPass:
    """The `Survey` of one channel."""

    scene: Scene
    runner: Runner
    fraction: float | None
    channel: int
    progress: Progress = silent
    _searches: dict[int, tuple[list[Shape], bool]] = field(default_factory=dict)

    def __call__(self, statistic: Statistic[Block, Any, Result]) -> Result:
        grid, count = first_sample(self.scene.layout, self.channel, self.fraction, statistic.share)
        part = self._reduce(statistic, map(grid.region, grid.spread(count)), count)
        if count < grid.total and not statistic.enough(part):
            for boxes in self._extra_samples(grid, count):
                part = statistic.merge(part, self._reduce(statistic, boxes, len(boxes)))
                if statistic.enough(part):
                    break
        return statistic.finish(part)

    def _reduce(
        self, statistic: Statistic[Block, Any, Any], boxes: Iterable[Region], count: int
    ) -> Any:
        """Workers merge each run of blocks in order, and the runs are merged in order here."""
        measure = partial(_measure, self.scene.for_tasks(), statistic.of_block, statistic.halo)
        merge = partial(_merge_in_order, statistic.merge)
        calls = (
            Call("merge", merge, (list(self._tasks("measure", measure, run, statistic.halo)),))
            for run in batches(boxes, _BLOCKS_A_MERGE)
        )
        early: dict[int, Any] = {}
        merged, total = 0, None

        def collect(number: int, part: Any) -> None:
            nonlocal merged, total
            early[number] = part
            while merged in early:
                part = early.pop(merged)
                total = statistic.merge(total, part) if merged else part
                merged += 1
                self.progress(STAGE, min(merged * _BLOCKS_A_MERGE, count), count)

        self.progress(STAGE, 0, count)
        self.runner.run(calls, collect, weight=_BLOCKS_A_MERGE)
        return total

    def _tasks(
        self, name: str, function: Callable[..., Any], boxes: Sequence[Region], halo: Triple
    ) -> Iterator[Call]:
        layout = self.scene.layout
        for group in self._groups(boxes):
            reach = (
                grids.with_halo(boxes[i], layout.per_axis(halo, 0), layout.shape) for i in group
            )
            parcels = [self.scene.parcel(region) for region in reach]
            yield Call(name, function, (tuple((i, boxes[i]) for i in group), parcels))

    def _groups(self, boxes: Sequence[Region]) -> Iterator[list[int]]:
        """Blocks that start in the same chunk go to one task, and so do very small ones."""
        cache = self.scene.caches.get("image")
        chunks = cache.cell if cache else chunks_of(self.scene.arrays["image"])
        homes = [tuple(p.start // n for p, n in zip(box, chunks, strict=True)) for box in boxes]
        group: list[int] = []
        values = 0
        for number in sorted(range(len(boxes)), key=homes.__getitem__):
            size = math.prod(extent(boxes[number]))
            if group:
                shared = cache and homes[number] == homes[group[-1]]
                if values + size > (TASK_VALUES if shared else _SMALLEST_TASK_PIXELS):
                    yield group
                    group, values = [], 0
            group.append(number)
            values += size
        yield group

    def _extra_samples(self, first: Grid, count: int) -> Iterator[list[Region]]:
        """Further samples, of blocks that are unread and have something in them."""
        grid = Grid.small(self.scene.layout, self.channel)
        read = {at for index in first.spread(count) for at in grid.indices_in(first.region(index))}
        allowance = _MOST_EXTRA_SAMPLES * grid.default_count
        for found in self._ever_wider_searches():
            while allowance > 0 and (unread := [index for index in found if index not in read]):
                chosen = unread[:: -(-len(unread) // grid.default_count)]
                read.update(chosen)
                allowance -= len(chosen)
                yield [grid.region(index) for index in chosen]
            if allowance <= 0:
                return

    def _ever_wider_searches(self) -> Iterator[list[Shape]]:
        grid = Grid.large(self.scene.layout, self.channel)
        met_invalid = False
        for count in (*_SEARCHES, _WIDEST_SEARCH):
            if count == _WIDEST_SEARCH and not met_invalid:
                return
            if count not in self._searches:
                self._searches[count] = self._search(grid, count)
            found, met_invalid = self._searches[count]
            yield found
            if count >= grid.total:
                return

    def _search(self, grid: Grid, count: int) -> tuple[list[Shape], bool]:
        """The small blocks that vary within `count` large ones, and whether a pixel is invalid."""
        small = Grid.small(self.scene.layout, self.channel)
        look = partial(_look_inside, self.scene.for_tasks(), small)
        # A small block can reach past the large one in which it starts.
        boxes = [
            grids.hull(map(small.region, small.indices_in(grid.region(index))))
            for index in grid.spread(count)
        ]
        found: list[Shape] = []
        met_invalid, done = False, 0

        def collect(_: int, result: tuple[list[Shape], bool, int]) -> None:
            nonlocal met_invalid, done
            found.extend(result[0])
            met_invalid |= result[1]
            done += result[2]
            self.progress(STAGE, done, len(boxes))

        self.progress(STAGE, 0, len(boxes))
        self.runner.run(self._tasks("search", look, boxes, (0, 0, 0)), collect)
        return sorted(found), met_invalid


def varies(block: Block) -> bool:
    """Whether a block without a halo has two different valid values in some sample."""
    return _inspect(block)[0]


def _inspect(block: Block) -> tuple[bool, bool]:
    """Whether it varies, and whether it has invalid pixels."""
    values, valid = block.values, block.valid
    if values.dtype.kind == "f":
        finite = np.isfinite(values).all(axis=0)
        valid = finite if valid is None else valid & finite
    if valid is None or valid.all():
        return any(sample.min() < sample.max() for sample in values), False
    return bool(valid.any()) and any(s.min() < s.max() for s in values[:, valid]), True


def _read(scene: Scene, wanted: Sequence[Region], parcels: Sequence[Parcel]) -> list[Window]:
    try:
        return scene.read(wanted, parcels)
    except InputError as error:
        # A file that is decoded in one piece is simply unreadable. One bad chunk fails the run,
        # in whichever pass it is met.
        if any(grids.count(each.shape, each.chunks) > 1 for each in scene.arrays.values()):
            raise ProcessingError(str(error)) from error
        raise


def _measure(
    scene: Scene,
    of_block: Callable[[Block], Any],
    halo: Triple,
    boxes: Sequence[tuple[int, Region]],
    parcels: Sequence[Parcel],
) -> dict[int, Any]:
    margin, shape = scene.layout.per_axis(halo, 0), scene.layout.shape
    windows = _read(scene, [grids.with_halo(box, margin, shape) for _, box in boxes], parcels)
    pairs = zip(boxes, windows, strict=True)
    return {number: of_block(window.block(box, halo)) for (number, box), window in pairs}


def _merge_in_order(merge: Callable[[Any, Any], Any], groups: Sequence[dict[int, Any]]) -> Any:
    parts = {number: part for group in groups for number, part in group.items()}
    return reduce(merge, (parts[number] for number in sorted(parts)))


def _look_inside(
    scene: Scene, grid: Grid, boxes: Sequence[tuple[int, Region]], parcels: Sequence[Parcel]
) -> tuple[list[Shape], bool, int]:
    found, met_invalid = [], False
    for window in _read(scene, [box for _, box in boxes], parcels):
        anything, invalid = _inspect(window.block(window.region, (0, 0, 0)))
        met_invalid |= invalid
        for index in grid.indices_in(window.region) if anything else ():
            if varies(window.block(grid.region(index), (0, 0, 0))):
                found.append(index)
    return found, met_invalid, len(boxes)
