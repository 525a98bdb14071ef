"""The driver for files: a job or its dry run, from the checks to what is reported."""

import logging
from typing import Any, NamedTuple

from nlm_stream.engine.forecast import forecast_seconds
from nlm_stream.engine.inputs import check_flag
from nlm_stream.engine.job import Job
from nlm_stream.engine.order import Order
from nlm_stream.engine.progress import Progress
from nlm_stream.engine.staging import staging_for
from nlm_stream.engine.summary import plan_values
from nlm_stream.methods.fitted import Fitted

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    fitted: Fitted
    plan: dict[str, Any]
    tiles_computed: int
    warnings: tuple[str, ...]


def run_order(
    order: Order, client: Any, overwrite: bool, dry_run: bool, progress: Progress
) -> Outcome:
    request = order.request
    overwrite, dry_run = check_flag("overwrite", overwrite), check_flag("dry_run", dry_run)
    staging = staging_for(order.output.destination, overwrite)
    staging.check(request.files)
    for warning in order.warnings:
        log.warning(warning)
    with request.runner(client) as runner:
        order.prepare_first_pass(runner)
        job = Job(order, staging, runner, progress)
        if dry_run:
            runner.check_visible("output's folder", staging.surroundings())
            fitted, _ = job.recognise()
            plan, computed = order.plan(fitted, runner), 0
            seconds = forecast_seconds(plan, order.denoiser(fitted, plan), runner)
        else:
            (fitted, plan, computed), seconds = job.run(), None
        values = plan_values(plan, runner.threads, order.budget(runner).memory, seconds)
    return Outcome(fitted, values, computed, (*order.warnings, *request.warnings))
