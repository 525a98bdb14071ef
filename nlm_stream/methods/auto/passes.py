"""`Auto`'s three passes of DCT shrinkage. Each computes only the cells that touch a given box."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.geometry.cells import Box, CellGrid, Placed
from nlm_stream.methods.auto.prior import Prior, Threshold
from nlm_stream.methods.block import Block
from nlm_stream.methods.colour import noise_powers
from nlm_stream.methods.shrinking import shrink_samples, stack, variances_in
from nlm_stream.noise import spectra

_SIDE, _STEP = 8, 4
_WIDE_CELL = 16, 6  # side and step
# For each pass: the factor on a coefficient's noise, and how fast it rises as signal grows rare.
_GUIDE = Threshold(2.1**2, 0.2)
_WIENER = Threshold(1.0, 0.12)
_COARSE = Threshold(1.75**2, 0.15)
# Patches differ most reliably where the noise is weak, so the guide is whitened by this power.
_WHITENING = 0.28
# The means leave the noise's lowest frequencies, as a Gaussian blur of this many bins would.
_BLUR_OF_MEANS = 0.63
# A lone bright pixel spreads thinly over all coefficients, so no threshold would spare it. The
# guide therefore moves no pixel by more than this many sigmas.
_LARGEST_NOISE = 4
_COARSE_SPAN = (_SIDE - 1) * _STEP + 2 * _STEP


@dataclass(frozen=True)
class Passes:
    block: Block
    depth: int
    """Of a cell, along z."""
    strength: float
    prior: Prior

    def guide(self, box: Box) -> Floats:
        """A rough denoising of the stabilised values, mirrored where `box` leaves the image."""
        block, inside = self.block, box.inside(self.block.image_shape)
        grid = self._grid(_SIDE, _STEP, 0).touching(inside)
        samples = zip(block.noise, block.placed[grid.box], strict=True)
        stable = stack([noise.stabilise(values) for noise, values in samples])
        powers = noise_powers(block.noise, grid.sides)
        emphasis = np.maximum(powers[0].flat[0] / powers[0], 1) ** _WHITENING
        thresholds = self.prior.thresholds(grid.sides, _GUIDE)
        levels = variances_in(grid, block.noise, None, block.level_in(grid.box)) * self.strength**2
        rough = shrink_samples(
            stable, None, grid, powers, thresholds, levels, block.has_invalid, emphasis
        )
        limit = _LARGEST_NOISE * float(emphasis.max()) * self.sigma_in(grid.box)
        np.clip(rough, -limit, limit, out=rough)
        rough += stable
        return Placed(rough, grid.box).cut(inside).mirrored(box)

    def sigma_in(self, box: Box) -> Floats | float:
        """Of the noise that is assumed in the stabilised values."""
        level = self.block.level_in(box)
        return self.strength if level is None else np.sqrt(level) * np.float32(self.strength)

    def wiener_grid(self, core: Box) -> CellGrid:
        side, step = _WIDE_CELL if is_flat(self.depth) else (_SIDE, _STEP)
        # Off the guide's grid, so that the two do not err at the same places.
        return self._grid(side, step, _STEP // 2).touching(core)

    def wiener_change(self, grid: CellGrid, pilot: Placed) -> Placed:
        """Filters the noisy values by the pilot's spectrum, which brings back lost detail."""
        block, box = self.block, grid.box
        powers = noise_powers(block.noise, grid.sides)
        thresholds = self.prior.thresholds(grid.sides, _WIENER)
        levels = variances_in(grid, block.noise, pilot[box], block.level_in(box)) * self.strength**2
        change = shrink_samples(
            block.placed[box], pilot[box], grid, powers, thresholds, levels, block.has_invalid
        )
        return Placed(change, box)

    def coarse_change(self, coarse: "CoarseGrid", pilot: Placed) -> Placed:
        """Removes the blotches that are wider than the search window, on a binned pilot."""
        block, grid, box = self.block, coarse.grid, coarse.bins.box
        z, y, x = starts = coarse.bins.local_starts
        middles, sides = (z, y + _STEP // 2, x + _STEP // 2), (1, _STEP, _STEP)

        def binned(values: Floats) -> Floats:
            return kernels.overlap.cell_means(values, middles, sides)

        small, level = np.stack([binned(values) for values in pilot[box]]), block.level_in(box)
        left = np.exp(-((_BLUR_OF_MEANS * np.pi * spectra.frequencies(grid.sides)) ** 2)) / _STEP**2
        powers = [left * each for each in noise_powers(block.noise, grid.sides, binned=True)]
        thresholds = self.prior.thresholds(grid.sides, _COARSE, binned=True)
        levels = variances_in(grid, block.noise, small, None if level is None else binned(level))
        changes = shrink_samples(
            small, None, grid, powers, thresholds, levels * self.strength**2, block.has_invalid
        )
        tent = np.bartlett(4 * _STEP + 1)[1::2].astype(np.float32)
        windows = np.ones(1, np.float32), tent, tent
        return Placed(stack([kernels.overlap.blend(c, starts, windows) for c in changes]), box)

    def _grid(self, side: int, step: int, shift: int) -> CellGrid:
        sides, steps = (self.depth, side, side), (max(self.depth // 2, 1), step, step)
        return CellGrid.over(
            self.block.image_shape, sides, steps, (shift * self.depth // _SIDE, shift, shift)
        )


@dataclass(frozen=True)
class CoarseGrid:
    """Each bin gives one value, the mean of its middle, and spreads its change over its pixels."""

    bins: CellGrid
    grid: CellGrid
    """Of cells of bins."""

    @classmethod
    def around(cls, core: Box, image_shape: Triple) -> Self | None:
        """None for a small image."""
        bins = CellGrid.over(image_shape, (1, 2 * _STEP, 2 * _STEP), (1, _STEP, _STEP))
        if min(bins.counts[1:]) < _SIDE:
            return None
        grid = CellGrid.over(bins.counts, (1, _SIDE, _SIDE), (1, 2, 2))
        grid = grid.touching(bins.indices_touching(core))
        return cls(bins.select(grid.box), grid)


def is_flat(depth: int) -> bool:
    """Thin cells hold few pixels, so the Wiener pass widens them and the coarse pass follows."""
    return depth <= 2


def reach(depth: int) -> Triple:
    """How far the guide and the widest later pass look together."""
    across = _SIDE - 1 + (_COARSE_SPAN if is_flat(depth) else _SIDE) - 1
    return 2 * (depth - 1), across, across
