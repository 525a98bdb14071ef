"""`nlm-stream preview`: part of the image before and after, and what was removed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import PurePath
from typing import Any

import numpy as np

from nlm_stream import Model
from nlm_stream.cli.preview import regions
from nlm_stream.cli.preview.picture import Contrast, Panel, Plane, View, draw
from nlm_stream.cli.preview.regions import Region
from nlm_stream.engine.inspection import Preview
from nlm_stream.terminal import duration, plain

_PANEL_SIDE = 600


@dataclass(frozen=True)
class Cut:
    """A plane through the middle of the region. `rows` and `columns` are axes of the image."""

    region: Region
    rows: int
    columns: int
    zoom: tuple[int, int]
    tag: str


@dataclass(frozen=True)
class Trial:
    """One method's result in each cut."""

    label: str
    model: Model
    planes: Sequence[Plane]
    seconds: float
    """The forecast for the whole image."""


@dataclass(frozen=True)
class Comparison:
    image: Preview
    region: Region
    cuts: Sequence[Cut]
    original: Sequence[Plane]
    contrast: Contrast
    trials: Sequence[Trial]

    def picture(self, source: str) -> bytes:
        """One trial fills a row. Several stand side by side, each above what it removed."""
        original = self._panel("original", "", self.original, self.contrast)
        results = [
            self._panel(trial.label, _forecast(trial), trial.planes, self.contrast)
            for trial in self.trials
        ]
        removed = [self._removed(trial) for trial in self.trials]
        rows: list[list[Panel | None]] = [[original, *results], [None, *removed]]
        image = self.image
        heading = [
            f"{plain(PurePath(source).name)!a}"[1:-1]
            + f": {' x '.join(map(str, image.shape))}, axes {image.axes}",
            f"region {self._place()}",
        ]
        return draw(rows if len(results) > 1 else [[original, *results, *removed]], heading)

    def to_dict(self) -> dict[str, Any]:
        return {
            "region": regions.spell(self.region),
            "contrast": [self.contrast.black, self.contrast.white],
            "results": [
                {"label": each.label, "sigma": each.model.sigma, "seconds_forecast": each.seconds}
                for each in self.trials
            ],
        }

    def __str__(self) -> str:
        lines = [f"{trial.label}: {_forecast(trial)}" for trial in self.trials]
        return "\n".join([f"Region: {self._place()}", *lines])

    def _place(self) -> str:
        image = self.image
        picks = [
            f"{letter} = {self.region[axis].start} of {image.shape[axis]}"
            for axis, letter in enumerate(image.axes)
            if axis not in image.space and letter != "s" and image.shape[axis] > 1
        ]
        note = f" ({', '.join(picks)}; --region picks another)" if picks else ""
        return regions.spell(self.region) + note

    def _removed(self, trial: Trial) -> Panel:
        with np.errstate(invalid="ignore"):
            pairs = zip(self.original, trial.planes, strict=True)
            planes = [np.nan_to_num(before - after, posinf=0, neginf=0) for before, after in pairs]
        spread = np.concatenate([plane.ravel() for plane in planes]).std()
        note = f"standard deviation {spread:.4g}"
        return self._panel("removed", note, planes, self.contrast.centred())

    def _panel(self, title: str, note: str, planes: Sequence[Plane], contrast: Contrast) -> Panel:
        pairs = zip(planes, self.cuts, strict=True)
        return Panel(
            title, note, [View(plane, cut.zoom, cut.tag) for plane, cut in pairs], contrast
        )


def compare(
    image: Preview,
    methods: Sequence[Any],
    region_text: str | None,
    black_and_white: tuple[float, float] | None,
    progress: Callable[[str, int, int], None],
) -> Comparison:
    """Denoise only the planes that are shown, each with the model of the whole image."""
    region = (
        regions.find_structure(image)
        if region_text is None
        else regions.parse_region(region_text, image)
    )
    cuts = _cuts(image, region)
    readings = [image.read(cut.region) for cut in cuts]
    usable = np.concatenate([regions.usable(*reading).ravel() for reading in readings])

    def plane(cut: Cut, values: np.ndarray) -> Plane:
        return regions.as_plane(values, image.axes, cut.rows, cut.columns).astype(np.float64)

    models = [image.fit(method) for method in methods]
    trials: list[Trial] = []
    for model in models:
        progress("previewing", len(trials), len(models))
        planes = [plane(cut, image.denoise(cut.region, model)) for cut in cuts]
        trials.append(Trial(_label(model.method), model, planes, image.forecast(model)))
    progress("previewing", len(models), len(models))
    original = [plane(cut, values) for cut, (values, _) in zip(cuts, readings, strict=True)]
    contrast = Contrast(*black_and_white) if black_and_white else Contrast.showing(usable)
    return Comparison(image, region, cuts, original, contrast, trials)


def _cuts(image: Preview, region: Region) -> list[Cut]:
    """One for a flat region, and three orthogonal ones for a volume."""
    axes = [axis for axis in image.space if regions.length(region[axis]) > 1]
    zoom = _zooms(image, region, axes)
    if len(axes) == 2:
        return [Cut(region, axes[0], axes[1], (zoom[axes[0]], zoom[axes[1]]), "")]
    z, y, x = axes
    cuts = []
    for normal, rows, columns in (z, y, x), (y, z, x), (x, y, z):
        plane = regions.middle_plane(region, normal)
        tag = f"{image.axes[normal]} = {plane[normal].start}"
        cuts.append(Cut(plane, rows, columns, (zoom[rows], zoom[columns]), tag))
    return cuts


def _zooms(image: Preview, region: Region, axes: Sequence[int]) -> dict[int, int]:
    """Whole magnifications that fill a panel, and draw coarse voxels long as far as that fits."""
    sides = {axis: regions.length(region[axis]) for axis in axes}
    room = _PANEL_SIDE * 2 // 3 if len(axes) == 3 else _PANEL_SIDE
    zoom = max(room // max(sides.values()), 1)
    steps = [image.scale[axis] or 0.0 for axis in axes]
    if not all(steps) or len({image.units[axis] for axis in axes}) > 1:
        return dict.fromkeys(axes, zoom)
    return {
        axis: max(min(round(zoom * step / min(steps)), room // 2 // sides[axis]), zoom)
        for axis, step in zip(axes, steps, strict=True)
    }


def _label(method: Any) -> str:
    """The method as it would be typed: its name, and the options that are not defaults."""
    words = [type(method).__name__.lower()]
    for field in fields(method):
        value = getattr(method, field.name)
        if value != field.default:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            words.append(f"{field.name.replace('_', ' ')} {text}")
    return ", ".join(words)


def _forecast(trial: Trial) -> str:
    return f"about {duration(trial.seconds)} for the whole image"
