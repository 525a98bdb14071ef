"""What a file job returns."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from nlm_stream.engine.plan.summary import describe_plan, describe_run
from nlm_stream.methods.model.model import Model, to_document


@dataclass(frozen=True)
class Report:
    """What `denoise_file` did, or in a dry run what it would do. Printing it gives a summary."""

    tiles: int
    tiles_computed: int
    """Fewer than `tiles` if the job was resumed, and 0 in a dry run."""
    seconds: float
    model: Model
    plan: Mapping[str, Any]
    """The tile, the halo, the workers, and the forecasts of memory and, in a dry run, of time."""
    warnings: tuple[str, ...]
    """Such as metadata that the output's format cannot hold."""

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON values. The model is as `Model.save` writes it, and has `sigma`."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        model = to_document(self.model) | {"sigma": list(self.model.sigma)}
        return values | {"model": model, "plan": dict(self.plan), "warnings": list(self.warnings)}

    def __str__(self) -> str:
        if self.plan["seconds_forecast"] is not None:
            return describe_plan(self.plan)
        return describe_run(self.plan, self.tiles_computed, self.seconds)
