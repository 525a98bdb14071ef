"""The full-resolution tiles of a job: those that are missing, and the check of the others."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.job.receipts import Receipt, covered, load_receipts, place_of
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tasks import TileChecker, TileWriter, failures
from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.plan.execution import run_tiles
from nlm_stream.engine.progress import Progress
from nlm_stream.engine.runners.runner import Runner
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
            receipts = load_receipts(self.receipts, level.shape, level.unit)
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
        plan = self.plan
        writer = partial(
            TileWriter,
            level=self._level,
            region=self.spec.region,
            tile=plan.tile,
            folder=self.folder,
            receipts=self.receipts,
        )
        report = self._reporter("denoising", plan.tiles - number, plan.tiles)
        if number:
            run_tiles(plan, self.denoiser, writer, self.runner, self.folder, report, wanted)
        return number

    def _confirmed(self, receipts: Collection[Receipt]) -> list[Receipt]:
        """Those that the input and the stored chunks still bear out."""
        places = {(each.tile, each.place) for each in receipts}
        report, found = self._reporter("checking", 0, len(places)), []

        def collect(receipt: Receipt | None) -> None:
            if receipt is not None and receipt in receipts:
                found.append(receipt)
            report(receipt)

        def check(tile: Shape) -> None:
            run_tiles(
                replace(self.plan, tile=tile),
                self.denoiser,
                partial(TileChecker, level=self._level, region=self.spec.region, tile=tile),
                self.runner,
                self.folder,
                collect,
                lambda region: (tile, self._place(region, tile)) in places,
            )

        for tile in {each.tile for each in receipts}:
            check(tile)
        return found

    def _reporter(self, stage: str, first: int, total: int) -> Callable[[object], object]:
        done = count(first)
        self.progress(stage, next(done), total)
        return lambda _: self.progress(stage, next(done), total)
