"""The first pass: global statistics as dask reductions over a sample of blocks."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from nlm_stream.engine.first_pass.sampling import SampleGrid, first_sample
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.runners.runner import Call, Runner, batches
from nlm_stream.engine.source.arrays import chunks_of
from nlm_stream.engine.source.source import Excerpt, Sent, Source
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.blocks import Result, Statistic, StoredBlock, Triple
from nlm_stream.geometry.regions import Region, Shape, extent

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


@dataclass(frozen=True)
class _Reach:
    """What a statistic reads for one block: its halo, and perhaps the next frame."""

    layout: Layout
    halo: Triple
    time: int
    """The axis along which the next frame lies, or -1."""

    def __call__(self, box: Region) -> Region:
        both = regions.hull([box, self._next(box)]) if self.time >= 0 else box
        return regions.with_halo(both, self.layout.per_axis(self.halo, 0), self.layout.shape)

    def block(self, excerpt: Excerpt, box: Region) -> StoredBlock:
        following = excerpt.block(self._next(box), self.halo) if self.time >= 0 else None
        return replace(excerpt.block(box, self.halo), next_frame=following)

    def _next(self, box: Region) -> Region:
        at = box[self.time].start
        at += 1 if at + 1 < self.layout.shape[self.time] else -1
        return (*box[: self.time], slice(at, at + 1), *box[self.time + 1 :])


@dataclass
class FirstPass:
    """The `Survey` of one channel."""

    source: Source
    runner: Runner
    fraction: float | None
    channel: int
    progress: Progress = silent
    repeat: Source | None = None
    """With one, each colour sample of a block is followed by this one's."""
    within: Region | None = None
    """The part of the image to sample, if not all. It is not searched further."""
    _searches: dict[int, tuple[list[Shape], bool]] = field(default_factory=dict)

    def __call__(self, statistic: Statistic[StoredBlock, Any, Result]) -> Result:
        layout, share = self.source.layout, statistic.share
        grid, count = first_sample(layout, self.channel, self.fraction, share, self.within)
        part = self._reduce(statistic, map(grid.region, grid.spread(count)), count)
        if count < grid.total and not self.within and not statistic.enough(part):
            for boxes in self._extra_samples(grid, count):
                part = statistic.merge(part, self._reduce(statistic, boxes, len(boxes)))
                if statistic.enough(part):
                    break
        return statistic.finish(part)

    def _reduce(
        self, statistic: Statistic[StoredBlock, Any, Any], boxes: Iterable[Region], count: int
    ) -> Any:
        """Workers merge each run of blocks in order, and the runs are merged in order here."""
        layout = self.source.layout
        time = layout.axes.rfind("t") if statistic.next_frame else -1
        reach = _Reach(layout, statistic.halo, time if layout.shape[time] > 1 else -1)
        measure = partial(
            _measure, [each.for_tasks() for each in self._sources], statistic.of_block, reach
        )
        merge = partial(_merge_in_order, statistic.merge)
        calls = (
            Call("merge", merge, (list(self._tasks("measure", measure, run, reach)),))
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
        self,
        name: str,
        function: Callable[..., Any],
        boxes: Sequence[Region],
        reach: Callable[[Region], Region],
    ) -> Iterator[Call]:
        for group in self._groups(boxes):
            sent = ([each.sent(reach(boxes[i])) for i in group] for each in self._sources)
            yield Call(name, function, (tuple((i, boxes[i]) for i in group), *sent))

    @property
    def _sources(self) -> list[Source]:
        return [self.source, self.repeat] if self.repeat else [self.source]

    def _groups(self, boxes: Sequence[Region]) -> Iterator[list[int]]:
        """Blocks that start in the same chunk go to one task, and so do very small ones."""
        cache = self.source.caches.get("image")
        chunks = cache.bundle if cache else chunks_of(self.source.arrays["image"])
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

    def _extra_samples(self, first: SampleGrid, count: int) -> Iterator[list[Region]]:
        """Further samples, of blocks that are unread and have something in them."""
        grid = SampleGrid.small(self.source.layout, self.channel)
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
        grid = SampleGrid.large(self.source.layout, self.channel)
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

    def _search(self, grid: SampleGrid, count: int) -> tuple[list[Shape], bool]:
        """The small blocks that vary within `count` large ones, and whether a pixel is invalid."""
        small = SampleGrid.small(self.source.layout, self.channel)
        look = partial(_look_inside, self.source.for_tasks(), small)
        # A small block can reach past the large one in which it starts.
        boxes = [
            regions.hull(map(small.region, small.indices_in(grid.region(index))))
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
        self.runner.run(self._tasks("search", look, boxes, tuple), collect)
        return sorted(found), met_invalid


def varies(block: StoredBlock) -> bool:
    """Whether a block without a halo has two different valid values in some sample."""
    return _inspect(block)[0]


def _inspect(block: StoredBlock) -> tuple[bool, bool]:
    """Whether it varies, and whether it has invalid pixels."""
    values, valid = block.values, block.valid
    if values.dtype.kind == "f":
        finite = np.isfinite(values).all(axis=0)
        valid = finite if valid is None else valid & finite
    if valid is None or valid.all():
        return any(sample.min() < sample.max() for sample in values), False
    return bool(valid.any()) and any(s.min() < s.max() for s in values[:, valid]), True


def _read(
    source: Source, wanted: Sequence[Region], sent_by_region: Sequence[Sent]
) -> list[Excerpt]:
    try:
        return source.read(wanted, sent_by_region)
    except InputError as error:
        # A file that is decoded in one piece is simply unreadable. One bad chunk fails the run,
        # in whichever pass it is met.
        if any(regions.count(each.shape, each.chunks) > 1 for each in source.arrays.values()):
            raise ProcessingError(str(error)) from error
        raise


def _measure(
    sources: Sequence[Source],
    of_block: Callable[[StoredBlock], Any],
    reach: _Reach,
    boxes: Sequence[tuple[int, Region]],
    *sent: Sequence[Sent],
) -> dict[int, Any]:
    wanted = [reach(box) for _, box in boxes]
    excerpts = (_read(source, wanted, each) for source, each in zip(sources, sent, strict=True))
    return {
        number: of_block(reduce(_interleaved, (reach.block(each, box) for each in exposures)))
        for (number, box), *exposures in zip(boxes, *excerpts, strict=True)
    }


def _interleaved(image: StoredBlock, repeat: StoredBlock) -> StoredBlock:
    values = np.stack([image.values, repeat.values], axis=1).reshape(-1, *image.values.shape[1:])
    masks = [each.valid for each in (image, repeat) if each.valid is not None]
    valid = reduce(np.logical_and, masks) if masks else None
    following = None
    if image.next_frame and repeat.next_frame:
        following = _interleaved(image.next_frame, repeat.next_frame)
    return replace(image, values=values, valid=valid, next_frame=following)


def _merge_in_order(merge: Callable[[Any, Any], Any], groups: Sequence[dict[int, Any]]) -> Any:
    parts = {number: part for group in groups for number, part in group.items()}
    return reduce(merge, (parts[number] for number in sorted(parts)))


def _look_inside(
    source: Source,
    grid: SampleGrid,
    boxes: Sequence[tuple[int, Region]],
    sent_by_region: Sequence[Sent],
    *_: Sequence[Sent],
) -> tuple[list[Shape], bool, int]:
    found, met_invalid = [], False
    for excerpt in _read(source, [box for _, box in boxes], sent_by_region):
        anything, invalid = _inspect(excerpt.block(excerpt.region, (0, 0, 0)))
        met_invalid |= invalid
        for index in grid.indices_in(excerpt.region) if anything else ():
            if varies(excerpt.block(grid.region(index), (0, 0, 0))):
                found.append(index)
    return found, met_invalid, len(boxes)
