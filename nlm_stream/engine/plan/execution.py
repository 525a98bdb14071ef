"""Carrying out a plan: every tile, in the order and with the reading that the plan chose."""

from collections.abc import Callable
from typing import Any, TypeAlias

from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.source.source import Sent
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region

TileTask: TypeAlias = Callable[[Region, Sent], Any]


def run_tiles(
    plan: Plan,
    denoiser: Denoiser,
    task_for: Callable[[Denoiser], TileTask],
    runner: Runner,
    folder: str,
    collect: Callable[[Any], object],
    wanted: Callable[[Region], bool] = lambda _: True,
) -> None:
    """Call `task_for(denoiser)` on each `wanted` tile, and here `collect` on each result.

    Tiles are in the image's coordinates. The denoiser that `task_for` gets reads as planned, so
    all reading must go through it. A plan that copies the input does so in `folder`.
    """
    source, task = plan.workload.source, task_for(denoiser)
    tiles = filter(wanted, regions.cut(plan.workload.region, plan.tile))
    calls = (Call("denoise", task, (t, source.sent(denoiser.reach(t)))) for t in tiles)
    runner.run(calls, lambda _, result: collect(result))
    for cache in source.caches.values():
        cache.configure(0)
