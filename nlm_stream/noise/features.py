"""What the network is told of a sample of squares. No feature depends on scale or offset."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands

Direction = Literal["frame", "plane", "sample"]
"""Where a square's partner lies: the same place in the next frame, plane or colour sample."""

LOG_RANGE = 16.0
"""Log energies are clipped this far from the sample's typical one."""
BRIGHTNESS_GROUPS = 6
_ALL = np.ones(bands.CELL**2, bool)
# The pixels of a cell that have one above them and one to their left.
_INNER = np.indices((bands.CELL, bands.CELL)).all(axis=0).ravel()


class Features(NamedTuple):
    """Arrays of numpy, or of torch with one more leading axis."""

    cells: Any
    """(squares, 16, features)."""
    squares: Any
    """(squares, features)."""
    fine: Any
    """(squares, 16, 2 * 25): log energies of each cell, then of its difference from the partner."""
    coarse: Any
    """(squares, 2 * 16): the same for the coarse bands."""
    floor: Any
    """(squares, 16, 6): log energies of each cell that smooth signal does not reach."""
    variance: Any
    """(squares, 16): each cell's log variance."""
    rank: Any
    """(squares, 16): of each cell's brightness, from 0 to 1."""
    usable: Any
    """(squares, 16): 1 for a cell that varies and has no invalid pixel, and otherwise 0."""


class Described(NamedTuple):
    features: Features
    unit: float
    """The variance that a log energy of 0 stands for."""
    brightness: Floats
    """Each cell's mean."""


def describe(
    squares: Floats,
    partners: Floats | None,
    direction: Direction | None,
    complete: NDArray[np.bool_],
) -> Described | None:
    """None if no complete cell varies. The pixels must be finite, with squares that are too."""
    cells = bands.cells_of(squares)
    # Without its first pixel, a constant cell is exactly 0, and a bright one keeps its precision.
    centred = cells - cells[..., :1]
    means = _mean(centred)
    centred -= means[..., None]
    means += cells[..., 0]
    fine = bands.fine_energies(centred)
    variance = bands.variances(fine)
    usable = complete & (variance > 1e-20)
    if not usable.any():
        return None
    least = _least(fine, variance)
    unit = float(np.exp(np.log(least[usable]).mean(dtype=np.float64))) * 10

    def logs(energies: Floats, least: Any) -> Floats:
        relative = (energies + least) * np.float32(1 / unit)
        return np.log(np.clip(relative, np.exp(-LOG_RANGE), np.exp(LOG_RANGE), dtype=np.float32))

    # The means are all signal as far as a cell can tell, so the bands beside them stand in.
    fine[..., 0] = (fine[..., 1] + fine[..., 5]) / 2
    coarse = bands.coarse_energies(cells - means.mean(axis=1)[:, None, None])
    coarse[..., 0] = (coarse[..., 1] + coarse[..., 4]) / 2
    fine_logs, coarse_logs = [logs(fine, least[..., None])], [logs(coarse, 0)]
    if partners is None:
        fine_logs.append(np.zeros_like(fine))
        coarse_logs.append(np.zeros_like(coarse))
    else:
        gaps = (cells - bands.cells_of(partners)) * np.float32(0.5**0.5)
        apart = bands.fine_energies(gaps)
        fine_logs.append(logs(apart, _least(apart, bands.variances(apart))[..., None]))
        coarse_logs.append(logs(bands.coarse_energies(gaps), 0))

    polynomials = bands.floor_energies(centred)
    floor_logs = logs(polynomials, polynomials[..., [2, 4, 5]].sum(-1, keepdims=True) / 30)

    seen = np.sort(means[complete])
    rank = (np.searchsorted(seen, means) / len(seen)).astype(np.float32)
    above, span = np.maximum(means - seen[0], 0), seen[-1] - seen[0] + unit**0.5
    centred *= (1 / np.sqrt(np.maximum(variance, 1e-30)))[..., None]
    squared = np.square(centred)
    along, down = (np.roll(centred, shift, axis=-1) - centred for shift in (1, bands.CELL))
    steps = np.square(along)
    roughness, steepness = _mean(steps, _INNER), _mean(np.square(down), _INNER)
    slant = 2 * _mean(along * down, _INNER) / (roughness + steepness + 1e-12)
    columns: list[Any] = [
        logs(variance, 0) / 3,
        2 * rank - 1,
        np.log1p(above / unit**0.5) / 2,
        np.log(above / span + 0.003) / 2,
        np.arcsinh(_mean(squared * centred)),
        np.log(np.maximum(_mean(np.square(squared)), 1) / 3),
        np.log(np.maximum(_mean(np.square(steps), _INNER) / (roughness**2 + 1e-12), 1) / 3),
        2 * np.sqrt(_mean(cells == squares.min())),
        2 * np.sqrt(_mean(cells == squares.max())),
        2 * _mean(steps == 0, _INNER),
        2 * np.abs(slant - 0.3),
    ]
    context = [direction == each for each in get_args(Direction)]
    context.append(min(np.log(usable.sum() / 256), 0) / 2)
    of_squares: list[Any] = [
        usable.mean(axis=1),
        *(np.full(len(squares), each) for each in context),
    ]
    features = Features(
        np.stack(columns, axis=-1, dtype=np.float32),
        np.stack(of_squares, axis=-1, dtype=np.float32),
        np.concatenate(fine_logs, axis=-1),
        np.concatenate(coarse_logs, axis=-1),
        floor_logs,
        logs(variance, 0),
        rank,
        usable.astype(np.float32),
    )
    return Described(features, unit, means)


def _mean(values: NDArray[Any], among: NDArray[np.bool_] = _ALL) -> Floats:
    """Of each cell's pixels, which is several times faster this way than by numpy."""
    return kernels.dense.product(values, (among / among.sum()).astype("f4")[:, None])[..., 0]


def _least(fine: Floats, variance: Floats) -> Floats:
    """Added to each band, since the logarithm of a single coefficient has a long lower tail."""
    highest = fine[..., 18] + fine[..., 19] + fine[..., 23] + fine[..., 24]
    return highest / 40 + variance * 1e-7
