"""Recognising an output that an earlier run made from the same input and options."""

import time

from nlm_stream.engine.first_pass.sampling import first_sample
from nlm_stream.engine.job.job import Job
from nlm_stream.engine.job.report import Report
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.output.published import read_provenance
from nlm_stream.engine.output.staging.guards import is_taken
from nlm_stream.engine.output.staging.staging import staging_for
from nlm_stream.engine.plan.summary import plan_values
from nlm_stream.methods.model.model import from_document


def finished_report(spec: JobSpec) -> Report | None:
    """The report of a job whose output is there already, or None if the job has to run."""
    started, request, destination = time.perf_counter(), spec.request, spec.output.destination
    record = read_provenance(destination) if is_taken(destination) else None
    if not record or not isinstance(recorded := record.get("job"), str):
        return None
    staging = staging_for(destination, overwrite=True)
    staging.check(request.files)
    if staging.has_job():
        return None
    with request.runner() as runner:
        spec.prepare_first_pass(runner)
        job = Job(spec, staging, runner, request.progress)
        if not recorded.startswith(job.fingerprint):
            return None
        if (rest := recorded.removeprefix(job.fingerprint)) and rest != job.all_pixels:
            return None
        grid, count = first_sample(request.source.layout, 0, request.options["sample"])
        if not rest and count < grid.total:
            request.warn(
                "The output was not made by a batch, so its record covers only a sample of the "
                "input, which is unchanged. If other pixels have changed, delete the output."
            )
        # An MRC file has no room for the model.
        model = from_document(record["model"]) if "model" in record else request.fit(runner)
        plan = spec.plan(model, runner)
        values = plan_values(plan, runner.threads, spec.budget(runner).memory, None)
    seconds = time.perf_counter() - started
    return Report(plan.tiles, 0, seconds, model, values, tuple(request.warnings))
