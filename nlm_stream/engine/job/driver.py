"""The driver for files: a job or its dry run, from the checks to what is reported."""

import logging
import os
import time

from nlm_stream.engine.job.job import Job
from nlm_stream.engine.job.report import Report
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.staging.staging import staging_for
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.plan.summary import plan_values
from nlm_stream.engine.request import Request
from nlm_stream.options import ImageLike, Options

log = logging.getLogger(__name__)


def run_job(
    source: ImageLike, destination: str | os.PathLike[str], method: object, given: Options
) -> Report:
    started = time.perf_counter()
    request = Request(source, method, given)
    spec, options = JobSpec(request, destination), request.options
    staging = staging_for(spec.output.destination, options["overwrite"])
    staging.check(request.files)
    for warning in spec.warnings:
        log.warning(warning)
    with request.runner() as runner:
        spec.prepare_first_pass(runner)
        job = Job(spec, staging, runner, request.progress)
        if options["dry_run"]:
            runner.check_visible("output's folder", staging.surroundings())
            model, _ = job.recognise()
            plan, computed = spec.plan(model, runner), 0
            forecast = forecast_seconds(plan, spec.denoiser(model, plan), runner)
        else:
            (model, plan, computed), forecast = job.run(), None
        values = plan_values(plan, runner.threads, spec.budget(runner).memory, forecast)
    seconds, warnings = time.perf_counter() - started, (*spec.warnings, *request.warnings)
    return Report(plan.tiles, computed, seconds, model, values, warnings)
