"""The driver for files: a job or its dry run, from the checks to what is reported."""

import time

from nlm_stream.engine.job.job import Job
from nlm_stream.engine.job.report import Report
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.output.staging.staging import staging_for
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.plan.summary import plan_values


def run_job(spec: JobSpec, thorough: bool = False) -> Report:
    started = time.perf_counter()
    request, options = spec.request, spec.request.options
    staging = staging_for(spec.output.destination, options["overwrite"])
    staging.check(request.files)
    with request.runner() as runner:
        spec.prepare_first_pass(runner)
        job = Job(spec, staging, runner, request.progress, thorough)
        if options["dry_run"]:
            runner.check_visible("output's folder", staging.surroundings())
            model, _ = job.recognise()
            plan, computed = spec.plan(model, runner), 0
            forecast = forecast_seconds(plan, spec.denoiser(model, plan), runner)
        else:
            (model, plan, computed), forecast = job.run(), None
        values = plan_values(plan, runner.threads, spec.budget(runner).memory, forecast)
    seconds, warnings = time.perf_counter() - started, tuple(request.warnings)
    return Report(plan.tiles, computed, seconds, model, values, warnings)
