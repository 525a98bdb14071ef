"""What a model holds for one channel, and the steps from a stored block to its denoised pixels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.checks import check_number, check_time_radius, check_widths
from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats, StoredBlock, Triple, add, less, trim
from nlm_stream.geometry.cells import Box, Placed
from nlm_stream.methods import frames, hot_pixels
from nlm_stream.methods.base import Filter
from nlm_stream.methods.block import Block, make_block
from nlm_stream.methods.casting import cast
from nlm_stream.methods.model import bounds, conserve, mosaic
from nlm_stream.methods.model.conserve import Widths
from nlm_stream.noise import local
from nlm_stream.noise.model import Noise

_NO_HALO = 0, 0, 0
_CONSERVE_ARRAYS = 7


class _Frame(NamedTuple):
    stored: StoredBlock
    """Its core has grown by as much as `conserve` reads of the result."""
    normalised: Block
    plain: Block
    """`normalised`, split if it is a mosaic."""
    prepared: Block
    """`plain` without hot pixels, and with the level of its noise."""


@dataclass(frozen=True)
class FittedChannel:
    """One index of the `c` axis."""

    noise: tuple[Noise, ...]
    """One for each colour sample."""
    filter: Filter | None
    """None where there is no noise to remove."""
    mosaic: bool = False
    hot_pixels: float | None = None
    """Their share in the first pass's sample, if they are to be replaced."""
    time_radius: int = 0
    conserve: Widths | None = None
    repeat_gain: float | None = None
    """The decibels that the filter gains, as a repeat showed."""

    def __post_init__(self) -> None:
        check_time_radius("time_radius", self.time_radius)
        check_number("hot_pixels", self.hot_pixels or 0, 0, 1)
        if self.conserve:
            check_widths("conserve", self.conserve)
        if self.filter and not self.filter.flexible and (self.mosaic or self.time_radius):
            raise InputError("This method takes neither a mosaic nor a time_radius.")
        if self.mosaic and len(self.noise) > 1:
            raise InputError("A mosaic has one colour sample.")

    def with_strength(self, strength: float) -> Self:
        filter = self.filter and self.filter.with_strength(strength)
        return replace(self, filter=filter, repeat_gain=None)

    def halo(self, ndim: int) -> Triple:
        """How far away in space a pixel can be and still affect the result."""
        if self.filter is None:
            return _NO_HALO
        halo = self._halos(ndim)[0]
        halo = mosaic.reach(halo) if self.mosaic else halo
        z, y, x = map(max, halo, bounds.reach(ndim) if self._is_bounded else _NO_HALO)
        return add((z, y, x), self._conserve_reach)

    def halo_within(self, room: Triple, ndim: int) -> Triple:
        """The halo for a block from which the image goes on for at most `room` along each axis.

        The steps before the filter read far within the image, but only a little beyond it.
        """
        halo = self.halo(ndim)
        if self.filter is None or self.mosaic:
            return halo
        reaches = self.filter.halo, local.reach(ndim), frames.overhang(ndim), bounds.reach(ndim)
        z, y, x = map(max, *reaches)
        z, y, x = map(min, halo, add(room, (z, y, x), hot_pixels.REACH, self._conserve_reach))
        return z, y, x

    @property
    def working_arrays(self) -> float:
        """The peak memory of the steps, in float32 arrays the size of a block."""
        if self.filter is None:
            return 0
        extras = self._is_uneven + (self.hot_pixels is not None) + self.mosaic
        merging = 4 + 3 * self.time_radius if self.time_radius else 0
        arrays = self.filter.working_arrays + extras + merging
        return max(arrays, _CONSERVE_ARRAYS * bool(self.conserve))

    def steps(self) -> dict[str, Any]:
        """What is done before and after the filter, for display."""
        shown: dict[str, Any] = (
            {"mosaic": "each colour of 2x2 is kept apart"} if self.mosaic else {}
        )
        if self.hot_pixels is not None:
            shown["hot_pixels"] = self.hot_pixels
        if self.time_radius:
            shown["time_radius"] = self.time_radius
        if self.conserve:
            shown["conserve"] = self.conserve if self.conserve[0] else self.conserve[1:]
        if self.repeat_gain is not None:
            shown["gain_against_repeat"] = f"{self.repeat_gain:.1f} dB"
        return shown

    def denoise_frames(
        self,
        stored_at: Callable[[int], StoredBlock],
        wanted: range,
        count: int,
        dtype: np.dtype[Any],
        alpha: tuple[int, ...] = (),
    ) -> Iterator[tuple[StoredBlock, NDArray[Any]]]:
        """One place in each of the `wanted` out of `count` frames, as stored and denoised.

        `stored_at` gives a frame's block, with `halo_within`.
        The result is (samples, z, y, x) without the halo. Invalid pixels come back as they were.
        """
        noise = without_alpha(self.noise, alpha)

        @lru_cache(2 * self.time_radius + 1)
        def frame(number: int) -> tuple[StoredBlock, _Frame]:
            stored = stored_at(number)
            return stored, self._prepare(_widened(stored, self._conserve_reach), noise)

        for number in wanted:
            if self.filter is None or not any(each.sigma for each in noise):
                stored = stored_at(number)
                yield stored, cast(stored.core, dtype)
                continue
            near = range(
                max(number - self.time_radius, 0), min(number + self.time_radius + 1, count)
            )
            window, stored = [frame(each)[1] for each in near], frame(number)[0]
            own, core = number - near.start, _core_of(stored)
            yield stored, self._denoise(self.filter, window, own, noise, core, dtype)

    @property
    def _conserve_reach(self) -> Triple:
        return conserve.reach(self.conserve) if self.conserve else _NO_HALO

    @cached_property
    def _is_uneven(self) -> bool:
        return bool(self.filter and self.filter.flexible and not all(n.even for n in self.noise))

    @property
    def _is_bounded(self) -> bool:
        """Removing Rician bias is meant to give values below the stored ones."""
        overshoots = bool((self.filter and self.filter.bounded) or self.time_radius)
        return overshoots and not any(each.rician for each in self.noise)

    def _halos(self, ndim: int) -> list[Triple]:
        """What is left of the halo before each step: hot pixels, level, frames and filter."""
        reaches = [
            hot_pixels.REACH if self.hot_pixels is not None else _NO_HALO,
            local.reach(ndim) if self._is_uneven else _NO_HALO,
            frames.reach(ndim) if self.time_radius else _NO_HALO,
            self.filter.halo if self.filter else _NO_HALO,
        ]
        return [add(*reaches[step:]) for step in range(len(reaches))]

    def _prepare(self, stored: StoredBlock, noise: tuple[Noise, ...]) -> _Frame:
        ndim = _ndim(stored)
        halos = self._halos(ndim)
        normalised = make_block(stored, noise)
        block = plain = mosaic.split(normalised, halos[0]) if self.mosaic else normalised
        if self.hot_pixels is not None:
            block = hot_pixels.replaced(block)
        if self._is_uneven:
            z, y, x = map(min, halos[2], block.halo)
            box = block.core.grown((z, y, x))
            inside = box.inside(block.image_shape)
            level = local.level_in(inside, block.placed, block.noise, ndim).mirrored(box)[0]
            block = replace(block.around(block.core, (z, y, x)), level=level)
        return _Frame(stored, normalised, plain, block)

    def _denoise(
        self,
        filter: Filter,
        window: Sequence[_Frame],
        own: int,
        noise: tuple[Noise, ...],
        core: Box,
        dtype: np.dtype[Any],
    ) -> NDArray[Any]:
        frame = window[own]
        stored, block = frame.stored, frame.normalised
        invalid = np.isnan(block.values[0]) if block.has_invalid else None
        wanted = core.slices_in(block.core)
        kept = None if invalid is None else trim(invalid, block.halo)[wanted]
        if kept is not None and kept.all():
            return cast(stored.core[:, *wanted], dtype)

        changes = zip(
            trim(block.values, block.halo), self._change(filter, window, own), strict=True
        )
        samples = []
        for each, values, original in zip(noise, stored.values, stored.core, strict=True):
            if not each.sigma:
                samples.append(cast(original[wanted], dtype))
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                result = each.restore(original, *next(changes))
                if self._is_bounded:
                    bounds.hold_within(
                        result, values, invalid, block.core, block.halo, _ndim(stored)
                    )
                if self.conserve:
                    removed = ((original - result) / each.sigma).astype(np.float32)
                    removed[self._left_out(frame)] = np.nan
                    back = conserve.blurred(Placed(removed[None], block.core), core, self.conserve)
                    result = result[wanted] + back[0].astype(result.dtype) * each.sigma
                result = cast(result, dtype, own=True)
            if kept is not None:
                np.copyto(result, cast(original[wanted], dtype), where=kept)
            samples.append(result)
        return samples[0][None] if len(samples) == 1 else np.stack(samples)

    def _left_out(self, frame: _Frame) -> NDArray[np.bool_]:
        """Invalid pixels, and hot ones, which `conserve` would turn into spots."""
        core = frame.prepared.core
        replaced = np.abs(frame.prepared.placed[core] - frame.plain.placed[core])
        if self.mosaic:
            replaced = mosaic.joined(replaced, frame.normalised.core)
        invalid = np.isnan(frame.normalised.placed[frame.normalised.core][0])
        return invalid | np.logical_or.reduce(replaced > 0)

    def _change(self, filter: Filter, window: Sequence[_Frame], own: int) -> Floats:
        frame = window[own]
        block, core = frame.prepared, frame.prepared.core
        if len(window) > 1:
            blocks = [each.prepared for each in window]
            block = frames.merged(blocks, own, filter, _ndim(frame.stored))
        elif block.halo != filter.halo:
            block = block.around(core, filter.halo)
        change = filter.change(block)
        if len(window) > 1 or self.hot_pixels is not None:
            change += block.placed[core] - frame.plain.placed[core]
        if self.mosaic:
            change[:, np.isnan(frame.plain.placed[core][0])] = 0
            return mosaic.joined(change, frame.normalised.core)
        return change


def without_alpha(noise: tuple[Noise, ...], alpha: tuple[int, ...]) -> tuple[Noise, ...]:
    return tuple(Noise(0.0) if sample in alpha else each for sample, each in enumerate(noise))


def _core_of(block: StoredBlock) -> Box:
    return Box(np.array(block.origin), np.add(block.origin, block.core.shape[1:]))


def _widened(block: StoredBlock, margin: Triple) -> StoredBlock:
    """The block whose core has taken `margin` from the halo, as far as the image goes."""
    if not any(margin):
        return block
    core = _core_of(block)
    wider = core.grown(margin).inside(block.image_shape)
    (z, y, x), halo = wider.start.tolist(), less(block.halo, margin)
    taken = wider.grown(halo).slices_in(core.grown(block.halo))
    valid = None if block.valid is None else block.valid[taken]
    return replace(block, values=block.values[:, *taken], valid=valid, halo=halo, origin=(z, y, x))


def _ndim(block: StoredBlock) -> int:
    return 2 if block.image_shape[0] == 1 else 3
