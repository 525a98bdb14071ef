"""Running the jobs of a batch: small images side by side, and large ones with every worker."""

import logging
import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from nlm_stream.engine.batch.entries import Entry
from nlm_stream.engine.failures import explain
from nlm_stream.engine.job.job import run_job
from nlm_stream.engine.job.report import Report
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.output.staging.base import Busy
from nlm_stream.engine.plan.budget import budget_for
from nlm_stream.engine.plan.costs import PROCESS_BYTES
from nlm_stream.engine.plan.sizes import check_memory
from nlm_stream.engine.progress import Progress, as_progress
from nlm_stream.engine.request import Request, chosen_method
from nlm_stream.engine.runners.choice import runner_for
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.source.image import raster_of
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.options import checked
from nlm_stream.storage.locations import is_url
from nlm_stream.termination import stopping_cleanly

log = logging.getLogger(__name__)

_MOST_SIDE_BY_SIDE = 2**22
"""The values of an image up to which one thread does all of it, while the others do the next."""
_FEWEST_WITH_STAGES = 2**28
"""The values of an image from which its own stages are reported, since it takes many seconds."""
_MEMORY_OF_A_SMALL_JOB = 200 * 10**6
_WAIT_SECONDS = 1


@dataclass(frozen=True)
class Settings:
    """What all the jobs of a batch share."""

    method: object
    given: Mapping[str, Any]

    def changed(self, **options: Any) -> "Settings":
        return replace(self, given={**self.given, **options})

    def spec(self, entry: Entry) -> JobSpec:
        given = {**self.given, "series": entry.series}
        request = Request(entry.source, self.method, given, quiet=True)
        return JobSpec(request, entry.destination, entry.ome_name)


def settings_for(method: object, given: Mapping[str, Any]) -> Settings:
    """Refuse at once what would fail for every image, and open what they all read."""
    options = checked(given)
    chosen_method(method, options)
    check_memory(options["memory"])
    extras = {
        name: raster_of(extra, role=name)
        for name in ("mask", "flat", "dark", "repeat")
        if (extra := options.get(name)) is not None
    }
    return Settings(method, {**given, **extras})


@stopping_cleanly()
def run_batch(entries: Sequence[Entry], settings: Settings) -> list[Report]:
    """One report an entry. If some fail, the others are done before the error is raised."""
    options = checked(settings.given)
    results = _Results(entries, as_progress(options["progress"]))
    with runner_for(options["client"], options["workers"], [e.source for e in entries]) as runner:
        _check_any_can_work(entries, settings, runner)
        log.info("Images: %s", f"{len(entries):,}")
        log.info("Workers: %s", runner.describe())
        if not options["dry_run"]:
            _make_folders(entries, runner)
        results.report()
        # A dry run times a trial, which other jobs would disturb.
        if len(entries) > 1 and not options["dry_run"]:
            small = partial(_beside_others, _with_a_share(settings, runner, len(entries)))
            runner.run((Call("image", small, (each,)) for each in entries), results.add)
    left = [number for number in range(len(entries)) if number not in results.outcomes]
    for attempt in count():
        for number in left:
            results.add(number, _alone(entries[number], settings, results))
        if not (left := [number for number in left if number not in results.outcomes]):
            break
        if not attempt:
            log.info("Waiting for another run, which is writing %s", entries[left[0]].destination)
        time.sleep(_WAIT_SECONDS)
    return results.reports()


def _check_any_can_work(entries: Sequence[Entry], settings: Settings, runner: Runner) -> None:
    """Refuse options that suit none of the images. An image that does not open says nothing."""
    refusal = None
    for entry in entries:
        with suppress(InputError):
            raster_of(entry.source, entry.series)
            try:
                settings.spec(entry).check_fits(runner)
                return
            except InputError as error:
                refusal = refusal or f"No image can be done. {entry.label}: {error}"
    if refusal:
        raise InputError(refusal)


def _make_folders(entries: Sequence[Entry], runner: Runner) -> None:
    """Before any job, since a worker would make a folder that it lacks on a disk of its own."""
    folders = {Path(each.destination).parent for each in entries if not is_url(each.destination)}
    for number, folder in enumerate(folders):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not number:
                with NamedTemporaryFile(dir=folder, prefix=".nlm-stream-") as marker:
                    runner.check_visible("output folder", [marker.name])
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. Name another folder."
            ) from error


def _with_a_share(settings: Settings, runner: Runner, images: int) -> Settings:
    """For one image, with its share of the threads and of the memory."""
    options = checked(settings.given)
    budget = budget_for(runner, check_memory(options["memory"]), options["workers"])
    spare = max(budget.memory - PROCESS_BYTES, 0)
    at_once = budget.threads
    if not runner.workers:
        at_once = max(min(at_once, images, spare // _MEMORY_OF_A_SMALL_JOB), 1)
        runner.use_at_most(at_once)
    share = {
        "workers": budget.threads // at_once,
        "memory": min(budget.memory, PROCESS_BYTES + spare // at_once),
        "client": None,
        "progress": False,
    }
    return settings.changed(**share)


def _beside_others(settings: Settings, entry: Entry) -> Report | str | None:
    """None for an image that is large, or that is refused with only a share of the memory."""
    try:
        spec = settings.spec(entry)
        return run_job(spec, True, entry.spared) if _values(spec) <= _MOST_SIDE_BY_SIDE else None
    except InputError:
        return None
    except Exception as error:
        return _cause(error)


def _alone(entry: Entry, settings: Settings, results: "_Results") -> Report | str | None:
    """None while another run is writing its output."""
    try:
        spec = settings.changed(progress=lambda *_: results.report()).spec(entry)
        if _values(spec) >= _FEWEST_WITH_STAGES:
            log.info("Denoising %s", entry.label)
            spec.request.progress = results.progress
        return run_job(spec, True, entry.spared)
    except Busy:
        return None
    except Exception as error:
        return _cause(error)


def _values(spec: JobSpec) -> int:
    return math.prod(spec.request.source.layout.shape)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, ProcessingError) else explain(error)


class _Results:
    """Tells of each image as it ends. A warning that many images share is shown once."""

    def __init__(self, entries: Sequence[Entry], progress: Progress) -> None:
        self.progress = progress
        self.outcomes: dict[int, Report | str] = {}
        """A report, or why the image failed."""
        self._entries = entries
        self._warned: Counter[str] = Counter()

    def report(self) -> None:
        self.progress("images", len(self.outcomes), len(self._entries))

    def add(self, number: int, outcome: Report | str | None) -> None:
        if outcome is None:
            return
        self.outcomes[number] = outcome
        for warning in outcome.warnings if isinstance(outcome, Report) else ():
            if not self._warned[warning]:
                log.warning("%s: %s", self._entries[number].label, warning)
            self._warned[warning] += 1
        self.report()

    def reports(self) -> list[Report]:
        for warning, times in self._warned.items():
            if times > 1:
                log.warning("%s images in all: %s", f"{times:,}", warning)
        pairs = [(entry, self.outcomes[number]) for number, entry in enumerate(self._entries)]
        failures = [
            f"  {entry.label}: {why}".replace("\n", "\n    ")
            for entry, why in pairs
            if isinstance(why, str)
        ]
        if failures:
            head = (
                f"{len(failures):,} of {len(pairs):,} image(s) failed. Any others are done, and "
                "the same call does only those that are missing."
            )
            raise ProcessingError("\n".join([head, *failures]))
        return [report for _, report in pairs if isinstance(report, Report)]
