"""What follows the full-resolution tiles: the pyramid, and writing the output's own format."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import count, pairwise
from typing import Any

from nlm_stream.engine.failures import failures
from nlm_stream.engine.output.packed import task_box
from nlm_stream.engine.output.protocol import Output, Tasks
from nlm_stream.engine.output.pyramid import Shrinker
from nlm_stream.engine.output.storing import store
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, whole


def finish_output(
    output: Output,
    nodata: float | None,
    provenance: Mapping[str, Any],
    folder: str,
    runner: Runner,
    progress: Progress,
) -> str:
    """Complete the output from the tiles in `folder`, and return what to put in its place."""
    if len(output.shapes) > 1:
        _shrink(output, nodata, folder, runner, progress)
    what = f"Writing {output.destination}"
    tasks = _stage("writing", output.task_count, what, runner, progress)
    with failures(what):
        return output.finish(folder, provenance, tasks)


def restore_tiles(output: Output, folder: str, runner: Runner) -> None:
    """Before a resume reads its tiles: take back those that were already moved into the output."""
    what = f"Taking the finished tiles back from {folder}"
    with failures(what):
        output.restore(folder, _stage("", 0, what, runner, silent))


def _shrink(
    output: Output, nodata: float | None, folder: str, runner: Runner, progress: Progress
) -> None:
    shrinkers = [Shrinker(above, level, nodata) for above, level in pairwise(output.levels(folder))]
    boxes = [task_box(each.tile, each.level.shape) for each in shrinkers]
    total = sum(map(regions.count, output.shapes[1:], boxes))
    tasks = _stage("pyramid", total, "Making the pyramid", runner, progress)
    for shrinker, box in zip(shrinkers, boxes, strict=True):
        parts = regions.cut(whole(shrinker.level.shape), box)
        tasks("shrink", partial(_shrink_part, shrinker, folder), zip(parts))


def _shrink_part(shrinker: Shrinker, folder: str, part: Region) -> None:
    for tile in regions.cut(part, shrinker.tile):
        store(shrinker.level, tile, shrinker(tile), folder)


def _stage(stage: str, total: int, what: str, runner: Runner, progress: Progress) -> Tasks:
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
