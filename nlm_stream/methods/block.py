"""The block that a method sees, made from a block as it was stored."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nlm_stream.geometry.blocks import Floats, StoredBlock, Triple, narrow
from nlm_stream.geometry.cells import Box, Placed
from nlm_stream.noise.model import Noise

# Beyond this many sigmas, squared distances overflow float32. Such pixels are left as they are.
_FARTHEST = 1e15
# Adding this and taking it off again rounds away values whose squares would be slow denormals.
_FLUSH = 2.0**-10


@dataclass(frozen=True)
class Block:
    """Normalised pixels with their halo. Samples without noise, such as alpha, are left out."""

    values: Floats
    """(samples, z, y, x), contiguous. An invalid pixel is NaN in every sample."""
    has_invalid: bool
    noise: tuple[Noise, ...]
    halo: Triple
    origin: Triple
    """Where the first pixel inside the halo lies in the image."""
    image_shape: Triple
    level: Floats | None = None
    """(z, y, x): a factor on the noise's variance at each pixel, for `flexible` filters."""

    @property
    def core(self) -> Box:
        """The part of the image inside the halo."""
        start = np.array(self.origin)
        return Box(start, start + self.values.shape[1:] - 2 * np.array(self.halo))

    @property
    def placed(self) -> Placed:
        return Placed(self.values, self.core.grown(self.halo))

    def level_in(self, box: Box) -> Floats | None:
        if self.level is None:
            return None
        return Placed(self.level[None], self.core.grown(self.halo))[box][0]

    def around(self, box: Box, halo: Triple) -> Self:
        """The block for a box that lies, with `halo`, inside this one."""
        (z, y, x), reach = box.start.tolist(), box.grown(halo)
        values, level = np.ascontiguousarray(self.placed[reach]), self.level_in(reach)
        return replace(self, values=values, level=level, halo=halo, origin=(z, y, x))

    @cached_property
    def guide(self) -> Floats:
        """The values scaled to unit noise, which is where patch distances come from."""
        if all(noise.constant for noise in self.noise):
            return self.values
        return np.stack([n.stabilise(v) for n, v in zip(self.noise, self.values, strict=True)])

    @cached_property
    def grey(self) -> Floats:
        """The guide's samples as one (z, y, x) plane with unit noise."""
        first, *others = self.guide
        return sum(others, first) * np.float32(len(self.guide) ** -0.5) if others else first

    def within(self, planes: Floats, halo: Triple) -> Floats:
        """`planes`, which have this block's shape, cut down to a smaller halo."""
        return narrow(planes, self.halo, halo)


def make_block(stored_block: StoredBlock, noise: tuple[Noise, ...]) -> Block:
    """Normalise the samples of `stored_block` that have noise."""
    noisy = [sample for sample, each in enumerate(noise) if each.sigma]
    values = np.empty((len(noisy), *stored_block.values.shape[1:]), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for sample, out in zip(noisy, values, strict=True):
            noise[sample].normalise(stored_block.values[sample], out)
    if stored_block.values.dtype.kind == "f":
        values += _FLUSH
        values -= _FLUSH

    valid = stored_block.valid
    if not -_FARTHEST < values.min() <= values.max() < _FARTHEST:
        in_range = np.logical_and.reduce(np.abs(values) < _FARTHEST)
        valid = in_range if valid is None else valid & in_range
    has_invalid = valid is not None and not valid.all()
    if valid is not None and has_invalid:
        np.copyto(values, np.nan, where=~valid)
    kept = tuple(noise[sample] for sample in noisy)
    return Block(
        values, has_invalid, kept, stored_block.halo, stored_block.origin, stored_block.image_shape
    )
