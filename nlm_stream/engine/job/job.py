"""A file job from start to end: plan, first pass, tiles, pyramid, and the output put in place."""

import logging
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlm_stream.engine.job.finishing import finish_output
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.staging.manifest import CHECKSUM, Manifest, identity_of
from nlm_stream.engine.job.staging.staging import Staging
from nlm_stream.engine.job.tasks import TileWriter
from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.request import log_model
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.geometry import regions
from nlm_stream.methods.model.model import (
    Model,
    from_document,
    to_document,
)
from nlm_stream.methods.registry import name_of
from nlm_stream.options import identity_part

log = logging.getLogger(__name__)


@dataclass
class Job:
    spec: JobSpec
    staging: Staging
    runner: Runner
    progress: Progress

    def run(self) -> tuple[Model, Plan, int]:
        """The model, the plan, and how many tiles this run computed."""
        spec, staging = self.spec, self.staging
        with staging.locked():
            # Another run may have finished since the first check.
            staging.check(spec.request.files)
            self.runner.check_visible("output", [staging.lock])
            model, manifest = self.recognise()
            plan = spec.plan(model, self.runner)
            resumed = manifest.phase != "clearing"
            try:
                manifest = staging.begin(manifest)
                computed, finished = 0, staging.resume_point(manifest)
                if not finished and not staging.is_published(manifest):
                    folder = staging.folder(manifest)
                    computed = self._denoise(spec.denoiser(model, plan), plan, folder, resumed)
                    finished = finish_output(spec, model, folder, False, self.runner, self.progress)
                staging.publish(manifest, finished)
            except ProcessingError as error:
                raise ProcessingError(
                    f"{error} The finished tiles are kept in {staging.root}, and the same job "
                    "will resume from them."
                ) from error
        return model, plan, computed

    def recognise(self) -> tuple[Model, Manifest]:
        """The unfinished job if it is this one, and otherwise a new one, after the first pass."""
        staging = self.staging
        if staging.has_job():
            old = staging.manifest()
            changed = old and (old.differences(self._options) or old.differences(self._pixels))
            if old and not changed:
                if staging.can_resume(old):
                    log.info("Resuming the job in %s", staging.root)
                    model = from_document(old.model)
                    log_model(model)
                    return model, old
            elif not staging.overwrite:
                raise _other_job(staging.root, changed or [])
        model = self.spec.request.fit(self.runner)
        return model, Manifest(identity=self._options | self._pixels, model=to_document(model))

    @cached_property
    def _options(self) -> dict[str, Any]:
        spec, request = self.spec, self.spec.request
        source, method = request.source, request.method
        if isinstance(method, Model):
            chosen: dict[str, Any] = {"method": to_document(method)}
        else:
            chosen = {"method": name_of(method), **asdict(method)}
        # These count in their resolved form, so that two spellings of one value are one job.
        resolved = {
            "sigma": np.asarray(request.options["sigma"], object).ravel(),
            "axes": source.layout.axes,
            "slicewise": source.layout.slicewise,
            "nodata": source.nodata,
            "dtype": spec.dtype.name,
            "chunks": spec.chunks,
            "shards": spec.storage.shards,
            "levels": spec.output.shapes,
            **{name: extra.pixels.shape for name, extra in request.extras.items()},
        }
        image = source.layout.shape, request.raster.pixels.dtype.name, source.spacing, source.alpha
        return identity_of(
            **chosen | identity_part(request.options) | resolved | spec.resolved, input=image
        )

    @cached_property
    def _pixels(self) -> dict[str, Any]:
        request = self.spec.request
        # The default sample takes a moment, and is not worth a progress bar.
        progress = self.progress if request.options["sample"] else silent
        channels = range(request.source.layout.length("c"))
        surveys = (request.survey(channel, self.runner) for channel in channels)
        return identity_of(pixels=[replace(each, progress=progress)(CHECKSUM) for each in surveys])

    def _denoise(self, denoiser: Denoiser, plan: Plan, folder: str, resumed: bool) -> int:
        source = self.spec.request.source
        write = TileWriter(
            lambda _, *read: denoiser(*read), self.spec.output.levels(folder)[0], folder, resumed
        )
        region = self.spec.region
        calls = (
            Call("denoise", write, (regions.relative(t, region), t, source.sent(denoiser.reach(t))))
            for t in regions.cut(region, plan.tile)
        )
        counter = _Counter("denoising", plan.tiles, self.progress)
        self.runner.run(calls, counter)
        for cache in source.caches.values():
            cache.configure(0)
        return counter.computed


class _Counter:
    """Reports each task that ends, and counts those that had work to do."""

    def __init__(self, stage: str, total: int, progress: Progress) -> None:
        self._report = lambda done: progress(stage, done, total)
        self._done = self.computed = 0
        self._report(0)

    def __call__(self, _: int, computed: bool) -> None:
        self._done += 1
        self.computed += computed
        self._report(self._done)


def _other_job(root: str, changed: list[str]) -> InputError:
    names = {
        "release": "release of nlm-stream",
        "input": "input's shape, type or voxel size",
        "pixels": "pixels of the input, mask, flat or dark",
        "chunks": "tile or chunks",
    }
    what = ", ".join(names.get(name, name) for name in changed)
    why = f"differs from this one ({what})" if changed else "this release cannot read"
    return InputError(
        f"{root} holds an unfinished job that {why}. Run it as it was to resume it, or give "
        "--overwrite (overwrite=True in Python) to discard it."
    )
