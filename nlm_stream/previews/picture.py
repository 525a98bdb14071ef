"""Draws planes of an image at a contrast, and a grid of labelled panels."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from nlm_stream.errors import InputError

Plane = NDArray[np.float64]
"""Rows, columns, and one or three colour samples."""

_GAP = 4
_MARGIN = 14
_LINE = 20
_NARROWEST_PANEL = 256
_LETTER_WIDTH = 7.2
_LONGEST_TEXT = 200
PAPER, FAINT, _INK, _TAG = "white", "#555555", "black", "yellow"
_FONT, SMALL_FONT = ImageFont.load_default(15), ImageFont.load_default(13)


@dataclass(frozen=True)
class Contrast:
    """The values drawn as black and as white."""

    black: float
    white: float

    @classmethod
    def checked(cls, given: Any) -> Self:
        try:
            black, white = map(float, () if isinstance(given, str) else given)
        except (TypeError, ValueError):
            black = white = 0
        if not 0 < white - black < math.inf:
            raise InputError(f"contrast must be two rising numbers, as in (0, 900), not {given!r}.")
        return cls(black, white)

    @classmethod
    def showing(cls, values: np.ndarray) -> Self:
        """One that suits these values, whatever NaNs and a few hot pixels lie among them."""
        values = values[np.isfinite(values)]
        if not values.size:
            return cls(0, 1)
        for black, white in np.percentile(values.astype(float), [(0.5, 99.5), (0, 100)]).tolist():
            if black < white:
                return cls(black, white)
        return cls(black, black + max(abs(black), 1))

    @classmethod
    def around_zero(cls, values: np.ndarray) -> Self:
        """One that suits these finite differences, however small, with zero as mid-grey."""
        sizes = np.abs(values[values != 0])
        limit = float(f"{np.percentile(sizes, 99.5):.2g}") if sizes.size else 1
        return cls(-limit, limit)

    def __str__(self) -> str:
        # As many digits as tell the two apart, also on a large offset.
        ratio = max(abs(self.black), abs(self.white)) / (self.white - self.black)
        digits = 4 + max(int(np.log10(ratio)), 0) + (1e4 <= abs(self.white) < 1e5)
        return f"black {self.black:.{digits}g}, white {self.white:.{digits}g}"


@dataclass(frozen=True)
class View:
    """One plane, and how many pixels of the picture each of its rows and columns fills."""

    plane: Plane
    zoom: tuple[int, int]
    tag: str = ""


@dataclass(frozen=True)
class Panel:
    """A picture with two lines above it, and a caption below."""

    title: str
    note: str
    picture: Image.Image
    caption: str


def draw(rows: Sequence[Sequence[Panel]], heading: Sequence[str] = ()) -> bytes:
    """A PNG file of a grid of panels."""
    drawn = [[_draw_panel(panel) for panel in row] for row in rows]
    widths = (max(each.width for each in column) + _MARGIN for column in zip(*drawn, strict=True))
    heights = (max(each.height for each in row) + _MARGIN for row in drawn)
    lefts = list(accumulate(widths, initial=_MARGIN))
    tops = list(accumulate(heights, initial=_LINE * len(heading) + _MARGIN * (1 + bool(heading))))
    width = max([lefts[-1], *(_width(line) + 2 * _MARGIN for line in heading)])
    picture = Image.new("RGB", (width, tops[-1]), PAPER)
    for number, line in enumerate(heading):
        _write(picture, (_MARGIN, _MARGIN + _LINE * number), line, _INK)
    for top, row in zip(tops, drawn, strict=False):
        for left, panel in zip(lefts, row, strict=False):
            picture.paste(panel, (left, top))
    file = io.BytesIO()
    picture.save(file, "PNG")
    return file.getvalue()


def draw_views(views: Sequence[View], contrast: Contrast) -> Image.Image:
    """One view, or three: the main one, one below it, and one to its right."""
    main, *others = [_draw_view(view, contrast) for view in views]
    return _join([main, *others], [(0, 0), (0, main.height + _GAP), (main.width + _GAP, 0)])


def stack(pictures: Sequence[Image.Image]) -> Image.Image:
    tops = accumulate((picture.height + _GAP for picture in pictures), initial=0)
    return _join(pictures, [(0, top) for top in tops])


def _join(pictures: Sequence[Image.Image], corners: Sequence[tuple[int, int]]) -> Image.Image:
    placed = list(zip(pictures, corners, strict=False))
    width = max((x + picture.width for picture, (x, _) in placed), default=0)
    height = max((y + picture.height for picture, (_, y) in placed), default=0)
    joined = Image.new("RGB", (width, height), PAPER)
    for picture, corner in placed:
        joined.paste(picture, corner)
    return joined


def _draw_panel(panel: Panel) -> Image.Image:
    width = max(panel.picture.width, _NARROWEST_PANEL, _width(panel.title), _width(panel.note))
    letters = int(width / _LETTER_WIDTH)
    caption = [line for part in panel.caption.split("\n") for line in textwrap.wrap(part, letters)]
    top = 2 * _LINE + _GAP
    bottom = top + panel.picture.height + _GAP
    drawn = Image.new("RGB", (width, bottom + _LINE * len(caption)), PAPER)
    drawn.paste(panel.picture, (0, top))
    _write(drawn, (0, 0), panel.title, _INK)
    _write(drawn, (0, _LINE), panel.note, FAINT)
    for number, line in enumerate(caption):
        _write(drawn, (0, bottom + _LINE * number), line, FAINT)
    return drawn


def _draw_view(view: View, contrast: Contrast) -> Image.Image:
    black, white = contrast.black, contrast.white
    samples = np.broadcast_to(view.plane, (*view.plane.shape[:2], 3))
    shades = (samples.clip(black, white) - black) / (white - black)
    levels = np.rint(255 * np.nan_to_num(shades)).astype(np.uint8)
    # Whole multiples only: interpolation would itself look like denoising.
    drawn = Image.fromarray(levels.repeat(view.zoom[0], 0).repeat(view.zoom[1], 1))
    if view.tag and min(drawn.size) >= 3 * _LINE:
        pen = ImageDraw.Draw(drawn)
        pen.text((_GAP, _GAP), view.tag, _TAG, _FONT, stroke_width=1, stroke_fill=_INK)
    return drawn


def _write(picture: Image.Image, corner: tuple[int, int], text: str, colour: str) -> None:
    ImageDraw.Draw(picture).text(corner, _drawable(text), colour, _FONT)


def _width(text: str) -> int:
    return int(_FONT.getlength(_drawable(text))) + 1


def _drawable(text: str) -> str:
    """Pillow's own font has little beyond ASCII, so other characters are spelled out."""
    return text[:_LONGEST_TEXT].encode("unicode_escape").decode()
