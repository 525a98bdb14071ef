"""A file job from start to end: plan, first pass, tiles, pyramid, and the output put in place."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlm_stream.engine.first_pass.sampling import first_sample
from nlm_stream.engine.job.checksums import CHECKSUM
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tiles import Tiles
from nlm_stream.engine.output.finishing import finish_output, restore_tiles
from nlm_stream.engine.output.staging.base import Staging
from nlm_stream.engine.output.staging.manifest import Manifest, fingerprint_of, identity_of
from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.request import log_model
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.methods.model.model import Model, from_document, to_document
from nlm_stream.methods.registry import name_of
from nlm_stream.options import identity_part
from nlm_stream.storage.locations import JobLost
from nlm_stream.version import VERSION


@dataclass
class Job:
    spec: JobSpec
    staging: Staging
    runner: Runner
    progress: Progress
    thorough: bool = False
    """Whether to read all of the input once more, so that the output's record covers it."""

    def run(self) -> tuple[Model, Plan, int]:
        """The model, the plan, and how many tiles this run computed."""
        spec, staging = self.spec, self.staging
        with staging.locked():
            # Another run may have finished since the first check.
            staging.check(spec.request.files)
            self.runner.check_visible("output", [staging.lease.location])
            model, manifest = self.recognise()
            plan = spec.plan(model, self.runner)
            try:
                computed, finished = 0, None
                if not staging.is_published(manifest):
                    computed, finished = self._complete(model, plan, manifest)
                staging.publish(manifest, finished)
            except JobLost:
                raise
            except ProcessingError as error:
                raise ProcessingError(
                    f"{error} The finished tiles are kept in {staging.root}, and the same job "
                    "will resume from them."
                ) from error
        return model, plan, computed

    def _complete(self, model: Model, plan: Plan, manifest: Manifest) -> tuple[int, str]:
        spec, staging, runner = self.spec, self.staging, self.runner
        fingerprint = self.fingerprint + (self.all_pixels if self.thorough else "")
        resumed = manifest.phase != "clearing"
        manifest = staging.begin(manifest)
        if resumed:
            restore_tiles(spec.output, staging.folder, runner)
        denoiser, receipts = spec.denoiser(model, plan), staging.receipts(manifest)
        tiles = Tiles(spec, plan, denoiser, runner, self.progress, staging.folder, receipts)
        computed = tiles.resume() if resumed else tiles.start()
        staging.finishing(manifest)
        provenance = {
            "version": VERSION,
            "method": name_of(model.method),
            "model": to_document(model),
            "job": fingerprint,
        }
        return computed, finish_output(
            spec.output, spec.nodata, provenance, staging.folder, runner, self.progress
        )

    def recognise(self) -> tuple[Model, Manifest]:
        """The unfinished job if it is this one, and otherwise a new one, after the first pass."""
        staging, request = self.staging, self.spec.request
        if staging.has_job():
            old = staging.manifest()
            changed = old and (old.differences(self._options) or old.differences(self._pixels))
            if old and not changed:
                if staging.can_resume():
                    request.say(f"Resuming the job in {staging.root}")
                    model = from_document(old.model)
                    if not request.quiet:
                        log_model(model)
                    return model, old
            elif not staging.overwrite:
                raise other_job(staging.root, changed or [])
        model = request.fit(self.runner)
        return model, Manifest(identity=self._options | self._pixels, model=to_document(model))

    @property
    def fingerprint(self) -> str:
        """Of the options and the input's sample. The output keeps it in its record."""
        return fingerprint_of(self._options | self._pixels)

    @cached_property
    def all_pixels(self) -> str:
        """What a `thorough` job adds to its fingerprint, if the sample is not the whole input."""
        layout, fraction = self.spec.request.source.layout, self.spec.request.options["sample"]
        grid, count = first_sample(layout, 0, fraction, CHECKSUM.share)
        if count >= grid.total:
            return ""
        return fingerprint_of({"pixels": self._checksums(fraction=1, progress=silent)})[:8]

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
        return identity_of(pixels=self._checksums(progress=progress))

    def _checksums(self, **changes: Any) -> list[int]:
        request = self.spec.request
        channels = range(request.source.layout.length("c"))
        return [replace(request.survey(c, self.runner), **changes)(CHECKSUM) for c in channels]


def other_job(root: str, changed: list[str]) -> InputError:
    names = {
        "input": "input's shape, type or voxel size",
        "pixels": "pixels of the input, mask, flat or dark",
        "chunks": "tile or chunks",
    }
    what = ", ".join(names.get(name, name) for name in changed)
    why = f"that differs from this one ({what}). Run it as it was to resume it, or give"
    if not changed:
        why = "whose record is damaged, so that no release can resume it. Give"
    return InputError(
        f"{root} holds an unfinished job {why} --overwrite (overwrite=True in Python) to "
        "discard it."
    )
