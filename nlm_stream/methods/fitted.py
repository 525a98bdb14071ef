"""Fitting a method to every channel of an image, and applying the result to a block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Block, Geometry, Survey, Triple, narrow, trim
from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.methods.base import Channel, Filter, Method, check_number
from nlm_stream.methods.registry import FILTERS, name_of
from nlm_stream.methods.tile import make_tile
from nlm_stream.noise.estimate import fit_noise
from nlm_stream.noise.model import NOISE_KINDS, Noise


@dataclass(frozen=True)
class FittedChannel:
    """One index of the `c` axis."""

    noise: tuple[Noise, ...]
    """One for each colour sample."""
    filter: Filter | None
    """None where there is no noise to remove."""


@dataclass(frozen=True)
class Fitted:
    """All that a `Model` holds."""

    method: Method
    axes: str
    slicewise: bool
    ndim: int
    channels: tuple[FittedChannel, ...]

    @property
    def halo(self) -> Triple:
        """The halo that serves every channel."""
        halos = [channel.filter.halo for channel in self.channels if channel.filter]
        z, y, x = (max(axis) for axis in zip((0, 0, 0), *halos, strict=True))
        return z, y, x

    @property
    def working_bytes(self) -> int:
        """The peak memory of `denoise_block` for each value of a block, halo included."""
        arrays = [channel.filter.working_arrays for channel in self.channels if channel.filter]
        return math.ceil(4 * (3 + max(arrays, default=0)))

    def check_suits(self, geometry: Geometry) -> None:
        """Refuse an image that this was not fitted for."""
        if geometry.ndim != self.ndim:
            raise InputError(
                f"The model is for {self.ndim} spatial axes, but the image ({geometry.axes}) has "
                f"{geometry.ndim}. Fit a model on this image, or correct its axes."
            )
        layout = len(self.channels), len(self.channels[0].noise)
        if layout != (geometry.channels, geometry.samples):
            raise InputError(
                f"The model is for {layout[0]} channel(s) of {layout[1]} colour sample(s), but the "
                f"image has {geometry.channels} of {geometry.samples}. Fit a model on this image."
            )

    def denoise_block(
        self, block: Block, channel: int, dtype: np.dtype[Any], alpha: tuple[int, ...] = ()
    ) -> NDArray[Any]:
        """The (samples, z, y, x) pixels inside the halo. Invalid ones come back as they were."""
        fitted = self.channels[channel]
        noise = _without_alpha(fitted.noise, alpha)
        noisy = [sample for sample, each in enumerate(noise) if each.sigma]
        stored = block.core
        masked_out = block.valid is not None and not trim(block.valid, block.halo).any()
        if fitted.filter is None or not noisy or masked_out:
            return cast(stored, dtype)

        tile = make_tile(_with_halo(block, fitted.filter.halo), noise)
        values = trim(tile.values, tile.halo)
        invalid = np.isnan(values[0]) if tile.has_invalid else None
        if invalid is not None and invalid.all():
            return cast(stored, dtype)

        changes = dict(
            zip(noisy, zip(values, fitted.filter.change(tile), strict=True), strict=True)
        )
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


def fit_method(
    method: Method,
    geometry: Geometry,
    survey_of: Callable[[int], Survey],
    sigma: float | Sequence[float] | None = None,
    noise: str = "auto",
) -> Fitted:
    """Fit each index of the `c` axis on its own. A survey runs only if something is unknown."""
    if noise not in NOISE_KINDS:
        raise unknown_choice("noise", noise, NOISE_KINDS)
    if noise == "poisson" and sigma is not None:
        raise InputError("Poisson noise takes no sigma, since it follows the counts. Drop one.")
    channels = []
    for index, given in enumerate(_sigma_by_channel(sigma, geometry)):
        survey = survey_of(index)
        found = _without_alpha(fit_noise(noise, given, survey), geometry.alpha)
        channel = Channel(geometry, found, survey)
        noisy = any(each.sigma for each in found)
        fitted = FILTERS[name_of(method)].fit(method, channel) if noisy else None
        channels.append(FittedChannel(found, fitted))
    return Fitted(method, geometry.axes, geometry.slicewise, geometry.ndim, tuple(channels))


def cast(values: NDArray[Any], dtype: np.dtype[Any], own: bool = False) -> NDArray[Any]:
    """Round, clip and cast. With `own`, `values` may be overwritten or returned."""
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=not own)
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        limited = np.clip(
            values.astype(np.result_type(values.dtype, np.float32)), -largest, largest
        )
        return np.where(np.isinf(values), values, limited).astype(dtype)
    limits = np.iinfo(dtype)
    if values.dtype.kind != "f":
        held = np.iinfo(values.dtype)
        return np.clip(values, max(limits.min, held.min), min(limits.max, held.max)).astype(dtype)
    working = np.result_type(values.dtype, dtype, np.float32)
    values = values.astype(working, copy=not own)
    # The largest 64-bit integers round up as floats, and would wrap around.
    highest = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    np.clip(np.rint(values, out=values), limits.min, highest, out=values)
    if np.isnan(values.max()):
        values[np.isnan(values)] = 0
    return values.astype(dtype)


def _without_alpha(noise: tuple[Noise, ...], alpha: tuple[int, ...]) -> tuple[Noise, ...]:
    return tuple(Noise(0.0) if sample in alpha else each for sample, each in enumerate(noise))


def _with_halo(block: Block, halo: Triple) -> Block:
    valid = None if block.valid is None else narrow(block.valid, block.halo, halo)
    return replace(block, values=narrow(block.values, block.halo, halo), valid=valid, halo=halo)


def _sigma_by_channel(sigma: Any, geometry: Geometry) -> Sequence[tuple[float, ...] | None]:
    if sigma is None:
        return [None] * geometry.channels
    given = np.ravel(np.asarray(sigma, dtype=object))
    numbers = [check_number("sigma", each, 0, 1e300) for each in given]
    table = np.zeros((geometry.channels, geometry.samples))
    colours = [sample for sample in range(geometry.samples) if sample not in geometry.alpha]
    if len(numbers) in (1, table.size):
        table.reshape(-1)[:] = numbers
    elif len(numbers) == geometry.channels * len(colours):
        table[:, colours] = np.reshape(numbers, (geometry.channels, -1))
    else:
        raise InputError(
            f"sigma has {len(numbers)} numbers, but the image has {table.size} channel(s). "
            "Give one number, or one for each channel."
        )
    return [tuple(row) for row in table.tolist()]
