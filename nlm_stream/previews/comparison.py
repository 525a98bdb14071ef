"""The pixels of a preview: a region before and after each trial, and the planes to draw."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.request import Request
from nlm_stream.engine.source.image import raster_of
from nlm_stream.engine.source.source import Excerpt
from nlm_stream.engine.tiles.in_memory import denoise_regions, read_regions
from nlm_stream.geometry.regions import Region, extent, relative
from nlm_stream.options import ImageLike
from nlm_stream.previews import regions
from nlm_stream.previews.picture import Contrast, Plane
from nlm_stream.previews.regions import Cut
from nlm_stream.previews.trials import Trial, check_settings, fit_trials
from nlm_stream.terminal import duration

# Up to this size, a whole volume costs about as much as three planes with their halos.
_SMALL_REGION_PIXELS = 2**20


@dataclass(frozen=True)
class Band:
    """What is drawn as one picture: a channel, in grey or with three colour samples."""

    name: str
    channel: int
    samples: Sequence[int]
    original: Sequence[Plane]
    """One for each cut, with NaN where a pixel is masked out or missing."""
    shown: Sequence[Plane]
    """The same with the values that those pixels have."""
    results: Sequence[Sequence[Plane]]
    """For each trial, one for each cut."""
    contrast: Contrast


@dataclass(frozen=True)
class Comparison:
    name: str
    """The file's, if there is one."""
    region: Region
    contrast: Contrast | None
    trials: Sequence[Trial]
    cuts: Sequence[Cut]
    before: Sequence[Excerpt]
    """The whole region, or else one for each cut."""
    after: Sequence[Sequence[NDArray[Any]]]
    """The same parts of each trial's result."""

    @property
    def request(self) -> Request:
        return self.trials[0].request

    def whole_original(self) -> NDArray[Any]:
        source, threads = self.request.source, self.request.threads()
        (excerpt,) = self.before if self._is_whole else read_regions(source, [self.region], threads)
        return excerpt.values.copy()

    def whole_results(self) -> dict[str, NDArray[Any]]:
        after = self.after if self._is_whole else _denoise(self.trials, [self.region])
        return {trial.label: parts[0] for trial, parts in zip(self.trials, after, strict=True)}

    @cached_property
    def bands(self) -> list[Band]:
        """Every channel of the region. Samples that are no RGB triple are drawn one by one."""
        source, names = self.request.source, self.request.raster.channel_names
        colours = source.colours
        groups = [colours] if len(colours) in (1, 3) else [[sample] for sample in colours]
        bands = []
        for channel in regions.channels_in(self.region, source.layout):
            name = f"channel {channel}" if source.layout.length("c") > 1 else ""
            if name and channel < len(names) and names[channel]:
                name += f" ({names[channel]})"
            for samples in groups:
                label = f"{name} sample {samples[0]}".strip() if len(groups) > 1 else name
                bands.append(self._band(label, channel, samples))
        return bands

    def place(self) -> str:
        """The region, and which frames and channels it leaves out."""
        layout = self.request.source.layout
        picks = [
            f"{letter} = {regions.spell([part])} of {size}"
            for letter, role, part, size in zip(
                layout.axes, layout.roles, self.region, layout.shape, strict=True
            )
            if role in "tc" and regions.length(part) < size
        ]
        note = f" ({', '.join(picks)}; region picks another)" if picks else ""
        return regions.spell(self.region) + note

    def to_dict(self) -> dict[str, Any]:
        contrast = self.bands[0].contrast
        return {
            "region": regions.spell(self.region),
            "contrast": [contrast.black, contrast.white],
            "results": [
                {"label": each.label, "sigma": each.model.sigma, "seconds_forecast": each.seconds}
                for each in self.trials
            ],
        }

    def __str__(self) -> str:
        lines = [f"{trial.label}: {forecast(trial)}" for trial in self.trials]
        return "\n".join([f"Region: {self.place()}", *lines])

    @property
    def _is_whole(self) -> bool:
        return self.before[0].region == self.region

    def _band(self, name: str, channel: int, samples: Sequence[int]) -> Band:
        layout = self.request.source.layout

        def planes(parts: Sequence[NDArray[Any]]) -> list[Plane]:
            found = []
            for number, cut in enumerate(self.cuts):
                held = 0 if self._is_whole else number
                wanted = regions.in_channel(cut.region, channel, layout)
                pixels = parts[held][relative(wanted, self.before[held].region)]
                found.append(cut.plane(pixels, layout)[..., samples].astype(np.float64))
            return found

        original = planes(self._usable)
        values = np.concatenate([plane.ravel() for plane in original])
        shown = planes([excerpt.values for excerpt in self.before])
        results = [planes(parts) for parts in self.after]
        contrast = self.contrast or Contrast.showing(values)
        return Band(name, channel, samples, original, shown, results, contrast)

    @cached_property
    def _usable(self) -> list[NDArray[np.float64]]:
        return [regions.usable(excerpt) for excerpt in self.before]


def compare(
    image: ImageLike,
    methods: object,
    *,
    region: object = None,
    contrast: object = None,
    strength: object = None,
    **options: Any,
) -> Comparison:
    """Fit on the whole image, and denoise as much of the region as the picture needs."""
    name = PurePath(image).name if isinstance(image, str | os.PathLike) else ""
    given = None if contrast is None else Contrast.checked(contrast)
    if name:
        # Opened once, however many methods there are.
        image = raster_of(image, options.pop("series", None))
    settings = check_settings(image, methods, strength, options)
    request = settings[0].request
    chosen = regions.choose(region, request)
    cuts = regions.cuts_through(chosen, request.source.layout)
    small = math.prod(extent(chosen)) <= _SMALL_REGION_PIXELS
    parts = [chosen] if small else [cut.region for cut in cuts]
    trials = fit_trials(settings)
    before = read_regions(request.source, parts, request.threads())
    return Comparison(name, chosen, given, trials, cuts, before, _denoise(trials, parts))


def forecast(trial: Trial) -> str:
    return f"about {duration(trial.seconds)} for the whole image"


def _denoise(trials: Sequence[Trial], parts: Sequence[Region]) -> list[list[NDArray[Any]]]:
    progress = trials[0].request.progress
    progress("previewing", 0, len(trials))
    results = []
    for trial in trials:
        source, dtype, threads = trial.request.source, trial.request.dtype, trial.request.threads()
        results.append(denoise_regions(source, parts, trial.model, dtype, threads))
        progress("previewing", len(results), len(trials))
    return results
