"""What a file job is asked to make, and the plan that follows from that."""

import logging
import os
from dataclasses import replace

from nlm_stream.engine.plan.costs import Plan, Workload
from nlm_stream.engine.plan.planner import Budget, default_chunks, plan_first_pass, plan_tiles
from nlm_stream.engine.plan.sizes import check_memory, check_sides
from nlm_stream.engine.request import Request
from nlm_stream.engine.runners.machine import allowed_memory
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.engine.source.nodata import as_value_of
from nlm_stream.engine.source.opening import check_dtype
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage
from nlm_stream.formats.output import plan_output
from nlm_stream.formats.raster import Outline
from nlm_stream.methods.model.model import (
    Model,
    halo_of,
    working_bytes,
)
from nlm_stream.terminal import format_bytes, format_shape

log = logging.getLogger(__name__)

# Dask pauses a worker at 80% of its limit.
_USABLE_ON_A_WORKER = 0.75
_LEANEST_WORKING_BYTES = 12


class JobSpec:
    """Making one checks every option and plans the output, but reads and writes no pixels."""

    def __init__(self, request: Request, destination: str | os.PathLike[str]) -> None:
        if not isinstance(destination, str | os.PathLike):
            raise InputError(f"The destination must be a path or a URL, not {destination!r}.")
        source, layout = request.source, request.source.layout
        self.request, options = request, request.options
        self.dtype = check_dtype(options["dtype"], source.dtype)
        self.memory = check_memory(options["memory"])
        tile = check_sides("tile", options["tile"], layout)
        self.tile = tile and layout.whole_samples(tile)
        self.storage = Storage(
            check_sides("chunks", options["chunks"], layout),
            check_sides("shards", options["shards"], layout),
            options["compression"],
            options["zarr_format"],
            options["levels"],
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
        chunks = self.tile if self.tile and alone else default_chunks(source)
        self.output = plan_output(destination, result, self.storage, chunks)
        self.chunks = self.output.unit, self.storage.shards and self.storage.chunks
        self.warnings += [*request.raster.warnings, *self.output.warnings]

    def _nodata_of_output(self) -> float | None:
        nodata = self.request.source.nodata
        if nodata is None or as_value_of(nodata, self.dtype) is not None:
            return nodata
        if self.dtype == self.request.source.dtype or (self.dtype.kind == "f" and nodata != nodata):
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
        return Budget(
            memory, origin, threads, bool(runner.workers or self.request.options["workers"])
        )

    def prepare_first_pass(self, runner: Runner) -> None:
        """Refuse at once what no method could fit, and keep the first pass within the limit."""
        self._plan(None, runner)
        runner.use_at_most(plan_first_pass(self.request.source, self.budget(runner)))

    def plan(self, model: Model, runner: Runner) -> Plan:
        """Plan the tiles, and set the runner and the cache to suit."""
        plan = self._plan(model, runner)
        runner.use_at_most(plan.threads)
        if cache := self.request.source.caches.get("image"):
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

    def _plan(self, model: Model | None, runner: Runner) -> Plan:
        layout = self.request.source.layout
        workload = Workload(
            self.request.source,
            self.output,
            self.dtype,
            halo_of(model, layout) if model else (0,) * len(layout.shape),
            working_bytes(model) if model else _LEANEST_WORKING_BYTES,
            processes=len(runner.workers) or 1,
            remote=bool(runner.workers),
        )
        return plan_tiles(workload, self.tile, self.budget(runner))

    def denoiser(self, model: Model, plan: Plan) -> Denoiser:
        return Denoiser(self.request.source.for_tasks(), model, self.dtype, plan.block_pixels)
