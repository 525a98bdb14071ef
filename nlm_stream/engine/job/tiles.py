"""The full-resolution tiles of a job: those that are missing, and the check of the others."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.failures import failures
from nlm_stream.engine.job.execution import TileTask, run_tiles
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tasks import TileTasks
from nlm_stream.engine.output.receipts import Receipt, covered, list_receipts, place_of
from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.progress import Progress
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.engine.source.source import Sent
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.formats.raster import Level
from nlm_stream.geometry.regions import Region, Shape, relative


@dataclass
class Tiles:
    spec: JobSpec
    plan: Plan
    denoiser: Denoiser
    runner: Runner
    progress: Progress
    folder: str
    receipts: str

    def start(self) -> int:
        """Compute them all, and return their number."""
        return self._compute(self.plan.tiles, lambda _: True)

    def resume(self) -> int:
        """Compute those that are missing or no longer right, and return their number.

        The check comes last. So new work starts at once, and a job that is stopped by one time
        limit after another does not spend each run on checking the same tiles.
        """
        level, tile = self._level, self.plan.tile
        with failures(f"Listing {self.receipts}"):
            receipts = list_receipts(self.receipts, level.shape, level.unit)
        claimed = covered(receipts, level.shape, level.unit, tile)
        computed = self._compute_where(~claimed)
        if not claimed.any():
            return computed
        wrong = claimed & ~covered(self._confirmed(receipts), level.shape, level.unit, tile)
        if wrong.any():
            self.spec.request.warn(
                f"{int(wrong.sum()):,} finished tile(s) had to be done again: their input has "
                "changed, or what was stored of them was damaged."
            )
            computed += self._compute_where(wrong)
        return computed

    @property
    def _level(self) -> Level:
        return self.spec.output.levels(self.folder)[0]

    def _place(self, region: Region, tile: Shape) -> Shape:
        return place_of(relative(region, self.spec.region), tile)

    def _compute_where(self, flags: NDArray[np.bool_]) -> int:
        return self._compute(int(flags.sum()), lambda t: flags[self._place(t, self.plan.tile)])

    def _compute(self, number: int, wanted: Callable[[Region], bool]) -> int:
        report = self._reporter("denoising", self.plan.tiles - number, self.plan.tiles)
        if number:
            self._each_tile(TileTasks.write, self.plan, wanted, report)
        return number

    def _confirmed(self, receipts: Collection[Receipt]) -> list[Receipt]:
        """Those that the input and the stored chunks still bear out."""
        report, found = self._reporter("checking", 0, len(receipts)), []

        def collect(receipt: Receipt | None) -> None:
            found.append(receipt)
            report(receipt)

        def has_receipt(box: Shape, tile: Region) -> bool:
            return Receipt(self.receipts, box, self._place(tile, box)) in receipts

        for box in {each.box for each in receipts}:
            plan = replace(self.plan, tile=box)
            self._each_tile(TileTasks.check, plan, partial(has_receipt, box), collect)
        return list(filter(None, found))

    def _each_tile(
        self,
        task: Callable[[TileTasks, Region, Sent], Any],
        plan: Plan,
        wanted: Callable[[Region], bool],
        collect: Callable[[Any], object],
    ) -> None:
        place = self._level, self.spec.region, plan.tile, self.folder, self.receipts
        task_for = partial(_bound, task, place)
        run_tiles(plan, self.denoiser, task_for, self.runner, self.folder, collect, wanted)

    def _reporter(self, stage: str, first: int, total: int) -> Callable[[object], object]:
        done = count(first)
        self.progress(stage, next(done), total)
        return lambda _: self.progress(stage, next(done), total)


def _bound(task: Callable[..., Any], place: tuple[Any, ...], denoiser: Denoiser) -> TileTask:
    return partial(task, TileTasks(denoiser, *place))
