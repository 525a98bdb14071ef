"""Lays out the picture of a comparison: for each channel, the results, what went, and the noise."""

from collections.abc import Sequence

import numpy as np

from nlm_stream.geometry.regions import extent
from nlm_stream.methods.model.model import channels_of
from nlm_stream.previews.comparison import Band, Comparison, forecast
from nlm_stream.previews.measured_noise import CELL, measure_noise
from nlm_stream.previews.picture import Contrast, Panel, Plane, View, draw, draw_views, stack
from nlm_stream.previews.plots import draw_plot
from nlm_stream.terminal import format_shape

_PANEL_SIDE = 600
_BANDS_AT_FULL_SIZE = 3
_PLOT_WIDTH, _LOWEST_PLOT, _HIGHEST_PLOT = 400, 130, 250
_GREY_INK, _COLOUR_INKS = ["#1f4e9e"], ["#d62728", "#2a8f2a", "#1f4ee0"]


def draw_comparison(comparison: Comparison) -> bytes:
    """A PNG file."""
    layout = comparison.request.source.layout
    name = f"{comparison.name}: " if comparison.name else ""
    heading = [
        f"{name}{format_shape(layout.shape)}, axes {layout.axes}",
        f"region {comparison.place()}",
    ]
    return draw([row for band in comparison.bands for row in _rows(comparison, band)], heading)


def _rows(comparison: Comparison, band: Band) -> list[list[Panel]]:
    """One trial fills a row. Several stand side by side, each above what it removed."""
    zoom = _zooms(comparison)

    def panel(title: str, note: str, planes: Sequence[Plane], contrast: Contrast) -> Panel:
        pairs = zip(planes, comparison.cuts, strict=True)
        views = [View(plane, (zoom[cut.rows], zoom[cut.columns]), cut.tag) for plane, cut in pairs]
        return Panel(title, note, draw_views(views, contrast), str(contrast))

    original = panel("original", band.name, band.shown, band.contrast)
    results = [
        panel(trial.label, forecast(trial), planes, band.contrast)
        for trial, planes in zip(comparison.trials, band.results, strict=True)
    ]
    changes = [list(map(np.subtract, band.original, planes)) for planes in band.results]
    # One scale for all, so that a stronger setting looks stronger.
    scale = Contrast.around_zero(_finite([plane for planes in changes for plane in planes]))
    removed = [
        panel("removed", _spread(planes), [np.nan_to_num(plane) for plane in planes], scale)
        for planes in changes
    ]
    noise = _noise_panel(comparison, band, original.picture.height)
    if len(results) == 1:
        return [[original, *results, *removed, noise]]
    return [[original, *results], [noise, *removed]]


def _finite(planes: Sequence[Plane]) -> Plane:
    return np.concatenate([plane[np.isfinite(plane)] for plane in planes])


def _spread(changes: Sequence[Plane]) -> str:
    values = _finite(changes)
    if not values.any():
        return "nothing"
    # Squares of the values themselves could overflow.
    largest = np.abs(values).max()
    return f"standard deviation {largest * (values / largest).std():.4g}"


def _noise_panel(comparison: Comparison, band: Band, height: int) -> Panel:
    """The first trial's model against the first cut. Methods share one estimate of the noise."""
    if band.channel not in comparison.request.channels:
        return Panel("noise", "this channel is copied", stack([]), "")
    layout, cut = comparison.request.source.layout, comparison.cuts[0]
    noises = channels_of(comparison.trials[0].model)[band.channel].noise
    sides = tuple(CELL if axis in (cut.rows, cut.columns) else 1 for axis in range(len(cut.region)))
    inks = _COLOUR_INKS if len(band.samples) == 3 else _GREY_INK
    found = [
        (measured, ink)
        for plane, sample, ink in zip(
            np.moveaxis(band.original[0], -1, 0), band.samples, inks, strict=True
        )
        if (measured := measure_noise(plane, noises[sample], layout.triple(sides, 1)))
    ]
    names = ["red: ", "green: ", "blue: "] if len(band.samples) == 3 else [""]
    model = "\n".join(
        name + noises[sample].describe() for name, sample in zip(names, band.samples, strict=True)
    )
    if not found:
        return Panel("noise", "too few pixels here vary to measure it", stack([]), model)
    size = _PLOT_WIDTH, min(max(height // 2, _LOWEST_PLOT), _HIGHEST_PLOT)
    plots = [
        draw_plot([(each.by_brightness, ink) for each, ink in found], "brightness", size),
        draw_plot([(each.by_frequency, ink) for each, ink in found], "cycles a pixel", size),
    ]
    title = "noise, as a standard deviation"
    return Panel(title, "circles: measured here; line: the fitted model", stack(plots), model)


def _zooms(comparison: Comparison) -> dict[int, int]:
    """Whole magnifications that fill a panel, and draw coarse voxels long as far as that fits."""
    source, sides = comparison.request.source, extent(comparison.region)
    axes = [axis for axis in source.layout.space if sides[axis] > 1]
    room = _PANEL_SIDE * 2 // 3 if len(axes) == 3 else _PANEL_SIDE
    room //= 1 if len(comparison.bands) <= _BANDS_AT_FULL_SIZE else 2
    zoom = max(room // max(sides[axis] for axis in axes), 1)
    if not source.spacing:
        return dict.fromkeys(axes, zoom)
    steps = dict(zip(source.layout.positions("zyx"), source.spacing, strict=True))
    finest = min(steps[axis] for axis in axes)
    return {
        axis: max(min(round(zoom * steps[axis] / finest), room // 2 // sides[axis]), zoom)
        for axis in axes
    }
