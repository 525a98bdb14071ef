"""Keeping weak events in their own frames: those that pass for noise in any pair of frames.

In each small cell the frames form a series in time, and a run of frames that stands out of it is
an event. Nothing is borrowed from an event or from beyond it. A frame that lies within one gets
back a narrow blur of what the others took from it.
"""

import math

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, spanning, trim
from nlm_stream.geometry.cells import Box, CellGrid, pooled
from nlm_stream.methods.block import Block
from nlm_stream.methods.colour import noise_powers
from nlm_stream.methods.shrinking import blended, means_in, variances_in

_SIDES = {2: (1, 4, 4), 3: (2, 4, 4)}
_RUN_LENGTHS = 1, 2, 4
# In deviations of a cell's mean: how far a run must stand out, how far this frame must have been
# moved to get something back, and the difference from it at which an event lends nothing at all.
_EVENT, _MOVED, _ALIKE = 3.3, 1.2, 4
# For each deviation over a threshold: how much of a loan is refused, and how much is given back.
_REFUSAL, _RETURN = 3, 6
# Cells blur a small event to about 0.6 of its height, so their corrections are scaled up.
_SHARPENING = 1.6
# A tent over 3x3 overlapping cells has this many times the deviation of one.
_POOL, _POOLED_DEVIATION = (0, 1, 1), 2.5
_SCATTER_POOL = 0, 5, 5
_BLUR, _BLUR_RADIUS = 0.9, 2


def reach(ndim: int) -> Triple:
    # A cell, and steps of 2 to those that are pooled, with one of 3 in the image's middle.
    across = _SIDES[ndim][2] - 1 + 2 * (_POOL[2] + _SCATTER_POOL[2]) + 1
    return _BLUR_RADIUS * (ndim - 2), across, across


class Events:
    """Gathers what each of `count` frames lends over `box`. The block is frame number `own`."""

    def __init__(self, block: Block, box: Box, own: int, count: int, ndim: int) -> None:
        self._block, self._own, self._axes = block, own, range(3 - ndim, 3)
        self._grid = grid = CellGrid.over(block.image_shape, _SIDES[ndim], (1, 2, 2)).within(box)
        self._covered = grid.box.slices_in(box)
        shape = count, len(block.values), *grid.counts
        self._gaps, self._loans = np.zeros((2, *shape), np.float32)
        self._weights = np.zeros((count, 1, *grid.counts), np.float32)
        self._weights[own] = 1

    def add(self, frame: int, gaps: Floats, loan: Floats, weight: Floats) -> None:
        """`gaps` is the frame less ours, and `loan` the noise in that, times its `weight`."""
        pairs = (self._gaps, gaps), (self._loans, loan), (self._weights, weight[None])
        for series, values in pairs:
            series[frame] = means_in(values[:, *self._covered], self._grid)

    def correct(self, borrowed: Floats) -> None:
        """Change the weighted mean of the loans in place."""
        grid, own, loans, weights = self._grid, self._own, self._loans, self._weights
        borrowed = borrowed[:, *self._covered]
        scale, mean = self._to_deviations(borrowed), _total(loans) / _total(weights)
        # A frame that lends nothing here must be like one that was never added, or tiles differ.
        gaps = _total(self._gaps.swapaxes(0, 1)) * scale * (weights[:, 0] > 0)
        scatter = np.maximum(_scatter(gaps, weights[:, 0]), 1)
        gaps /= scatter
        excess = kernels.runs.excess(gaps * weights[:, 0], weights[:, 0], _RUN_LENGTHS, _EVENT)

        alike = np.square(np.square(np.maximum(1 - np.square(gaps / _ALIKE), 0)))
        lends = np.maximum(1 - _REFUSAL * excess, alike)[:, None]
        for outward in lends[own:], lends[own::-1]:
            np.minimum.accumulate(outward, out=outward)
        shifts = (_total(loans * lends) / _total(weights * lends) - mean) * _SHARPENING

        moved = np.abs(pooled(_total(mean) * scale / scatter, _POOL)) / _POOLED_DEVIATION - _MOVED
        gate = np.minimum(blended(_RETURN * np.clip(moved, 0, excess[own]), grid), 1)
        margin = spanning(self._axes, _BLUR_RADIUS)
        bell = kernels.stencils.gaussian(_BLUR, _BLUR_RADIUS)
        for sample, shift in zip(borrowed, shifts, strict=True):
            padded = np.pad(sample, [(n, n) for n in margin])
            blur = trim(kernels.stencils.smooth(padded, self._axes, bell, False), margin)
            sample += (1 - gate) * blended(shift, grid) - gate * blur

    def _to_deviations(self, borrowed: Floats) -> Floats:
        """One over the deviation of a cell's mean in one frame, summed over the samples."""
        block, grid = self._block, self._grid
        brightness, level = block.placed[grid.box] + borrowed, block.level_in(grid.box)
        variance = np.nan_to_num(variances_in(grid, block.noise, brightness, level), nan=1)
        power = float(noise_powers(block.noise, grid.sides)[0].flat[0]) / math.prod(grid.sides)
        return 1 / np.sqrt(variance * power * len(block.noise), dtype=np.float32)


def _scatter(series: Floats, weights: Floats) -> Floats:
    """The deviation that the steps between frames show, around each cell.

    It exceeds the model's where that errs low, or where all of the scene jitters.
    """
    both = np.minimum(weights[1:], weights[:-1])
    steps = _total(np.abs(series[1:] - series[:-1]) * both) * (math.sqrt(math.pi) / 2)
    total, count = pooled(np.stack([steps, _total(both)]), _SCATTER_POOL)
    return total / (count + 1e-3)


def _total(arrays: Floats) -> Floats:
    """`arrays.sum(0)`, in an order that does not depend on their shape."""
    return sum(arrays[1:], arrays[0])
