"""What a file job is asked to make, and the plan that follows from that."""

import logging
import os
from dataclasses import replace
from typing import Any

from nlm_stream.engine.costs import Plan, Work
from nlm_stream.engine.denoiser import Denoiser
from nlm_stream.engine.inputs import check_dtype
from nlm_stream.engine.machine import allowed_memory
from nlm_stream.engine.nodata import as_value_of
from nlm_stream.engine.planner import Budget, default_chunks, plan_first_pass, plan_tiles
from nlm_stream.engine.request import Request
from nlm_stream.engine.runner import Runner
from nlm_stream.engine.sizes import (
    check_memory,
    check_sides,
    check_tile,
)
from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage
from nlm_stream.formats.output import plan_output
from nlm_stream.formats.raster import Outline
from nlm_stream.methods.fitted import Fitted
from nlm_stream.terminal import format_bytes, format_shape

log = logging.getLogger(__name__)

# Dask pauses a worker at 80% of its limit.
_USABLE_ON_A_WORKER = 0.75
_LEANEST_WORKING_BYTES = 12


class Order:
    """Making one checks every option and plans the output, but reads and writes no pixels."""

    def __init__(
        self,
        request: Request,
        destination: str | os.PathLike[str],
        storage: Storage,
        dtype: Any = None,
        tile: Any = None,
        memory: Any = None,
    ) -> None:
        if not isinstance(destination, str | os.PathLike):
            raise InputError(f"The destination must be a path or a URL, not {destination!r}.")
        scene, layout = request.scene, request.scene.layout
        self.request = request
        self.dtype = check_dtype(dtype, scene.dtype)
        self.memory = check_memory(memory)
        self.tile = check_tile(tile, layout)
        self.storage = replace(
            storage,
            chunks=check_sides("chunks", storage.chunks, layout),
            shards=check_sides("shards", storage.shards, layout),
        )
        self.warnings: list[str] = []
        self.nodata = self._nodata_of_output()
        result = replace(
            request.raster,
            pixels=Outline(layout.shape, self.dtype, layout.shape),
            axes=layout.axes,
            nodata=self.nodata,
        )
        alone = self.tile and not (self.storage.chunks or self.storage.shards)
        chunks = self.tile if self.tile and alone else default_chunks(scene)
        self.output = plan_output(destination, result, self.storage, chunks)
        self.chunks = self.output.unit, self.storage.shards and self.storage.chunks
        self.warnings += [*request.raster.warnings, *self.output.warnings]

    def _nodata_of_output(self) -> float | None:
        nodata = self.request.scene.nodata
        if nodata is None or as_value_of(nodata, self.dtype) is not None:
            return nodata
        if self.dtype == self.request.scene.dtype or (self.dtype.kind == "f" and nodata != nodata):
            return nodata
        self.warnings.append(
            f"{self.dtype} cannot hold the nodata value {nodata:g}, so missing pixels are clipped "
            "to its range and are no longer marked."
        )
        return None

    def budget(self, runner: Runner) -> Budget:
        if runner.workers:
            threads, limit = min(runner.workers, key=lambda each: each[1] / each[0])
            usable = round(_USABLE_ON_A_WORKER * limit)
            default = usable, f"three quarters of a worker's {format_bytes(limit)}"
        else:
            threads, allowed = self.request.threads().threads, allowed_memory()
            default = allowed.value * 3 // 4, f"three quarters of {allowed.origin}"
        memory, origin = (self.memory, "as asked") if self.memory else default
        return Budget(memory, origin, threads, bool(runner.workers or self.request.workers))

    def prepare_first_pass(self, runner: Runner) -> None:
        """Refuse at once what no method could fit, and keep the first pass within the limit."""
        self._plan(None, runner)
        runner.use_at_most(plan_first_pass(self.request.scene, self.budget(runner)))

    def plan(self, fitted: Fitted, runner: Runner) -> Plan:
        """Plan the tiles, and set the runner and the cache to suit."""
        plan = self._plan(fitted, runner)
        runner.use_at_most(plan.threads)
        if cache := self.request.scene.caches.get("image"):
            cache.configure(*plan.cache)
        log.info("Workers: %s", runner.describe())
        budget = self.budget(runner)
        log.info(
            "Tiles: %s of %s, in about %s of memory%s; the limit is %s (%s)",
            f"{plan.tiles:,}",
            format_shape(plan.tile),
            format_bytes(plan.memory),
            " a worker" if runner.workers else "",
            format_bytes(budget.memory),
            budget.origin,
        )
        return plan

    def _plan(self, fitted: Fitted | None, runner: Runner) -> Plan:
        work = Work(
            self.request.scene,
            self.output,
            self.dtype,
            fitted.halo if fitted else (0, 0, 0),
            fitted.working_bytes if fitted else _LEANEST_WORKING_BYTES,
            processes=len(runner.workers) or 1,
            remote=bool(runner.workers),
        )
        return plan_tiles(work, self.tile, self.budget(runner))

    def denoiser(self, fitted: Fitted, plan: Plan) -> Denoiser:
        return Denoiser(self.request.scene.for_tasks(), fitted, self.dtype, plan.block_pixels)
