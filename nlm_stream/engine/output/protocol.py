"""What every kind of output offers a job, and how it shares its work among tasks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np

from nlm_stream.engine.output.raw_level import RawLevel
from nlm_stream.formats.raster import Level, Pixels
from nlm_stream.formats.registry import open_raster
from nlm_stream.geometry.regions import Shape, clip

Tasks: TypeAlias = Callable[[str, Callable[..., Any], Iterable[tuple[Any, ...]]], Sequence[Any]]
"""Calls a function with each tuple of arguments, as tasks of one name, and returns the results."""

FILE_BYTES = 4096
"""What a file takes on most disks, however little it holds."""


@dataclass(frozen=True)
class Output(ABC):
    """A small, picklable plan. Shapes are in the source's order of axes.

    `staging` is a local folder, of which the output uses `levels`, `sections` and `finished`.
    A destination that is a URL is written in place.
    """

    destination: str
    """An absolute path or a URL."""
    shapes: tuple[Shape, ...]
    """One a level, the full resolution first."""
    dtype: np.dtype[Any]
    unit: Shape
    """The chunk or shard at full resolution, which one task must write whole."""
    warnings: tuple[str, ...]
    """What the format cannot hold."""

    @property
    def pixel_bytes(self) -> int:
        return sum(map(prod, self.shapes)) * self.dtype.itemsize

    @property
    def disk_bytes(self) -> int:
        """The most that pixels take, staged and in the output, if nothing compresses."""
        return self.pixel_bytes

    @property
    def metadata_bytes(self) -> int:
        """About the most that the output holds beside its pixels and its model."""
        return 0

    @property
    @abstractmethod
    def finish_memory(self) -> int:
        """The most bytes that `finish` holds at once."""

    @property
    def task_memory(self) -> int:
        """The most bytes that each of its tasks holds, where there are many."""
        return 0

    @property
    def task_count(self) -> int:
        """How many tasks `finish` runs."""
        return 1

    def levels(self, staging: str) -> Sequence[Level]:
        """Where the tiles go. They have no metadata, so no reader opens them."""
        return self._raw_levels(staging)

    @abstractmethod
    def finish(self, staging: str, provenance: Mapping[str, Any], tasks: Tasks) -> str:
        """Complete the output from full levels, which it may use up, and return what to rename."""

    def restore(self, staging: str, tasks: Tasks) -> None:  # noqa: B027
        """Undo a `finish` that was cut short, so that the first level has its chunks again."""

    def published(self) -> Sequence[Pixels]:
        """The pixels at the destination, in any order of axes, and lower levels if they can be had.

        What has gone from there is an error, now or as it is read, and never zeros.
        """
        return [open_raster(self.destination).pixels]

    def _raw_levels(self, staging: str) -> list[RawLevel]:
        levels = enumerate(self.shapes)
        return [RawLevel(staging, n, at, self.dtype, clip(self.unit, at)) for n, at in levels]
