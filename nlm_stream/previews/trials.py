"""The settings that a preview compares: each method at each strength, with one fit a method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.request import Request, chosen_method
from nlm_stream.errors import InputError
from nlm_stream.methods.base import Method
from nlm_stream.methods.model.model import Model, with_strength
from nlm_stream.methods.registry import name_of
from nlm_stream.options import ImageLike, checked

_MOST_TRIALS = 8


class Setting(NamedTuple):
    """Settings that differ only in strength share a request, and so a first pass."""

    request: Request
    strength: float | None


@dataclass(frozen=True)
class Trial:
    label: str
    request: Request
    model: Model

    @cached_property
    def seconds(self) -> float:
        """The forecast for the whole image on this machine, with zarr as its output."""
        spec, runner = JobSpec(self.request, "preview.zarr"), self.request.threads()
        plan = spec.plan(self.model, runner)
        return forecast_seconds(plan, spec.denoiser(self.model, plan), runner)


def check_settings(
    image: ImageLike, methods: object, strengths: object, options: Mapping[str, Any]
) -> list[Setting]:
    """Each method at each strength. No pixels are read."""
    pairs = [
        _split_strength(method, strength)
        for method in _listed("method", methods)
        for strength in _listed("strength", strengths)
    ]
    if len(pairs) > _MOST_TRIALS:
        raise InputError(f"A picture holds {_MOST_TRIALS} results, not {len(pairs)}. Give fewer.")
    settings: list[Setting] = []
    for number, (method, strength) in enumerate(pairs):
        first = [each for each, _ in pairs].index(method)
        if first < number:
            request = settings[first].request
        else:
            request = Request(image, method, options, quiet=bool(settings))
        settings.append(Setting(request, strength))
    return settings


def fit_trials(settings: Sequence[Setting]) -> list[Trial]:
    models: dict[Request, Model] = {}
    trials: list[Trial] = []
    labels = []
    for request, strength in settings:
        if request not in models:
            models[request] = request.fit_alone()
        model = with_strength(models[request], strength) if strength else models[request]
        labels.append(label := _label(model.method))
        # Two models of one method would otherwise share a key of `Preview.results`.
        repeat = f" ({labels.count(label)})" if labels.count(label) > 1 else ""
        trials.append(Trial(label + repeat, request, model))
    return trials


def _listed(name: str, value: object) -> Sequence[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    values = value if isinstance(value, list | tuple | range) else [value]
    if not values:
        raise InputError(f"{name} is an empty list. Give at least one, or leave it out.")
    return values


def _split_strength(given: object, strength: object) -> tuple[Method | Model, float | None]:
    """What to fit, and the checked strength to give it afterwards."""
    method = chosen_method(given, checked({"strength": strength}))
    if isinstance(method, Model):
        return method, None
    return replace(method, strength=None), method.strength


def _label(method: Method) -> str:
    """The method as it would be typed: its name, and the options that are not defaults."""
    words = [name_of(method)]
    for field in fields(method):
        value = getattr(method, field.name)
        if value != field.default:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            words.append(f"{field.name.replace('_', ' ')} {text}")
    return ", ".join(words)
