"""The energy of squares of 32x32 pixels in bands of frequencies, at two scales.

A square is 16 cells of 8x8 pixels, whose DCT gives the fine bands. Binned by 4 it is one such cell,
which gives the coarse bands. White noise of variance 1 has an energy of 1 in every band.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import spectra
from nlm_stream.noise.spectra import Doubles

SQUARE, CELL = 32, 8
BINNING = SQUARE // CELL
CELLS = BINNING**2
# The band of each DCT index, along either axis.
FINE, COARSE = (0, 1, 2, 2, 3, 3, 4, 4), (0, 1, 2, 2, 3, 3, 3, 3)
FINE_BANDS, COARSE_BANDS = 25, 16
BANDS = FINE_BANDS + COARSE_BANDS


def check(name: str, numbers: tuple[float, ...], count: int = BANDS) -> None:
    """Refuse an edited model whose table of bands no fit could give."""
    if numbers and (len(numbers) != count or not all(1e-9 < each < 1e9 for each in numbers)):
        raise InputError(f"{name} must be empty, or {count} numbers above 0.")


def cells_of(squares: NDArray[Any]) -> NDArray[Any]:
    """(..., 32, 32) pixels as (..., 16, 64): the pixels of each cell."""
    leading = squares.shape[:-2]
    split = squares.reshape(*leading, BINNING, CELL, BINNING, CELL)
    return split.swapaxes(-3, -2).reshape(*leading, CELLS, CELL**2)


def fine_energies(cells: Floats) -> Floats:
    """Of each cell. The first band is the cell's mean."""
    return _energies(cells, FINE)


def coarse_energies(cells: Floats) -> Floats:
    """Of each square, given its cells."""
    binned = kernels.dense.product(cells, _binning())
    return _energies(_as_one_cell(binned), COARSE)


def _as_one_cell(binned: Floats) -> Floats:
    """The 2x2 bins of each of 16 cells, as one cell of 8x8."""
    leading = binned.shape[:-2]
    split = binned.reshape(*leading, BINNING, BINNING, 2, 2)
    return split.swapaxes(-3, -2).reshape(*leading, CELL**2)


def floor_energies(cells: Floats) -> Floats:
    """Of each cell in six bands of high polynomials, which smooth signal does not reach.

    The DCT leaks a bright, smooth feature into all its bands, and that can hide weak noise.
    """
    coefficients = kernels.dense.product(cells, _polynomials()[0])
    return kernels.dense.product(np.square(coefficients, out=coefficients), _polynomials()[1])


def variances(fine: Floats) -> Floats:
    """Each cell's variance about its own mean."""
    return kernels.dense.product(fine[..., 1:], (sizes(FINE)[1:, None] / 63).astype("f4"))[..., 0]


def sizes(bands: tuple[int, ...]) -> Doubles:
    """How many coefficients each band holds."""
    return np.outer(np.bincount(bands), np.bincount(bands)).ravel().astype(float)


def mean(energies: Doubles) -> float:
    """Over a cell's coefficients, given the fine bands and perhaps the coarse ones after them."""
    return float((energies[:FINE_BANDS] * sizes(FINE)).sum()) / CELL**2


def interpolated(energies: Doubles, bands: tuple[int, ...]) -> Doubles:
    """The energy of each of a cell's 8x8 coefficients, from those of its bands."""
    weights = _interpolation(bands)
    logs = np.log(energies).reshape(len(weights), -1)
    return np.exp(np.einsum("iy,ij,jx->yx", weights, logs, weights))


def for_cell(numbers: Sequence[float], sides: tuple[int, ...], binned: bool = False) -> Doubles:
    """A number for each (y, x) coefficient of a cell, from one for each fine and coarse band."""
    fine, coarse = np.split(np.array(numbers), [FINE_BANDS])
    table = interpolated(coarse, COARSE) if binned else interpolated(fine, FINE)
    table = spectra.resample(table, sides[-2:])
    return table if binned else with_lowest(table, coarse)


def unlikeness(signal: Sequence[float], difference: Sequence[float], slack: float) -> float:
    """How many coefficients hold signal in a difference of neighbours, for each that does in one.

    Both are odds for each band. It is 0 for equal neighbours, and 1 or more for unrelated ones.
    With signal in under `slack` coefficients of a cell, neighbours count as alike.
    """
    weights = np.concatenate([sizes(FINE), sizes(COARSE) / CELLS])
    weights[[0, FINE_BANDS]] = 0
    own, changed = (float(weights @ (1 - 1 / np.add(1, each))) for each in (signal, difference))
    return changed / (own + slack)


def with_lowest(table: Doubles, coarse: Doubles) -> Doubles:
    """A wide cell's table, with the frequencies that the fine bands cannot resolve from these."""
    if table.shape[-2:] != (2 * CELL, 2 * CELL):
        return table
    lowest = interpolated(coarse, COARSE)[:4:2, :4:2]
    result = table.copy()
    result[..., :2, :2] *= lowest / table[..., :2, :2].reshape(-1, 2, 2).mean(axis=0)
    return result


@cache
def _interpolation(bands: tuple[int, ...]) -> Doubles:
    centres = np.bincount(bands, np.arange(CELL)) / np.bincount(bands)
    return np.stack([np.interp(range(CELL), centres, unit) for unit in np.eye(len(centres))])


def _energies(cells: Floats, bands: tuple[int, ...]) -> Floats:
    coefficients = kernels.dense.product(cells, _basis())
    return kernels.dense.product(np.square(coefficients, out=coefficients), _averaging(bands))


@cache
def _basis() -> Floats:
    return spectra.dct_basis((CELL, CELL)).T.astype(np.float32)


@cache
def _averaging(bands: tuple[int, ...]) -> Floats:
    along = np.eye(max(bands) + 1)[list(bands)]
    return (np.kron(along, along) / sizes(bands)).astype(np.float32)


@cache
def _polynomials() -> tuple[Floats, Floats]:
    """An orthonormal basis of degree 4 or more along y or x, and the means over each band."""
    along = np.linalg.qr(np.vander(np.linspace(-1, 1, CELL), increasing=True))[0]
    groups = np.eye(3)[[0, 0, 0, 0, 1, 1, 2, 2]]
    members = np.kron(groups, groups)[:, [2, 4, 5, 6, 7, 8]]
    used = members.any(axis=1)
    basis, means = np.kron(along, along)[:, used], members[used] / members.sum(axis=0)
    return basis.astype(np.float32), means.astype(np.float32)


@cache
def _binning() -> Floats:
    along = np.eye(2).repeat(BINNING, axis=0)
    return (np.kron(along, along) / BINNING).astype(np.float32)
