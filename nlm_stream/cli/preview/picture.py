"""Draws labelled views of an image, side by side at one contrast."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

Plane = NDArray[np.float64]
"""Rows, columns and colour samples."""

_GAP = 4
_MARGIN = 14
_LINE = 20
_NARROWEST_PANEL = 256
_PAPER, _INK, _FAINT, _TAG = "white", "black", "#555555", "yellow"
_FONT = ImageFont.load_default(15)


@dataclass(frozen=True)
class Contrast:
    """The values drawn as black and as white."""

    black: float
    white: float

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

    def centred(self) -> "Contrast":
        """The same gain, with zero as mid-grey."""
        half = (self.white - self.black) / 2
        return Contrast(-half, half)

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
    """One view, or three: the main one, one below it, and one to its right."""

    title: str
    note: str
    views: Sequence[View]
    contrast: Contrast


def draw(rows: Sequence[Sequence[Panel | None]], heading: Sequence[str] = ()) -> bytes:
    """A PNG file of panels of one size. `None` leaves a gap."""
    drawn = {
        (row, column): _draw_panel(panel)
        for row, panels in enumerate(rows)
        for column, panel in enumerate(panels)
        if panel
    }
    across = max(panel.width for panel in drawn.values()) + _MARGIN
    down = max(panel.height for panel in drawn.values()) + _MARGIN
    top = _MARGIN + _LINE * len(heading) + _MARGIN * bool(heading)
    width = max([across * len(rows[0]), *(_width(line) + _MARGIN for line in heading)])
    picture = Image.new("RGB", (_MARGIN + width, top + down * len(rows)), _PAPER)
    for number, line in enumerate(heading):
        ImageDraw.Draw(picture).text((_MARGIN, _MARGIN + _LINE * number), line, _INK, _FONT)
    for (row, column), panel in drawn.items():
        picture.paste(panel, (_MARGIN + across * column, top + down * row))
    file = io.BytesIO()
    picture.save(file, "PNG")
    return file.getvalue()


def _draw_panel(panel: Panel) -> Image.Image:
    main, *others = [_draw_view(view, panel.contrast) for view in panel.views]
    top = 2 * _LINE + _GAP
    places = [(0, top), (0, top + main.height + _GAP), (main.width + _GAP, top)]
    placed = list(zip([main, *others], places, strict=False))
    width = max(x + view.width for view, (x, _) in placed)
    height = max(y + view.height for view, (_, y) in placed)
    width = max(width, _NARROWEST_PANEL, _width(panel.title), _width(panel.note))
    drawn = Image.new("RGB", (width, height + _GAP + _LINE), _PAPER)
    for view, place in placed:
        drawn.paste(view, place)
    pen = ImageDraw.Draw(drawn)
    pen.text((0, 0), panel.title, _INK, _FONT)
    pen.text((0, _LINE), panel.note, _FAINT, _FONT)
    pen.text((0, height + _GAP), str(panel.contrast), _FAINT, _FONT)
    return drawn


def _draw_view(view: View, contrast: Contrast) -> Image.Image:
    samples = view.plane[..., :3] if view.plane.shape[-1] >= 3 else view.plane[..., [0, 0, 0]]
    shades = (samples.clip(contrast.black, contrast.white) - contrast.black) / (
        contrast.white - contrast.black
    )
    levels = np.rint(255 * np.nan_to_num(shades)).astype(np.uint8)
    # Whole multiples only: interpolation would itself look like denoising.
    drawn = Image.fromarray(levels.repeat(view.zoom[0], 0).repeat(view.zoom[1], 1))
    if view.tag and min(drawn.size) >= 3 * _LINE:
        pen = ImageDraw.Draw(drawn)
        pen.text((_GAP, _GAP), view.tag, _TAG, _FONT, stroke_width=1, stroke_fill=_INK)
    return drawn


def _width(text: str) -> int:
    return int(_FONT.getlength(text)) + 1
