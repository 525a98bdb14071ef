"""A file job from start to end: checks, first pass, plan, tiles, and the output put in place."""

import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass

from nlm_stream.engine.failures import failures
from nlm_stream.engine.job.identity import Identity
from nlm_stream.engine.job.report import Report
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tiles import Tiles
from nlm_stream.engine.output.finishing import finish_output, restore_tiles
from nlm_stream.engine.output.staging.base import Staging
from nlm_stream.engine.output.staging.guards import is_taken, record_at
from nlm_stream.engine.output.staging.manifest import Manifest
from nlm_stream.engine.output.staging.staging import staging_for
from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.plan.summary import plan_values
from nlm_stream.engine.request import log_model
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.methods.model.model import Model, from_document, to_document
from nlm_stream.methods.registry import name_of
from nlm_stream.storage.locations import JobLost
from nlm_stream.version import VERSION


def run_job(spec: JobSpec, keeps: bool = False, spared: str = "") -> Report:
    """A job that `keeps` leaves an output alone if it proves to be the job's own, and whole.

    With `spared` it replaces no other either, and that is the message.
    """
    started, request = time.perf_counter(), spec.request
    staging = staging_for(spec.output.destination, request.options["overwrite"] and not spared)
    staging.check_apart(request.files)
    staging.look()
    if not keeps:
        staging.check_free()
    is_dry = request.options["dry_run"]
    with request.runner() as runner:
        runner.use_at_most(*spec.check_fits(runner))
        with nullcontext() if is_dry else staging.locked():
            if is_dry:
                runner.check_visible("output's folder", staging.surroundings())
            else:
                runner.check_visible("output", [staging.lease.location])
            job = Job(spec, staging, runner, Identity(spec, runner), keeps, spared)
            model, manifest = job.recognise()
            plan, computed, forecast = spec.plan(model, runner), 0, None
            if manifest and is_dry:
                forecast = forecast_seconds(plan, spec.denoiser(model, plan), runner)
            elif manifest:
                computed = job.run(model, plan, manifest)
        values = plan_values(plan, runner.threads, spec.budget(runner).memory, forecast)
    seconds, warnings = time.perf_counter() - started, tuple(request.warnings)
    return Report(plan.tiles, computed, seconds, model, values, warnings)


@dataclass
class Job:
    spec: JobSpec
    staging: Staging
    runner: Runner
    identity: Identity
    keeps: bool = False
    spared: str = ""

    def recognise(self) -> tuple[Model, Manifest | None]:
        """The unfinished job if it is this one, or a new one. No manifest if all is done."""
        staging, request, objection = self.staging, self.spec.request, ""
        looks = self.keeps and not staging.has_job()
        record = record_at(staging.destination) if looks else {}
        if record and not (objection := self.identity.objection(str(record.get("job")))):
            with suppress(KeyError, InputError):  # An MRC file has no room for the model.
                return from_document(record["model"]), None
            return request.fit(self.runner), None
        if self.spared and is_taken(staging.destination) and not staging.is_published():
            raise InputError(self.spared)
        staging.check_free(objection)
        if old := staging.resumable(self.identity.parts()):
            request.say(f"Resuming the job in {staging.root}")
            model = from_document(old.model)
            if not request.quiet:
                log_model(model)
            return model, old
        model = request.fit(self.runner)
        options, pixels = self.identity.parts()
        return model, Manifest(identity=options | pixels, model=to_document(model))

    def run(self, model: Model, plan: Plan, manifest: Manifest) -> int:
        """Returns how many tiles it computed."""
        try:
            computed, finished = 0, None
            if manifest.finished is None or not self.staging.is_published():
                computed, finished = self._complete(model, plan, manifest)
            self.staging.publish(manifest, finished)
        except JobLost:
            raise
        except ProcessingError as error:
            raise ProcessingError(
                f"{error} The finished tiles are kept in {self.staging.root}, and the same job "
                "will resume from them."
            ) from error
        return computed

    def _complete(self, model: Model, plan: Plan, manifest: Manifest) -> tuple[int, str]:
        spec, staging, runner = self.spec, self.staging, self.runner
        output, folder, progress = spec.output, staging.folder, spec.request.progress
        digest = self.identity.of_input(self.keeps)
        resumed = manifest.phase != "clearing"
        manifest = staging.begin(manifest)
        if resumed:
            restore_tiles(output, folder, runner)
        denoiser, receipts = spec.denoiser(model, plan), staging.receipts(manifest)
        tiles = Tiles(spec, plan, denoiser, runner, progress, folder, receipts)
        computed = tiles.resume() if resumed else tiles.start()
        staging.finishing(manifest)
        with failures("Reading the tiles back"):
            digest += self.identity.of_result(output.levels(folder)[0], self.keeps)
        provenance = {
            "version": VERSION,
            "method": name_of(model.method),
            "model": to_document(model),
            "job": digest,
        }
        return computed, finish_output(output, spec.nodata, provenance, folder, runner, progress)
