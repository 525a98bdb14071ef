"""Draws a small plot of measured points and expected lines."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from nlm_stream.previews.measured_noise import Curves
from nlm_stream.previews.picture import FAINT, PAPER, SMALL_FONT

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 24, 8, 36
_GRID = "#e4e4e4"
_DOT = 3.5
# Pillow does not smooth lines, so they are drawn this much larger and then reduced.
_OVERSAMPLING = 3


def draw_plot(
    curves: Sequence[tuple[Curves, str]], label: str, size: tuple[int, int]
) -> Image.Image:
    """Each of `curves` in its colour, over an axis named `label`, with y from 0."""
    x = np.concatenate([each.x for each, _ in curves])
    top = 1.15 * max(max(each.measured.max(), each.expected.max()) for each, _ in curves) or 1
    margin = 0.05 * np.ptp(x) or 0.05 * abs(x[0]) or 1
    left, right = x.min() - margin, x.max() + margin
    width, height = size

    def place(x: float, y: float) -> tuple[float, float]:
        across = (x - left) / (right - left) * (width - _LEFT - _RIGHT)
        return _LEFT + across, height - _BOTTOM - y / top * (height - _TOP - _BOTTOM)

    def enlarged(x: Sequence[float], y: Sequence[float]) -> list[tuple[float, float]]:
        return [(_OVERSAMPLING * a, _OVERSAMPLING * b) for a, b in map(place, x, y)]

    plot = Image.new("RGB", (_OVERSAMPLING * width, _OVERSAMPLING * height), PAPER)
    pen = ImageDraw.Draw(plot)
    columns, rows = ticks(left, right), ticks(0, top)
    for value in columns:
        pen.line(enlarged([value, value], [0, top]), _GRID, _OVERSAMPLING)
    for value in rows:
        pen.line(enlarged([left, right], [value, value]), _GRID, _OVERSAMPLING)
    for each, colour in curves:
        pen.line(enlarged(each.x.tolist(), each.expected.tolist()), colour, 2 * _OVERSAMPLING)
        for point in enlarged(each.x.tolist(), each.measured.tolist()):
            pen.circle(point, _DOT * _OVERSAMPLING, PAPER, colour, 2 * _OVERSAMPLING)

    plot = plot.reduce(_OVERSAMPLING)
    pen = ImageDraw.Draw(plot)
    for value, text in columns.items():
        pen.text((place(value, 0)[0], height - _BOTTOM + 3), text, FAINT, SMALL_FONT, "ma")
    for value, text in rows.items():
        pen.text((_LEFT - 5, place(left, value)[1]), text, FAINT, SMALL_FONT, "rm")
    pen.text(((_LEFT + width - _RIGHT) / 2, height - 2), label, FAINT, SMALL_FONT, "md")
    return plot


def ticks(low: float, high: float) -> dict[float, str]:
    """A few round values in the range, each with as many digits as tell them apart.

    >>> list(ticks(0, 11.5).values()), list(ticks(1e6 - 0.7, 1e6 + 0.7).values())
    (['0', '5', '10'], ['999999.5', '1000000', '1000000.5'])
    """
    least = (high - low) / 5
    decade = 10 ** np.floor(np.log10(least))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least)
    digits = max(int(np.log10(max(abs(low), abs(high)) / step)) + 2, 5)
    values = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return {value: f"{value:z.{digits}g}" for value in values.tolist()}
