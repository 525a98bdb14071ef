"""Measuring the level of uneven noise again around each place, as a model holds no map."""

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, trim
from nlm_stream.geometry.cells import Box, Placed, pooled
from nlm_stream.noise import spectra
from nlm_stream.noise.bands import CELL
from nlm_stream.noise.model import Noise

# A cell whose low and high frequencies differ by about this factor is as likely signal as noise.
_BUSY = 1.7
# The model's own level counts as much as this many cells of plain noise.
_PRIOR_CELLS = 0.5
# How many cells around its own a place consults, along z, y and x.
_AROUND = {2: (0, 2, 2), 3: (2, 1, 1)}


def reach(ndim: int) -> Triple:
    z, y, x = _AROUND[ndim]
    return z, CELL * y + 3 * CELL // 2, CELL * x + 3 * CELL // 2


def level_in(box: Box, noisy: Placed, noise: tuple[Noise, ...], ndim: int) -> Placed:
    """The factor on the noise's variance at each pixel of `box`, within `Noise.unevenness`.

    A cell counts as far as its spectrum has the shape of the noise's. Where none has, as in
    texture, the level is the model's own, or less if the cells hold less.
    """
    around, sides = np.array(_AROUND[ndim]), np.array([1, CELL, CELL])
    first = (box.start - sides // 2) // sides
    stop = (box.stop - 1 + sides // 2) // sides + 1
    pixels = noisy[Box((first - around) * sides, (stop + around) * sides)]
    measured = [_energies(n.stabilise(values), n) for n, values in zip(noise, pixels, strict=True)]
    quiet, busy = sum(measured[1:], measured[0]) / np.float32(len(noise))

    present = (quiet > 1e-6).astype(np.float32)  # neither constant nor with an invalid pixel
    quiet, busy = np.where(present, quiet, 1), np.where(present, busy, 1)
    ratio = np.clip(busy / quiet, 1e-4, 1e4)
    excess = np.square(np.maximum(ratio, 0.7 / ratio) / _BUSY)
    trust = present / (1 + np.square(excess))
    sums = np.stack([trust, trust * quiet, present, present / quiet])
    trusted, total, count, inverse = trim(pooled(sums, _AROUND[ndim]), _AROUND[ndim])
    fallback = np.minimum((count + 1e-3) / (inverse + 1e-3), 1)
    low, high = (np.mean([each.unevenness[end] for each in noise]) for end in (0, 1))
    levels = (total + _PRIOR_CELLS * fallback) / (trusted + _PRIOR_CELLS)
    levels = np.clip(levels, float(low), float(high))
    if abrupt := any(each.abrupt for each in noise):
        # A cell has no more noise than it has energy, however wild its neighbours are.
        own = trim(np.where(present, quiet * _BUSY, np.inf), _AROUND[ndim])
        levels = np.minimum(levels, own)

    tent = np.bartlett(4 * CELL + 1)[1::2].astype(np.float32)
    starts = [np.arange(n) * side for n, side in zip(levels.shape, sides, strict=True)]
    windows = np.ones(1, np.float32), tent, tent
    # A mean of inverses follows the lower level, which is the safe one.
    spread = kernels.overlap.spread(1 / levels if abrupt else levels, starts, windows)
    if abrupt:
        np.reciprocal(spread, out=spread, where=spread > 0)
    corner = first * sides - sides // 2
    return Placed(spread[None], Box(corner, corner + spread.shape)).cut(box)


def _energies(values: Floats, noise: Noise) -> Floats:
    """Of each cell, over the noise's: where signal is usually weakest, and where it is not."""
    depth, rows, columns = len(values), values.shape[1] // CELL, values.shape[2] // CELL
    cells = values.reshape(depth, rows, CELL, columns, CELL).swapaxes(2, 3)
    coefficients = kernels.dense.product(
        cells.reshape(depth, rows, columns, -1), spectra.dct_basis((CELL, CELL)).T
    )
    power = noise.power((1, CELL, CELL)).ravel()
    frequency = spectra.frequencies((CELL, CELL)).ravel()
    # Signal falls with the square of the frequency or faster.
    clearest = np.argsort(-power * frequency**2, kind="stable")
    weights = np.zeros((CELL**2, 2))
    weights[clearest[:32], 0] = 1 / 32
    others = [k for k in np.argsort(frequency, kind="stable") if k not in clearest[:32]]
    busy = others[3:19]  # Mere shading fills the lowest three.
    weights[busy, 1] = 1 / len(busy)
    energies = kernels.dense.product(np.square(coefficients), weights / power[:, None])
    return np.moveaxis(np.nan_to_num(energies, posinf=0), -1, 0)
