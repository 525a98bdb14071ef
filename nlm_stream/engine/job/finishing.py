"""What follows the full-resolution tiles: the pyramid, and writing the output's own format."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import count, pairwise
from typing import Any

from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tasks import failures, store
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.tiles.pyramid import Shrinker
from nlm_stream.formats.staged.packed import PackedOutput, Run, task_box
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, whole
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.methods.registry import name_of
from nlm_stream.version import VERSION


def finish_output(
    spec: JobSpec, model: Model, fingerprint: str, folder: str, runner: Runner, progress: Progress
) -> str:
    """Complete the output from the tiles in `folder`, and return what to put in its place."""
    output, what = spec.output, f"Writing {spec.output.destination}"
    provenance = {
        "version": VERSION,
        "method": name_of(model.method),
        "model": to_document(model),
        "job": fingerprint,
    }
    _shrink(spec, folder, runner, progress)
    if isinstance(output, PackedOutput):
        run = _stage("writing", output.task_count, what, runner, progress)
        with failures(what):
            return output.finish(folder, provenance, run)
    run = _stage("writing", 1, what, runner, progress)
    return str(run("write", output.finish, [(folder, provenance)])[0])


def restore_tiles(spec: JobSpec, folder: str, runner: Runner) -> None:
    """Before a resume reads its tiles: take back those that were already moved into the output."""
    if isinstance(spec.output, PackedOutput):
        what = f"Taking the finished tiles back from {folder}"
        with failures(what):
            spec.output.restore(folder, _stage("", 0, what, runner, silent))


def _shrink(spec: JobSpec, folder: str, runner: Runner, progress: Progress) -> None:
    levels = spec.output.levels(folder)
    if len(levels) == 1:
        return
    shrinkers = [Shrinker(above, level, spec.nodata) for above, level in pairwise(levels)]
    boxes = [task_box(each.tile, each.level.shape) for each in shrinkers]
    total = sum(map(regions.count, spec.output.shapes[1:], boxes))
    run = _stage("pyramid", total, "Making the pyramid", runner, progress)
    for shrinker, box in zip(shrinkers, boxes, strict=True):
        parts = regions.cut(whole(shrinker.level.shape), box)
        run("shrink", partial(_shrink_part, shrinker, folder), zip(parts))


def _shrink_part(shrinker: Shrinker, folder: str, part: Region) -> None:
    for tile in regions.cut(part, shrinker.tile):
        store(shrinker.level, tile, shrinker(tile), folder)


def _stage(stage: str, total: int, what: str, runner: Runner, progress: Progress) -> Run:
    """Start a stage of the progress report, and return what runs its `total` tasks."""
    done = count(1)
    progress(stage, 0, total)

    def run(name: str, function: Callable[..., Any], arguments: Iterable[Any]) -> list[Any]:
        results: dict[int, Any] = {}

        def collect(number: int, result: Any) -> None:
            results[number] = result
            progress(stage, next(done), total)

        task = partial(_attempt, what, function)
        runner.run((Call(name, task, each) for each in arguments), collect)
        return [results[number] for number in range(len(results))]

    return run


def _attempt(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with failures(what):
        return function(*arguments)
