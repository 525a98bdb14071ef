"""What follows the full-resolution tiles: the pyramid, and writing the output's own format."""

from functools import partial

from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tasks import TileWriter, finish
from nlm_stream.engine.progress import Progress
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.tiles.pyramid import Shrinker, level_tile
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import whole
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.methods.registry import name_of
from nlm_stream.version import VERSION


def finish_output(
    spec: JobSpec, model: Model, folder: str, resumed: bool, runner: Runner, progress: Progress
) -> str:
    """Complete the output from the tiles in `folder`, and return what to put in its place."""
    _shrink(spec, folder, resumed, runner, progress)
    provenance = {"version": VERSION, "method": name_of(model.method), "model": to_document(model)}
    progress("writing", 0, 1)
    (finished,) = runner.gather([Call("write", partial(finish, spec.output), (folder, provenance))])
    progress("writing", 1, 1)
    return str(finished)


def _shrink(spec: JobSpec, folder: str, resumed: bool, runner: Runner, progress: Progress) -> None:
    output = spec.output
    levels = output.levels(folder)
    tiles = [level_tile(level, output.factors) for level in levels[1:]]
    if not tiles:
        return
    done, total = 0, sum(map(regions.count, output.shapes[1:], tiles))

    def count(*_: object) -> None:
        nonlocal done
        done += 1
        progress("pyramid", done, total)

    progress("pyramid", 0, total)
    for above, level, tile in zip(levels, levels[1:], tiles, strict=False):
        write = TileWriter(Shrinker(above, output.factors, spec.nodata), level, folder, resumed)
        parts = regions.cut(whole(level.shape), tile)
        runner.run((Call("shrink", write, (region,)) for region in parts), count)
