"""What a file job returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from nlm_stream.engine.plan.summary import describe_plan, describe_run
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.terminal import duration, format_bytes


@dataclass(frozen=True)
class Report:
    """What `denoise_file` did, or in a dry run what it would do. Printing it gives a summary.

    With `series="all"` the tiles and the warnings are those of all the images, `plan["images"]`
    counts those, and the model and the rest of the plan are the first one's.
    """

    tiles: int
    tiles_computed: int
    """Fewer than `tiles` if the job was resumed, and 0 in a dry run or if a batch found it done."""
    seconds: float
    model: Model
    plan: Mapping[str, Any]
    """The tile, the halo, the workers, the way of reading, and the forecasts of memory, of disk
    space and, in a dry run, of time."""
    warnings: tuple[str, ...]
    """Such as metadata that the output's format cannot hold."""

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON values. The model is as `Model.save` writes it, and has `sigma`."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        model = to_document(self.model) | {"sigma": list(self.model.sigma)}
        return values | {"model": model, "plan": dict(self.plan), "warnings": list(self.warnings)}

    def __str__(self) -> str:
        if "images" in self.plan:
            return summary([self], self.plan["destination"], self.seconds)
        if self.plan["seconds_forecast"] is not None:
            return describe_plan(self.plan)
        return describe_run(self.plan, self.tiles_computed, self.seconds)


def combined(reports: Sequence[Report], destination: str, seconds: float) -> Report:
    """One report for the images of one output."""
    tiles = sum(report.tiles for report in reports)
    plan = {
        **reports[0].plan,
        "destination": destination,
        "images": len(reports),
        "tiles": tiles,
        **_forecasts(reports),
    }
    computed = sum(report.tiles_computed for report in reports)
    warnings = dict.fromkeys(warning for report in reports for warning in report.warnings)
    return Report(tiles, computed, seconds, reports[0].model, plan, tuple(warnings))


def summary(reports: Sequence[Report], place: str, seconds: float) -> str:
    """One line for many images."""
    count = sum(report.plan.get("images", 1) for report in reports)
    images, forecasts = f"{count:,} image{'s' * (count > 1)}", _forecasts(reports)
    if forecasts["seconds_forecast"] is not None:
        return (
            f"{images} would go into {place}, in about {duration(forecasts['seconds_forecast'])} "
            f"and {format_bytes(forecasts['memory_forecast'])} of memory"
        )
    earlier = sum(report.plan.get("images", 1) for report in reports if not report.tiles_computed)
    note = f" ({earlier:,} of them already done)" if earlier else ""
    return f"Wrote {place}: {images}{note} in {duration(seconds)}"


def _forecasts(reports: Sequence[Report]) -> dict[str, Any]:
    times = [report.plan["seconds_forecast"] for report in reports]
    return {
        "memory_forecast": max(report.plan["memory_forecast"] for report in reports),
        "disk_forecast": sum(report.plan["disk_forecast"] for report in reports),
        "seconds_forecast": sum(filter(None, times)) if any(times) else None,
    }
