"""Denoises one window of a layer after another, and keeps what need not be found again."""

import logging
from dataclasses import dataclass, replace
from logging.handlers import BufferingHandler
from typing import Any, NamedTuple

import numpy as np

import nlm_stream as nlm
from nlm_stream.napari.settings import Settings
from nlm_stream.napari.subject import Snapshot, Subject, find_subject

_MOST_REMARKS = 1000


class Wanted(NamedTuple):
    layer: Snapshot
    settings: Settings
    window: tuple[slice, ...]
    """A slice for each axis of the layer's data."""


@dataclass(frozen=True)
class Rendered:
    wanted: Wanted
    denoised: np.ndarray
    removed: np.ndarray
    axes: str
    strength: float | None
    """The one in use, which the method chose unless it was given."""
    remarks: list[str]
    """The noise of the layer's channel, and any warnings of the first pass."""


class Renderer:
    """For use by one thread at a time."""

    def __init__(self) -> None:
        self._found: tuple[tuple[Snapshot, str], Subject] | None = None
        self._fitted: dict[Settings, tuple[nlm.Model, list[str]]] = {}

    def __call__(self, wanted: Wanted) -> Rendered:
        layer, settings, window = wanted
        if not self._found or self._found[0] != (layer, settings.axes):
            self._found = (layer, settings.axes), find_subject(layer, settings.axes)
            self._fitted = {}
        subject, of_fit = self._found[1], replace(settings, strength=None)
        if of_fit not in self._fitted:
            self._fitted[of_fit] = _fit(subject, of_fit)
        model, warnings = self._fitted[of_fit]

        region: Any = subject.origin.region(window)
        view = nlm.preview(
            subject.image, model, region=region, strength=settings.strength, **subject.options
        )
        (result,) = view.results.values()
        before, after = (
            _layer_part(each, view, subject, window) for each in (view.original, result)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            removed = np.subtract(before, after, dtype=np.float64).astype(np.float32)
        found = _statistics(model, subject.axes, view.region)
        noises = [f"{name.capitalize()}: {text}" for name, text in found.items() if "noise" in name]
        return Rendered(
            wanted,
            after,
            np.nan_to_num(removed, posinf=0, neginf=0),
            subject.axes,
            settings.strength or found.get("strength"),
            [*noises, *warnings],
        )


def _fit(subject: Subject, settings: Settings) -> tuple[nlm.Model, list[str]]:
    """The model, and the warnings that a terminal would have shown."""
    log, kept = logging.getLogger("nlm_stream"), BufferingHandler(_MOST_REMARKS)
    kept.setLevel(logging.WARNING)
    log.addHandler(kept)
    try:
        model = nlm.fit(subject.image, settings.method, **settings.of_model(subject))
    finally:
        log.removeHandler(kept)
    return model, [record.getMessage() for record in kept.buffer]


def _layer_part(
    pixels: np.ndarray, view: nlm.Preview, subject: Subject, window: tuple[slice, ...]
) -> np.ndarray:
    """A preview has every colour sample, of which a layer may show one."""
    origin, index = subject.origin, []
    for part, held in zip(origin.region(window), view.region, strict=True):
        start, stop = (
            (part.start, part.stop) if isinstance(part, slice) else (part, (part or 0) + 1)
        )
        index.append(slice(start - held.start, stop - held.start))
    return replace(origin, channel=0).arrange(pixels[tuple(index)])


def _statistics(model: nlm.Model, axes: str, region: tuple[slice, ...]) -> dict[str, Any]:
    """Those of the channel in view, without its number in their names."""
    prefix = f"channel {region[axes.index('c')].start} " if "c" in axes else ""
    named = ((name.removeprefix(prefix), value) for name, value in model.statistics.items())
    return {name: value for name, value in named if not name.startswith("channel ")}
