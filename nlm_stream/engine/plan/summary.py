"""A plan as JSON values, and as lines to read."""

import math
from collections.abc import Mapping
from typing import Any

from nlm_stream.engine.plan.budget import Budget
from nlm_stream.engine.plan.costs import Plan
from nlm_stream.terminal import duration, format_bytes, format_rate, format_shape

_READINGS = {
    "direct": "tile by tile",
    "window": "through a sliding window",
    "runs": "in runs of neighbouring tiles",
    "rechunk": "from a rechunked copy",
}


def plan_values(plan: Plan, workers: int, limit: int, seconds: float | None) -> dict[str, Any]:
    layout, output = plan.workload.source.layout, plan.workload.output
    return {
        "destination": output.destination,
        "shape": list(output.shapes[0]),
        "axes": layout.axes,
        "dtype": plan.workload.dtype.name,
        "chunks": list(output.unit),
        "levels": len(output.shapes),
        "tile": list(plan.tile),
        "tiles": plan.tiles,
        "halo": list(plan.halo),
        "halo_overhead": round(plan.halo_overhead, 3),
        "reading": _reading(plan),
        "decodes_per_chunk": round(plan.decodes, 2),
        "workers": workers,
        "memory_limit": limit,
        "memory_forecast": plan.memory,
        "disk_forecast": plan.disk_bytes,
        "scratch_forecast": plan.scratch_bytes,
        "seconds_forecast": seconds,
    }


def _reading(plan: Plan) -> str:
    if plan.rechunks:
        return "rechunk"
    if not plan.run.window:
        return "direct"
    return "runs" if plan.workload.on_cluster else "window"


def announce_plan(plan: Plan, budget: Budget) -> str:
    """What a job says before its first tile."""
    each = " a worker" if plan.workload.on_cluster else ""
    copy = f"; the input is rechunked in {format_bytes(plan.scratch_bytes)} of disk"
    return (
        f"Tiles: {plan.tiles:,} of {format_shape(plan.tile)}, in about {format_bytes(plan.memory)} "
        f"of memory{each}; the limit is {format_bytes(budget.memory)} ({budget.origin})"
        f"{copy if plan.rechunks else ''}"
    )


def describe_plan(plan: Mapping[str, Any]) -> str:
    forecast, limit = (format_bytes(plan[name]) for name in ("memory_forecast", "memory_limit"))
    disk, scratch = (format_bytes(plan[name]) for name in ("disk_forecast", "scratch_forecast"))
    decodes = f"each input chunk about {plan['decodes_per_chunk']:.1f} time(s)"
    rechunks = plan["reading"] == "rechunk"
    lines = {
        "output": plan["destination"],
        "image": f"{format_shape(plan['shape'])}, {plan['dtype']}, axes {plan['axes']}",
        "chunks": f"{format_shape(plan['chunks'])}, in {plan['levels']} level(s)",
        "tiles": f"{plan['tiles']:,} of {format_shape(plan['tile'])}",
        "halo": f"{format_shape(plan['halo'])}, which adds {plan['halo_overhead']:.0%} to a block",
        "reading": f"{_READINGS[plan['reading']]}, {decodes}",
        "workers": plan["workers"],
        "memory": f"about {forecast} of {limit}",
        "disk": f"at most {disk}" + (f", {scratch} of it for the copy" * rechunks),
        "time": f"about {duration(plan['seconds_forecast'])}",
    }
    return "\n".join(f"{name + ':':<9}{value}" for name, value in lines.items())


def describe_run(plan: Mapping[str, Any], computed: int, seconds: float) -> str:
    tiles = plan["tiles"]
    earlier = f" ({tiles - computed:,} were already done)" if computed < tiles else ""
    pixels = math.prod(plan["shape"]) * computed / tiles
    rate = f", {format_rate(pixels, seconds)}" if computed else ""
    return (
        f"Wrote {plan['destination']}: {tiles:,} tile{'s' * (tiles > 1)}{earlier} in "
        f"{duration(seconds)}{rate}"
    )
