"""What is neither scene nor noise: mosaics, padding, and numbers that are no intensities.

Squares are (squares, 32, 32). Each text that a function gives is a warning for the user.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands
from nlm_stream.noise.sample import Squares

# Noise and texture give an F statistic near 1, and a mosaic tens to thousands.
_MOSAIC_F = 10
_SQUARES_TESTED = 25
_COPIED = "so it is copied as it is"
_OVERRIDE = "To denoise it all the same, give sigma."


def is_mosaic(squares: Floats) -> bool:
    """Whether the pixels of each 2x2 differ in the same way all over a square."""
    whole = squares[:_SQUARES_TESTED]
    if not len(whole):
        return False
    cells = bands.cells_of(whole - whole[:, :1, :1])
    # A tapered window keeps slopes and edges out of the highest frequency.
    even = np.hanning(bands.CELL + 2)[1:-1]
    odd = even * (-1) ** np.arange(bands.CELL)
    waves = [np.outer(y, x).ravel() for y, x in ((odd, odd), (odd, even), (even, odd))]
    heights = kernels.dense.product(cells, np.transpose(waves))
    scatter = heights.var(axis=1) + 1e-9 * np.square(cells).max(axis=(1, 2))[:, None] + 1e-30
    diagonal, *axial = np.median(bands.CELLS * heights.mean(axis=1) ** 2 / scatter, axis=0)
    # Rows alone also alternate where a scanner draws them in both directions.
    return bool(max(diagonal, min(axial)) > _MOSAIC_F)


def why_unsuited(squares: Squares, whole: Floats, may_be_mosaic: bool) -> str | None:
    """Why no mean of these values should be taken. `whole` are those without an invalid pixel."""
    stored = squares.values[np.flatnonzero(squares.valid.all(axis=(1, 2))), 0, 0]
    if not len(stored):
        return None
    if _is_enlarged(stored[:_SQUARES_TESTED]):
        return (
            f"The image was enlarged by repeating its pixels, {_COPIED}. Denoise it at its own "
            "size, with one pixel of each block, and enlarge the result."
        )
    if _holds_labels(stored[:_SQUARES_TESTED]):
        return (
            "The image has patches of one value with steps between them, as labels or classes do, "
            f"{_COPIED}. {_OVERRIDE}"
        )
    if _is_wrapped(stored):
        return (
            f"The image seems to be a wrapped phase, whose mean across a wrap is wrong, {_COPIED}. "
            "Denoise its cosine and sine as two colour samples, and take their angle."
        )
    if may_be_mosaic and (side := _mosaic_side(whole[:_SQUARES_TESTED])):
        return (
            f"The image has a pattern that repeats every {side} pixels, like a sensor's mosaic "
            f"other than Bayer's, {_COPIED}. Demosaic it first, or make a channel of each place in "
            f"the pattern. {_OVERRIDE}"
        )
    return None


def _is_enlarged(squares: NDArray[Any]) -> bool:
    """Whether, in most squares, many lines that vary much are exact copies of the line before."""
    for lines in squares, squares.swapaxes(1, 2):
        busy = (lines[..., 1:] != lines[..., :-1]).sum(axis=-1)[:, 1:] >= 3
        copies = (lines[:, 1:] == lines[:, :-1]).all(axis=-1) & busy
        if np.median(np.where(copies.all(axis=1), 0, copies.mean(axis=1))) > 0.15:
            return True
    return False


def _holds_labels(squares: NDArray[Any]) -> bool:
    """Noise that is weak enough to leave neighbours equal takes only small steps."""
    same = squares[..., 1:] == squares[..., :-1]
    if same.mean() < 0.3:
        return False  # the usual case, which is quickly seen
    ranks = np.unique(squares, return_inverse=True)[1].reshape(squares.shape)
    # Backgrounds and clipped areas are flat in any image.
    plain = np.array([0, ranks.max(), np.bincount(ranks.ravel()).argmax()])
    inside = ~np.isin(ranks[..., 1:], plain)
    steps = np.abs(np.diff(ranks))[inside]
    return bool(steps.any() and np.mean(steps == 0) > 0.4 and np.median(steps[steps > 0]) > 3)


def _is_wrapped(squares: NDArray[Any]) -> bool:
    """Whether the values span one turn, and neighbours often lie at its two ends."""
    low, high = float(squares.min()), float(squares.max())
    span = high - low
    turns = 2 * np.pi, 360, 2 ** np.rint(np.log2(span)) if 0 < span < 1e9 else 1
    if not any(0.99 < span / turn < 1.001 for turn in turns):
        return False
    spanning = squares.max(axis=(1, 2)).astype(float) - squares.min(axis=(1, 2)) > 0.85 * span
    if spanning.mean() < 0.05:
        return False
    values = (squares[spanning].astype(float) - low) / span
    # Clipped and stuck pixels lie exactly at the ends.
    values[(values == 0) | (values == 1)] = np.nan
    steps = np.abs(np.hstack([np.diff(values, axis=n).reshape(len(values), -1) for n in (1, 2)]))
    wraps, halves = (steps > 0.85).sum(axis=1), (np.abs(steps - 0.5) < 0.075).sum(axis=1)
    # A sharp picture in black and white has such steps too, but no greys between.
    between = np.mean(np.abs(values - 0.5) < 0.25)
    return bool(np.sum(wraps > 10 + 2 * halves) > 0.05 * len(squares) and between > 0.05)


def _mosaic_side(squares: Floats) -> int:
    """The side of a pattern that makes much of the finest detail in most squares, or 0."""
    rough = np.diff(np.diff(squares.astype(float), axis=1), axis=2)  # without rows, columns, slopes

    def share(side: int) -> float:
        count = rough.shape[1] // side
        tiles = rough[:, : count * side, : count * side].reshape(-1, count, side, count, side)
        pattern = np.square(tiles.mean(axis=(1, 3))).mean(axis=(1, 2))
        return float(np.median(pattern / (np.square(tiles).mean(axis=(1, 2, 3, 4)) + 1e-30)))

    bayer = share(2)
    return next((side for side in (3, 4, 5, 6) if share(side) > bayer + 0.2), 0)


def unrelated_samples(squares: Floats) -> str | None:
    """Of (squares, samples, 32, 32). The colours of a photograph share their edges."""
    if squares.shape[1] < 2 or len(squares) < 4:
        return None
    cells = bands.cells_of(squares.swapaxes(0, 1))
    means = cells.mean(axis=-1, dtype=float)
    shapes = (means - means.mean(axis=-1, keepdims=True)).reshape(len(means), -1)
    # In noise, even if it is correlated, the means of cells vary far less than their pixels.
    shown = shapes[shapes.var(axis=1) > 0.25 * cells.var(axis=-1).mean(axis=(1, 2))]
    likeness = [abs(np.mean(a * b)) / (a.std() * b.std()) for a, b in combinations(shown, 2)]
    if not likeness or np.mean(likeness) > 0.3:
        return None
    return (
        "The colour samples show unrelated things, so the brightest leaves noise in the others. "
        "If they are stains or bands, call that axis c and not s, with axes such as yxc."
    )


class Fill(NamedTuple):
    """One value that fills whole areas, such as the border that registration leaves."""

    value: float
    pixels: NDArray[np.bool_]
    gap: float
    """To nearly all other values."""
    cells: float
    """The share of the cells that hold nothing else."""

    def advice(self, sigma: float) -> str | None:
        if not 0 < sigma < self.gap or self.cells < 0.02:
            return None
        return (
            f"Part of the image is filled with the value {self.value}, which may change near the "
            f"edges of that part. If it is padding, give nodata={self.value} to keep it as it is."
        )


def fill_in(squares: NDArray[Any], valid: NDArray[np.bool_]) -> Fill | None:
    """Clipped noise and sparse counts have flat areas too, but their outline is ragged."""
    half = bands.SQUARE // 2
    lines = np.concatenate([squares[:, (0, 3, -1, -4)], squares.swapaxes(1, 2)[:, (0, 3, -1, -4)]])
    known = np.concatenate([valid[:, (0, 3, -1, -4)], valid.swapaxes(1, 2)[:, (0, 3, -1, -4)]])
    lines, known = lines.reshape(-1, half), known.reshape(-1, half).all(axis=1)
    constant = lines[(lines == lines[:, :1]).all(axis=1) & known, 0]
    if not len(constant):
        return None
    values, counts = np.unique(constant, return_counts=True)
    value = values[counts.argmax()]
    pixels = (squares == value) & valid
    middle = pixels[:, 1:-1, 1:-1]
    around = pixels[:, :-2, 1:-1], pixels[:, 2:, 1:-1], pixels[:, 1:-1, :-2], pixels[:, 1:-1, 2:]
    unlike = np.sum([middle != each for each in around], axis=0)
    if np.count_nonzero(unlike > 2) > 0.05 * np.count_nonzero(unlike):
        return None
    with np.errstate(over="ignore"):
        others = np.abs(squares[valid & ~pixels].astype(float) - float(value))
    gap = float(np.quantile(others, 0.001, method="lower")) if len(others) else 0.0
    return Fill(value.item(), pixels, gap, float(bands.cells_of(pixels).all(axis=-1).mean()))
