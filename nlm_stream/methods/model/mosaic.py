"""A camera's raw mosaic as an image of half the size, with a colour sample for each of 2x2."""

from dataclasses import replace

import numpy as np

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.geometry.cells import Box, Placed
from nlm_stream.methods.block import Block

_CELL = 1, 2, 2
_PHASES = [np.s_[0, :, y::2, x::2] for y in (0, 1) for x in (0, 1)]


def reach(halo: Triple) -> Triple:
    """The halo that gives the split block `halo`."""
    return 0, 2 * halo[1] + 1, 2 * halo[2] + 1


def split(block: Block, halo: Triple) -> Block:
    core = block.core.snapped(_CELL)
    raw = block.placed[core.grown((0, 2 * halo[1], 2 * halo[2]))]
    values = np.stack([raw[phase] for phase in _PHASES])
    if block.has_invalid:
        values[:, np.isnan(values).any(axis=0)] = np.nan
    (_, top, left), (_, height, width) = core.start.tolist(), block.image_shape
    origin, shape = (0, top // 2, left // 2), (1, -(-height // 2), -(-width // 2))
    return replace(
        block, values=values, noise=block.noise * 4, halo=halo, origin=origin, image_shape=shape
    )


def joined(change: Floats, core: Box) -> Floats:
    """The change to `core`, from the change to its split block.

    Valid pixels that share their 2x2 with an invalid one stay as they are.
    """
    raw = np.empty((1, 1, 2 * change.shape[2], 2 * change.shape[3]), np.float32)
    for phase, sample in zip(_PHASES, change, strict=True):
        raw[phase] = sample
    return Placed(raw, core.snapped(_CELL))[core]
