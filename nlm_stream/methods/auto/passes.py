"""`Auto`'s three passes of DCT shrinkage. Each computes only the blocks that touch a given box."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.geometry.cells import Box, CellGrid, Placed
from nlm_stream.methods.block import Block
from nlm_stream.methods.colour import mix, noise_shares
from nlm_stream.noise import spectra
from nlm_stream.noise.spectra import Doubles

_STEP = 4
_SIDE = 8
_WIENER_2D = 16, 5  # side and step
# Thresholds, in sigmas of each coefficient.
_GUIDE_THRESHOLD = 2.1
_COARSE_THRESHOLD = 1.5
# A lone bright pixel spreads thinly over all coefficients, so no threshold would spare it.
_LARGEST_NOISE = 4
# Patches differ most reliably where the noise is weak, so the guide is partly whitened.
_WHITENING = 0.3

_COARSE_SPAN = (_SIDE - 1) * _STEP + 2 * _STEP
_REACH_2D, _REACH_3D = (_SIDE - 1) + (_COARSE_SPAN - 1), 2 * (_SIDE - 1)
REACH: dict[int, Triple] = {2: (0, _REACH_2D, _REACH_2D), 3: (_REACH_3D, _REACH_3D, _REACH_3D)}
"""How far the guide and the widest later pass look together, by the number of axes."""


def guide(block: Block, noisy: Placed, box: Box, strength: float) -> Floats:
    """A rough denoising of the stabilised values, mirrored where `box` leaves the image."""
    inside = box.inside(block.image_shape)
    grid = CellGrid.over(block.image_shape, _SIDE, _STEP).touching(inside)
    samples = zip(block.noise, noisy[grid.box], strict=True)
    stable = _stack([noise.stabilise(values) for noise, values in samples])
    power = _power(block, grid.sides)
    emphasis = np.maximum(power.flat[0] / power, 1) ** _WHITENING
    rough = _shrink(block, stable, None, grid, power, (_GUIDE_THRESHOLD * strength) ** 2, emphasis)
    limit = _LARGEST_NOISE * strength * float(emphasis.max())
    np.clip(rough, -limit, limit, out=rough)
    rough += stable
    margins = zip(inside.start - box.start, box.stop - inside.stop, strict=True)
    return np.pad(Placed(rough, grid.box)[inside], [(0, 0), *margins], mode="reflect")


@dataclass(frozen=True)
class Wiener:
    """Filters the noisy values by a pilot's spectrum, which brings back detail that it lost."""

    block: Block
    grid: CellGrid

    @classmethod
    def around(cls, core: Box, block: Block) -> Self:
        side, step = _WIENER_2D if block.image_shape[0] == 1 else (_SIDE, _STEP)
        # Off the guide's grid, so that the two do not err at the same places.
        return cls(block, CellGrid.over(block.image_shape, side, step, _STEP // 2).touching(core))

    @property
    def box(self) -> Box:
        return self.grid.box

    def change(self, noisy: Placed, pilot: Placed, strength: float) -> Placed:
        block, grid, box = self.block, self.grid, self.box
        power, levels = _power(block, grid.sides), _levels(block, pilot[box], grid) * strength**2
        return Placed(_shrink(block, noisy[box], pilot[box], grid, power, levels), box)


@dataclass(frozen=True)
class Coarse:
    """Removes the blotches that are wider than the search window, on a reduced pilot.

    Each cell gives one value, the mean of its middle, and spreads its change over all its pixels.
    """

    block: Block
    cells: CellGrid
    grid: CellGrid
    """Of cells."""

    @classmethod
    def around(cls, core: Box, block: Block) -> Self | None:
        """None for a small image, and in 3D, where the window holds enough pixels."""
        cells = CellGrid.over(block.image_shape, 2 * _STEP, _STEP)
        if block.image_shape[0] > 1 or min(cells.counts[1:]) < _SIDE:
            return None
        grid = CellGrid.over(cells.counts, _SIDE, 2).touching(cells.indices_touching(core))
        return cls(block, cells.select(grid.box), grid)

    @property
    def box(self) -> Box:
        return self.cells.box

    def change(self, pilot: Placed, strength: float) -> Placed:
        block, grid = self.block, self.grid
        z, y, x = starts = self.cells.local_starts
        middles, sides = (z, y + _STEP // 2, x + _STEP // 2), (1, _STEP, _STEP)
        small = np.stack([kernels.overlap.block_means(v, middles, sides) for v in pilot[self.box]])

        # The means leave the noise's lowest frequencies, much as a Gaussian blur would.
        left = np.exp(-((0.75 * np.pi * spectra.frequencies(grid.sides)) ** 2))
        power = left * _power(block, grid.sides).flat[0] / _STEP**2
        levels = _levels(block, small, grid) * (_COARSE_THRESHOLD * strength) ** 2
        changes = _shrink(block, small, None, grid, power, levels)

        tent = np.bartlett(4 * _STEP + 1)[1::2].astype(np.float32)
        windows = np.ones(1, np.float32), tent, tent
        return Placed(
            _stack([kernels.overlap.blend(c, starts, windows) for c in changes]), self.box
        )


def _power(block: Block, sides: tuple[int, ...]) -> Doubles:
    return np.mean([noise.power(sides) for noise in block.noise], axis=0)


def _levels(block: Block, pilot: Floats, grid: CellGrid) -> Floats | float:
    """The noise's variance in each block, averaged over the colour samples."""
    if all(noise.constant for noise in block.noise):
        return 1.0
    means = (kernels.overlap.block_means(v, grid.local_starts, grid.sides) for v in pilot)
    variances = (n.variance(np.nan_to_num(m)) for n, m in zip(block.noise, means, strict=True))
    return reduce(np.add, variances) / np.float32(len(block.noise))


def _shrink(
    block: Block,
    values: Floats,
    pilot: Floats | None,
    grid: CellGrid,
    power: Doubles,
    levels: Floats | float,
    emphasis: Doubles | float = 1.0,
) -> Floats:
    """The change to each sample, from one pass over each DCT component across them."""
    basis = spectra.dct_basis((len(values),))
    pilots = [None] * len(values) if pilot is None else mix(basis, pilot)
    components = zip(mix(basis, values), pilots, noise_shares(block.noise), strict=True)
    changes = [
        kernels.shrink.shrink_change(
            component,
            its_pilot,
            grid.local_starts,
            power * share,
            levels,
            emphasis=emphasis,
            has_invalid=block.has_invalid,
        )
        for component, its_pilot, share in components
    ]
    return mix(basis.T, _stack(changes))


def _stack(samples: list[Floats]) -> Floats:
    return samples[0][None] if len(samples) == 1 else np.stack(samples)
