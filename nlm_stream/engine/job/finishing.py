"""What follows the full-resolution tiles: the pyramid, and writing the output's own format."""

from functools import partial
from typing import Any

from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.job.tasks import failures, store
from nlm_stream.engine.progress import Progress
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.tiles.pyramid import Shrinker, level_tile
from nlm_stream.formats.output import Output
from nlm_stream.formats.raster import Level
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, describe, whole
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.methods.registry import name_of
from nlm_stream.version import VERSION


def finish_output(
    spec: JobSpec, model: Model, fingerprint: str, folder: str, runner: Runner, progress: Progress
) -> str:
    """Complete the output from the tiles in `folder`, and return what to put in its place."""
    _shrink(spec, folder, runner, progress)
    provenance = {"version": VERSION, "method": name_of(model.method), "model": to_document(model)}
    provenance["job"] = fingerprint
    progress("writing", 0, 1)
    (finished,) = runner.gather(
        [Call("write", partial(_finish, spec.output), (folder, provenance))]
    )
    progress("writing", 1, 1)
    return str(finished)


def _shrink(spec: JobSpec, folder: str, runner: Runner, progress: Progress) -> None:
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
        write = partial(_shrink_tile, Shrinker(above, output.factors, spec.nodata), level, folder)
        parts = regions.cut(whole(level.shape), tile)
        runner.run((Call("shrink", write, (region,)) for region in parts), count)


def _shrink_tile(shrinker: Shrinker, level: Level, folder: str, tile: Region) -> None:
    with failures(f"The tile {describe(tile)}"):
        store(level, tile, shrinker(tile), folder)


def _finish(output: Output, folder: str, provenance: dict[str, Any]) -> str:
    with failures(f"Writing {output.destination}"):
        return output.finish(folder, provenance)
