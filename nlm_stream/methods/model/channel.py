"""What a model holds for one channel, and applying that to a block."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import StoredBlock, Triple, narrow, trim
from nlm_stream.methods.base import Filter
from nlm_stream.methods.block import make_block
from nlm_stream.methods.casting import cast
from nlm_stream.noise.model import Noise


@dataclass(frozen=True)
class FittedChannel:
    """One index of the `c` axis."""

    noise: tuple[Noise, ...]
    """One for each colour sample."""
    filter: Filter | None
    """None where there is no noise to remove."""

    def denoise_block(
        self,
        stored_block: StoredBlock,
        dtype: np.dtype[Any],
        alpha: tuple[int, ...] = (),
    ) -> NDArray[Any]:
        """The (samples, z, y, x) pixels inside the halo. Invalid ones come back as they were."""
        noise = without_alpha(self.noise, alpha)
        noisy = [sample for sample, each in enumerate(noise) if each.sigma]
        stored = stored_block.core
        masked_out = (
            stored_block.valid is not None and not trim(stored_block.valid, stored_block.halo).any()
        )
        if self.filter is None or not noisy or masked_out:
            return cast(stored, dtype)

        block = make_block(_with_halo(stored_block, self.filter.halo), noise)
        values = trim(block.values, block.halo)
        invalid = np.isnan(values[0]) if block.has_invalid else None
        if invalid is not None and invalid.all():
            return cast(stored, dtype)

        changes = dict(zip(noisy, zip(values, self.filter.change(block), strict=True), strict=True))
        samples = []
        for sample, original in enumerate(stored):
            if sample not in changes:
                samples.append(cast(original, dtype))
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                result = cast(noise[sample].restore(original, *changes[sample]), dtype, own=True)
            if invalid is not None:
                np.copyto(result, cast(original, dtype), where=invalid)
            samples.append(result)
        return samples[0][None] if len(samples) == 1 else np.stack(samples)


def without_alpha(noise: tuple[Noise, ...], alpha: tuple[int, ...]) -> tuple[Noise, ...]:
    return tuple(Noise(0.0) if sample in alpha else each for sample, each in enumerate(noise))


def _with_halo(stored_block: StoredBlock, halo: Triple) -> StoredBlock:
    valid = (
        None if stored_block.valid is None else narrow(stored_block.valid, stored_block.halo, halo)
    )
    return replace(
        stored_block,
        values=narrow(stored_block.values, stored_block.halo, halo),
        valid=valid,
        halo=halo,
    )
