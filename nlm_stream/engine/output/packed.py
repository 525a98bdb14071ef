"""Outputs that many tasks write at once, each its own section of the same files.

Compressed segments are encoded first, since their sizes decide where each will lie. Then the
headers are written, and then the segments are put in their places.
"""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import isqrt, lcm, prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.output.protocol import FILE_BYTES, Output, Tasks
from nlm_stream.engine.output.raw_level import RawLevel
from nlm_stream.engine.output.receipts import Receipt, place_of
from nlm_stream.engine.output.section import Section, open_for_writing, section_memory
from nlm_stream.errors import InputError
from nlm_stream.formats.packing import Packing, Table
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, whole

_TASK_VALUES = 2**18
"""A smaller task would cost more to schedule than to run."""
_FEWEST_TASKS = 32
_LONGEST_COMMON_SIDE = 4096
_FILES_A_TASK = 32
_TABLE_BYTES = 32
"""For each segment: its size and offset, and the copies that are made on the way to the file."""
_DIRECTORY_BYTES = 400
"""For each segment, since it may be a page of its own."""


def task_box(smallest: Shape, shape: Shape) -> Shape:
    """The whole boxes of this size that one task takes.

    The size of tasks and their number both grow with the root of the image's size, so a small
    image has enough for all workers, and a terabyte only a few thousand for the scheduler.
    """
    size = isqrt(_TASK_VALUES * prod(shape) // _FEWEST_TASKS)
    return regions.grow(smallest, shape, max(size, _TASK_VALUES), ())


def fitted_unit(unit: Shape, segment: Shape, shape: Shape) -> Shape:
    """The unit, changed only where sections of whole units would be too few to share out."""
    sides = list(regions.clip(regions.round_up(unit, segment), shape))
    for axis, length in enumerate(shape):
        # A strip spans the whole width in any case, and a unit must not.
        common = min(lcm(unit[axis], segment[axis]), length)
        if segment[axis] >= length or common <= max(_LONGEST_COMMON_SIDE, unit[axis]):
            sides[axis] = unit[axis]
    # A tile that was whole units is whole halves too.
    for axis in (axis for axis, side in enumerate(segment) if side == 1):
        while sides[axis] % 2 == 0 and _too_coarse(tuple(map(lcm, sides, segment)), shape):
            sides[axis] //= 2
    return tuple(sides)


def _too_coarse(section: Shape, shape: Shape) -> bool:
    few = regions.count(shape, section) < _FEWEST_TASKS
    return few and prod(regions.clip(section, shape)) > _TASK_VALUES


@dataclass(frozen=True)
class PackedOutput(Output):
    packing: Packing
    described: int
    """The bytes of the image's metadata, which each file may repeat."""

    @property
    def disk_bytes(self) -> int:
        return sum(map(self.packing.segments.plain_bytes, self.shapes))

    @property
    def metadata_bytes(self) -> int:
        files = len(self.packing.names) or 1
        return _DIRECTORY_BYTES * self._segment_count + files * (FILE_BYTES + self.described)

    @property
    def _segment_count(self) -> int:
        return sum(regions.count(shape, self.packing.segments.box) for shape in self.shapes)

    @property
    def finish_memory(self) -> int:
        """For the tables of all segments. Each running task needs `task_memory` besides."""
        return _TABLE_BYTES * self._segment_count

    @property
    def task_memory(self) -> int:
        return section_memory(self._raw_levels("")[0], self.packing.segments.box)

    @property
    def task_count(self) -> int:
        steps = 1 + (self.packing.segments.sizes((1,) * len(self.unit)) is None)
        sections = sum(regions.count(each.shape, self._box(each)) for each in self._raw_levels(""))
        return steps * sections + len(self._first_files())

    def finish(self, staging: str, provenance: Mapping[str, Any], tasks: Tasks) -> str:
        output, names = self._output(staging), self.packing.names
        for folder in "", *map(str, range(len(self.shapes))):
            Path(staging, "sections", folder).mkdir(exist_ok=True)
        if names:
            output.mkdir(exist_ok=True)
        places = list(self._places(self._raw_levels(staging)))
        sizes = self._sizes(staging, places, tasks)
        tables, offsets = self._lay_out(sizes)
        shares = ((first, _share(tables, first)) for first in self._first_files())
        tasks("header", partial(self._write_headers, staging, provenance), shares)
        spots = ((n, at, offsets[n][self._section(staging, n, at).grid].copy()) for n, at in places)
        tasks("place", partial(self._step, Section.place, staging), spots)
        if names and (gone := set(names) - {file.name for file in output.iterdir()}):
            raise InputError(f"The staged file {output / min(gone)} is missing.")
        return str(output)

    def restore(self, staging: str, tasks: Tasks) -> None:
        output, receipts = self._output(staging), Path(staging, "sections")
        if receipts.is_dir():
            places = self._places(self._raw_levels(staging)[:1])
            tasks("restore", partial(self._step, Section.restore, staging), places)
            shutil.rmtree(receipts)
        if output.is_dir():
            shutil.rmtree(output)
        output.unlink(missing_ok=True)

    def _output(self, staging: str) -> Path:
        return Path(staging, "finished")

    def _box(self, level: RawLevel) -> Shape:
        return task_box(tuple(map(lcm, level.unit, self.packing.segments.box)), level.shape)

    def _places(self, levels: Sequence[RawLevel]) -> Iterator[tuple[int, Region]]:
        """The level and the region of each section."""
        for level in levels:
            for region in regions.cut(whole(level.shape), self._box(level)):
                yield level.number, region

    def _section(self, staging: str, number: int, region: Region) -> Section:
        level = self._raw_levels(staging)[number]
        box = self._box(level)
        receipt = Receipt(f"{staging}/sections/{number}", box, place_of(region, box))
        return Section(self.packing, level, region, self._output(staging), receipt)

    def _step(
        self, step: Callable[..., Any], staging: str, number: int, region: Region, *more: Any
    ) -> Any:
        return step(self._section(staging, number, region), *more)

    def _sizes(
        self, staging: str, places: Sequence[tuple[int, Region]], tasks: Tasks
    ) -> list[NDArray[Any]]:
        """For each level, the bytes of each segment in its grid."""
        segments = self.packing.segments
        known = [sizes for sizes in map(segments.sizes, self.shapes) if sizes is not None]
        if known:
            return known
        grids = [np.empty(regions.counts(shape, segments.box), np.uint32) for shape in self.shapes]
        results = tasks("encode", partial(self._step, Section.encode, staging), places)
        for (number, region), sizes in zip(places, results, strict=True):
            grids[number][self._section(staging, number, region).grid] = sizes
        return grids

    def _lay_out(self, sizes: Sequence[NDArray[Any]]) -> tuple[list[Table], list[NDArray[Any]]]:
        """For each level, a table with one row a file, and the same offsets in the level's grid."""
        order, tables, offsets = self.packing.segments.order, [], []
        start: Any = self.packing.start
        for grid in sizes:
            stored = grid.transpose(order)
            rows = stored.reshape(len(self.packing.names) or 1, -1)
            ends = start + rows.cumsum(axis=1, dtype=np.int64)
            tables.append(Table(ends - rows, rows))
            offsets.append(tables[-1].offsets.reshape(stored.shape).transpose(np.argsort(order)))
            start = ends[:, -1:]
        return tables, offsets

    def _first_files(self) -> range:
        return range(0, len(self.packing.names) or 1, _FILES_A_TASK)

    def _write_headers(
        self, staging: str, provenance: Mapping[str, Any], first: int, tables: tuple[Table, ...]
    ) -> None:
        output, names = self._output(staging), self.packing.names[first : first + _FILES_A_TASK]

        def files() -> Iterator[tuple[BinaryIO, list[Table]]]:
            for row, path in enumerate([output / name for name in names] or [output]):
                with open_for_writing(path, create=True) as file:
                    yield file, [Table(offsets[row], sizes[row]) for offsets, sizes in tables]

        # A model of many channels is larger than a slice, so only the first file has it.
        opened, brief = files(), {key: each for key, each in provenance.items() if key != "model"}
        if not first:
            self.packing.write_headers(islice(opened, 1), provenance)
        self.packing.write_headers(opened, brief)


def _share(tables: Sequence[Table], first: int) -> tuple[Table, ...]:
    rows = slice(first, first + _FILES_A_TASK)
    return tuple(Table(offsets[rows], sizes[rows]) for offsets, sizes in tables)
