"""Letting neighbouring frames help: each adds what it shares with this one, wherever it moved to.

A neighbour is aligned, and its difference from this frame is split by DCT shrinkage into change and
noise. Only the noise enters the mean, so what changed between the frames does not cross over. The
result is a frame with less noise, and a map of how much is left, for a filter to finish.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, add, trim
from nlm_stream.geometry.cells import Box, CellGrid, Placed, pooled
from nlm_stream.methods import events
from nlm_stream.methods.base import Filter
from nlm_stream.methods.block import Block
from nlm_stream.methods.colour import mix, noise_powers
from nlm_stream.methods.shrinking import blended, means_in, stack, variances_in
from nlm_stream.methods.sparing import SparingFilter
from nlm_stream.noise import spectra

# By the number of spatial axes: the cells that are shrunk, those that move, and how far they may.
_SIDES = {2: (1, 16, 16), 3: (8, 8, 8)}
_MOVING = {2: (1, 32, 32), 3: (8, 16, 32)}
_SEARCH = {2: (0, 5, 5), 3: (2, 3, 3)}
# Over how many cells to each side the evidence that two frames agree is gathered.
_POOL = {2: (0, 5, 5), 3: (1, 2, 2)}
# Likewise for the area over which a frame keeps its mean.
_AREA = {2: (0, 3, 3), 3: (1, 1, 1)}
# A cell is taken to have moved only if that cuts its squared difference by this share.
_MOTION_MARGIN = 0.25
# In sigmas of a difference: the coefficient, the cell's mean and the pixel that are as likely to be
# change as noise.
_COEFFICIENT, _MEAN, _PIXEL = 3.1, 3.5, 1.0
# The share of its coefficients that pure noise gets past that threshold, with a margin.
_BY_CHANCE = 0.007
# The share of a frame's detail that another must have too to count at all, and to count in full.
_SOME_DETAIL, _MOST_DETAIL = 0.4, 0.68
# The mean of n frames is assumed to have 1 / n ** this of the noise, as some stays with the change.
_YIELD = 0.8
_SMOOTHING = 0.25, 0.5, 0.25


def reach(ndim: int) -> Triple:
    sizes = zip(_SIDES[ndim], _MOVING[ndim], _margin(ndim), strict=True)
    # Steps between cells are half a side, and one more at most once, in the image's middle.
    z, y, x = (
        side + moving - 2 + cells * (side // 2) + 2 * bool(cells) for side, moving, cells in sizes
    )
    return add((z, y, x), _SEARCH[ndim], (ndim - 2, 1, 1), events.reach(ndim))


def overhang(ndim: int) -> Triple:
    """How far beyond the image's edges it reads."""
    return add(_MOVING[ndim], _SEARCH[ndim])


def _margin(ndim: int) -> Triple:
    """How many cells beyond those that touch a pixel can affect it."""
    overlapping = (2 * (ndim - 2), 2, 2)
    return add(_POOL[ndim], _AREA[ndim], overlapping)


def merged(window: Sequence[Block], own: int, filter: Filter, ndim: int) -> Block:
    """`window[own]` with less noise, and the filter's halo. All come with `reach` more."""
    block, halo = window[own], filter.halo
    wanted, sides = block.core.grown(halo), _SIDES[ndim]
    inside = wanted.inside(block.image_shape)
    grid = CellGrid.over(block.image_shape, sides, [-(-n // 2) for n in sides])
    touching = grid.indices_touching(inside.grown(events.reach(ndim)))
    grid = grid.select(touching.grown(_margin(ndim)).inside(grid.counts))
    box, moving = grid.box, grid.box.snapped(_MOVING[ndim])
    ours, our_level = block.placed[box], block.level_in(box)
    variance = variances_in(grid, block.noise, ours, our_level)
    detail = _split(block, ours, grid, variance, block.has_invalid)[1]
    smoothed, least_error = _smoothed(block, moving, ndim), _smoothed_noise(block, ndim)
    event = blended(1 / (_PIXEL**2 * variance * np.ones(grid.counts)), grid)

    total = np.zeros_like(ours)
    weights, squares = np.ones((2, *ours.shape[1:]), np.float32)
    lent = None
    if isinstance(filter, SparingFilter):
        lent = events.Events(block, box, own, len(window), min(filter.spot_ndim, ndim))
    for frame, other in enumerate(window):
        if frame == own:
            continue
        around = other.placed[moving.grown(_SEARCH[ndim])]
        guides = smoothed, _smoothed(other, moving, ndim)
        moved = kernels.motion.followed(
            *guides, around, _MOVING[ndim], _SEARCH[ndim], _MOTION_MARGIN, least_error
        )
        theirs, has_invalid = Placed(moved, moving)[box], block.has_invalid or other.has_invalid
        their_variance = variances_in(grid, block.noise, theirs, other.level_in(box))
        gaps = theirs - ours
        noise, changed = _split(block, gaps, grid, variance + their_variance, has_invalid)
        agreement = _agreement(detail, changed, math.prod(grid.sides), ndim)
        if not agreement.any():
            continue
        noise += _noise_of_means(block, gaps, grid, variance + their_variance)
        # A pixel that has plainly changed, as in a flash, takes nothing from the other frame.
        change = reduce(np.maximum, np.square(gaps - noise))
        change *= event
        change *= change
        change += 1
        share = np.divide(blended(agreement, grid), change, out=change)
        if has_invalid:
            np.nan_to_num(share, copy=False)
            np.nan_to_num(noise, copy=False)
        weight = share
        if other.level is not None:  # A noisier frame counts for less.
            weight = share * blended(np.minimum(variance / their_variance, 4), grid)
        noise *= weight
        total += noise
        weights += weight
        squares += weight * share
        if lent:
            lent.add(frame, gaps, noise, weight)

    total /= weights
    if lent:
        lent.correct(total)
    # The frame keeps its own brightness over wider areas, so that a bleaching curve stays true.
    drift = pooled(
        np.concatenate([means_in(total, grid), np.ones((1, *grid.counts), "f4")]), _AREA[ndim]
    )
    total -= stack([blended(each, grid) for each in drift[:-1] / drift[-1]])
    total += ours
    level = (squares / np.square(weights)) ** _YIELD * (1 if our_level is None else our_level)
    values, levels = (
        Placed(each, box).cut(inside).mirrored(wanted) for each in (total, level[None])
    )
    return replace(block, values=values, level=levels[0], halo=halo)


def _noise_of_means(block: Block, gaps: Floats, grid: CellGrid, variance: Floats | float) -> Floats:
    """Shrinkage keeps each cell's mean, so this finds the noise in those."""
    means = means_in(gaps, grid)
    power = float(noise_powers(block.noise, grid.sides)[0].flat[0]) / math.prod(grid.sides)
    means /= 1 + np.square(np.square(means) / (_MEAN**2 * power * variance))
    return stack([blended(each, grid) for each in means])


def _agreement(detail: Floats, changed: Floats, size: int, ndim: int) -> Floats:
    """From 0 to 1 in each cell, by the numbers of coefficients that stand out of the noise.

    Faint change passes for noise. So a frame counts only where its difference has far less plain
    change than this frame has detail, which an unrelated frame does not, however faint both are.
    """
    sums = pooled(np.stack([detail, changed, np.ones_like(detail)]), _POOL[ndim])
    detail, changed = sums[:2] / sums[2]
    by_chance = 1 + _BY_CHANCE * size
    # The two small numbers keep frames with next to no detail from agreeing by chance.
    shared = (detail - changed - 0.1) / (np.maximum(detail - by_chance, 0) + 0.3)
    return np.clip((shared - _SOME_DETAIL) / (_MOST_DETAIL - _SOME_DETAIL), 0, 1)


def _smoothed(block: Block, box: Box, ndim: int) -> Floats:
    """One plane in which to look for motion, over `box` and the search's halo."""
    margin = ndim - 2, 1, 1
    samples = zip(block.noise, block.placed[box.grown(add(_SEARCH[ndim], margin))], strict=True)
    first, *rest = (noise.stabilise(values) for noise, values in samples)
    grey = sum(rest, first)
    grey = np.nan_to_num(grey) if block.has_invalid else grey
    return trim(kernels.stencils.smooth(grey, range(3 - ndim, 3), _SMOOTHING, False), margin)[None]


def _smoothed_noise(block: Block, ndim: int) -> float:
    """The least squared difference that noise leaves between two of those planes."""
    sides = _SIDES[ndim]
    passed = np.ix_(*(np.cos(np.pi / 2 * np.arange(side) / side) ** 4 for side in sides))
    power = float(np.mean(noise_powers(block.noise, sides)[0] * math.prod(passed)))
    return 2 * len(block.noise) * power * min(each.unevenness[0] for each in block.noise)


def _split(
    block: Block, values: Floats, grid: CellGrid, variance: Floats | float, has_invalid: bool
) -> tuple[Floats, Floats]:
    """The noise in `values`, and how many coefficients of each cell stand out of it."""
    basis, powers = spectra.dct_basis((len(values),)), noise_powers(block.noise, grid.sides)
    parts = [
        kernels.shrink.shrink(
            component,
            None,
            grid.local_starts,
            np.ones(grid.sides),
            variance,
            threshold=_COEFFICIENT**2 * power,
            has_invalid=has_invalid,
        )
        for component, power in zip(mix(basis, values), powers, strict=True)
    ]
    noise = mix(basis.T, stack([each.change for each in parts]))
    return np.negative(noise, out=noise), np.mean([each.kept for each in parts], axis=0)
