"""What a file job is asked to make, and the plan that follows from that."""

import json
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.output.choice import plan_output
from nlm_stream.engine.plan.budget import Budget, budget_for
from nlm_stream.engine.plan.costs import Plan, Workload
from nlm_stream.engine.plan.planner import check_fits, default_chunks, plan_first_pass, plan_tiles
from nlm_stream.engine.plan.sizes import check_memory, check_sides
from nlm_stream.engine.plan.summary import announce_plan
from nlm_stream.engine.request import Request
from nlm_stream.engine.rounding import nodata_of_result
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.engine.source.source import Excerpt
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage
from nlm_stream.formats.metadata.appearance import DISPLAY_RANGES
from nlm_stream.formats.raster import Outline, Raster, cropped
from nlm_stream.formats.tiff.tags import VALUE_CALIBRATION
from nlm_stream.geometry.regions import Region, relative, start_of
from nlm_stream.methods.model.model import Model, halo_of, to_document, working_bytes

_LEANEST_WORKING_BYTES = 12


class JobSpec:
    """Making one checks every option and plans the output, but reads and writes no pixels.

    With `ome_name`, the output is an OME-Zarr image of that name, whatever its suffix.
    """

    def __init__(
        self, request: Request, destination: str | os.PathLike[str], ome_name: str | None = None
    ) -> None:
        if not isinstance(destination, str | os.PathLike):
            raise InputError(f"The destination must be a path or a URL, not {destination!r}.")
        source, layout = request.source, request.source.layout
        self.request, options = request, request.options
        self.dtype, self.ome_name = request.dtype, ome_name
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
        self.region = layout.region(options["region"] or [...])
        """The part of the image that the output holds."""
        self.nodata = nodata_of_result(source, self.dtype)
        described = replace(request.raster, axes=layout.axes, nodata=self.nodata)
        if request.extras.keys() & {"flat", "dark"}:
            # These describe the values before the correction.
            stale = DISPLAY_RANGES, VALUE_CALIBRATION
            native = {name: each for name, each in described.native.items() if name not in stale}
            described = replace(described, native=native)
        if options["region"]:
            described = replace(described, files=_files_within(described, self.region))
        outline = Outline(layout.shape, self.dtype, layout.shape)
        self.result = cropped(replace(described, pixels=outline), self.region)
        """The output's shape, type and metadata."""
        alone = self.tile and not (self.storage.chunks or self.storage.shards)
        chunks = self.tile if self.tile and alone else default_chunks(source)
        self.output = plan_output(destination, self.result, self.storage, chunks, name=ome_name)
        self.chunks = self.output.unit, self.storage.shards and self.storage.chunks
        for warning in self.output.warnings:
            request.warn(warning)

    @property
    def resolved(self) -> dict[str, Any]:
        """Options as they act on this image, so that two spellings of one value are one job."""
        request = self.request
        method = request.method.method if isinstance(request.method, Model) else request.method
        return {
            "strength": method.strength,
            "channels": request.channels,
            "region": [(part.start, part.stop) for part in self.region],
            "background": [(part.start, part.stop) for part in request.background or ()] or None,
            "voxel_size": (request.raster.scale, request.raster.units),
        }

    def budget(self, runner: Runner) -> Budget:
        return budget_for(runner, self.memory, self.request.options["workers"])

    def check_fits(self, runner: Runner) -> tuple[int, int]:
        """Refuse at once what no method could fit. Returns the first pass's threads and overlap."""
        budget = self.budget(runner)
        check_fits(self._workload(None, runner), self.tile, budget)
        return plan_first_pass(self.request.source, budget)

    def plan(self, model: Model, runner: Runner) -> Plan:
        """Plan the tiles, and set the runner to suit."""
        budget = self.budget(runner)
        plan = plan_tiles(self._workload(model, runner), self.tile, budget)
        self.request.check_dtype_holds(model, runner)
        runner.use_at_most(plan.threads)
        self.request.say(f"Workers: {runner.describe()}")
        self.request.say(announce_plan(plan, budget))
        return plan

    def _workload(self, model: Model | None, runner: Runner) -> Workload:
        layout = self.request.source.layout
        return Workload(
            self.request.source,
            self.output,
            self.dtype,
            halo_of(model, layout) if model else (0,) * len(layout.shape),
            working_bytes(model) if model else _LEANEST_WORKING_BYTES,
            processes=len(runner.workers) or 1,
            on_cluster=bool(runner.workers),
            origin=start_of(self.region),
            model_bytes=len(json.dumps(to_document(model), indent=4)) if model else 0,
        )

    def denoiser(self, model: Model, plan: Plan) -> Denoiser:
        source = self.request.source
        every_sample = self.output.shapes[0] == source.layout.whole_samples(self.output.shapes[0])
        kind = Denoiser if every_sample else _SomeSamples
        return kind(source.for_tasks(), model, self.dtype, plan.block_pixels)


def _files_within(raster: Raster, region: Region) -> tuple[str, ...]:
    """Those that hold a region, if the first axes count the files. Slices are named after them."""
    files, shape = list(filter(os.path.isfile, dict.fromkeys(raster.files))), raster.pixels.shape
    for depth in range(len(shape), 0, -1):
        if math.prod(shape[:depth]) == len(files):
            return tuple(np.array(files, object).reshape(shape[:depth])[region[:depth]].flat)
    return ()


class _SomeSamples(Denoiser):
    """For tiles that lack some colour samples. Those are computed too, as all share weights."""

    def reach(self, tile: Region) -> Region:
        return super().reach(self._widened(tile))

    def denoise(self, tile: Region, excerpt: Excerpt, out: Any = None) -> NDArray[Any]:
        widened = self._widened(tile)
        return super().denoise(widened, excerpt)[relative(tile, widened)]

    def _widened(self, tile: Region) -> Region:
        layout = self.source.layout
        axes = zip(tile, layout.shape, layout.roles, strict=True)
        return tuple(slice(0, length) if role == "s" else part for part, length, role in axes)
