"""One pass of DCT shrinkage over all colour samples of a block."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats
from nlm_stream.geometry.cells import CellGrid
from nlm_stream.methods.colour import mix
from nlm_stream.noise import spectra
from nlm_stream.noise.model import Noise
from nlm_stream.noise.spectra import Doubles


def variances_in(
    grid: CellGrid, noise: tuple[Noise, ...], brightness: Floats | None, level: Floats | None
) -> Floats | float:
    """The noise's variance in each cell, averaged over the colour samples.

    `brightness` is None for values that are stabilised. Both arrays cover the grid's box.
    """

    def means(values: Floats) -> Floats:
        return kernels.overlap.cell_means(values, grid.local_starts, grid.sides)

    variance: Floats | float = 1.0
    if brightness is not None and not all(each.constant for each in noise):
        samples = zip(noise, brightness, strict=True)
        variances = (each.variance(np.nan_to_num(means(values))) for each, values in samples)
        variance = reduce(np.add, variances) / np.float32(len(noise))
    return variance if level is None else variance * means(level)


def means_in(values: Floats, grid: CellGrid) -> Floats:
    """The mean of each sample in each cell, or 0 where it has no valid pixel."""
    means = [kernels.overlap.cell_means(each, grid.local_starts, grid.sides) for each in values]
    return np.nan_to_num(stack(means))


def blended(numbers: ArrayLike, grid: CellGrid) -> Floats:
    """A smooth (z, y, x) array over the grid's box, from a number for each cell."""
    windows = [np.hanning(side + 2)[1:-1].astype(np.float32) for side in grid.sides]
    return kernels.overlap.blend(np.asarray(numbers, np.float32), grid.local_starts, windows)


def shrink_samples(
    values: Floats,
    pilot: Floats | None,
    grid: CellGrid,
    powers: list[Doubles],
    thresholds: tuple[Doubles | float, Doubles | float],
    levels: Floats | float,
    has_invalid: bool,
    emphasis: Doubles | float = 1.0,
) -> Floats:
    """The change to each sample, from one pass over each DCT component across them.

    The first of `thresholds` is for the samples' sum, and the second for their differences.
    """
    basis = spectra.dct_basis((len(values),))
    pilots = [None] * len(values) if pilot is None else mix(basis, pilot)
    changes = [
        kernels.shrink.shrink(
            component,
            pilots[n],
            grid.local_starts,
            powers[n],
            levels,
            threshold=thresholds[n > 0],
            emphasis=emphasis,
            has_invalid=has_invalid,
        ).change
        for n, component in enumerate(mix(basis, values))
    ]
    return mix(basis.T, stack(changes))


def stack(samples: list[Floats]) -> Floats:
    """`numpy.stack`, which does not copy a single sample."""
    return samples[0][None] if len(samples) == 1 else np.stack(samples)
