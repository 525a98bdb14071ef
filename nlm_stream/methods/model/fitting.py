"""Fitting a method to every channel of an image."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlm_stream.checks import check_number
from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Geometry, Statistic, Survey
from nlm_stream.methods import hot_pixels
from nlm_stream.methods.base import Channel, Method
from nlm_stream.methods.model import by_repeat
from nlm_stream.methods.model.channel import FittedChannel, without_alpha
from nlm_stream.methods.model.model import Model
from nlm_stream.methods.registry import FILTERS, name_of
from nlm_stream.noise import bands
from nlm_stream.noise.caution import UNSURE
from nlm_stream.noise.estimate import Estimate, Surveys, estimate, given_noise
from nlm_stream.noise.model import Noise
from nlm_stream.options import Options

_ALIKE_FRAMES = 0.45
# The time radius for frames that are at most so unlike. Even unlike ones may only have moved.
_TIME_RADII = {_ALIKE_FRAMES: 8, 0.75: 3}


class Fit(NamedTuple):
    model: Model
    warnings: list[str]
    hints: list[str]


def fit_model(
    method: Method, geometry: Geometry, surveys_of: Callable[[int], Surveys], options: Options
) -> Fit:
    """Fit each index of the `c` axis on its own. A survey runs only if something is unknown."""
    if options["time_radius"]:
        _check_takes_frames(method)
    channels, estimates = [], []
    for index, sigma in enumerate(_sigma_by_channel(options["sigma"], geometry)):
        if options["channels"] is not None and index not in options["channels"]:  # type: ignore[operator]
            channels.append(FittedChannel((Noise(0.0),) * geometry.samples, None))
            continue
        surveys, found = surveys_of(index), Estimate(())
        if sigma is None or surveys.repeat:
            estimates.append(found := estimate(options["noise"], surveys, geometry.ndim))
        if sigma is not None:
            found = Estimate(given_noise(options["noise"], sigma), exposures=found.exposures)
        channel = _fit_channel(method, geometry, surveys.image, found, options)
        if surveys.repeat and channel.filter:
            free = channel.filter.scales_noise and method.strength is None
            strengths = by_repeat.STRENGTHS if free else (channel.filter.strength,)
            ndim = geometry.ndim
            channel = by_repeat.judged(channel, strengths, surveys.repeat, found.exposures, ndim)
        channels.append(channel)
    model = Model(method, geometry.axes, geometry.slicewise, geometry.ndim, tuple(channels))
    return Fit(model, list(_warnings(estimates)), list(_hints(method, estimates, options)))


def _check_takes_frames(method: Method) -> None:
    if not FILTERS[name_of(method)].flexible:
        able = ", ".join(name for name, each in FILTERS.items() if each.flexible)
        raise InputError(
            f"The method {name_of(method)} cannot use time_radius. Drop it, or use one of {able}."
        )


def _fit_channel(
    method: Method, geometry: Geometry, survey: Survey, found: Estimate, options: Options
) -> FittedChannel:
    kind, noise = FILTERS[name_of(method)], without_alpha(found.noise, geometry.alpha)
    if not any(each.sigma for each in noise):
        return FittedChannel(noise, None)
    channel, mosaic = Channel(geometry, noise, survey, found), found.mosaic and kind.flexible
    if any(each.rician for each in noise):
        # Normalising a block refuses negative values, so this does before anything is written.
        channel.survey(Statistic(bool, max, bool, bool, share=1 / 8))
    spikes = hot_pixels.share_in(channel, 1 + mosaic) if options["hot_pixels"] else None
    radius: Any = options["time_radius"] or 0
    if radius == "auto":
        unlike = _unlikeness(
            found if options["sigma"] is None else estimate("auto", Surveys(survey), geometry.ndim)
        )
        radius = next((radius for most, radius in _TIME_RADII.items() if unlike <= most), 0)
    return FittedChannel(noise, kind.fit(method, channel), mosaic, spikes, radius)


def _unlikeness(found: Estimate) -> float:
    """Of neighbouring frames."""
    frames = dict(found.contrast).get("frame")
    return bands.unlikeness(found.signal, frames, slack=0.15) if frames else math.inf


def _warnings(estimates: list[Estimate]) -> Iterator[str]:
    findings = dict.fromkeys(finding for found in estimates for finding in found.findings)
    yield from findings
    noisy = [each for found in estimates for each in found.noise if each.sigma]
    if estimates and not noisy and not findings:
        yield (
            "The first pass found no noise, so the result is a copy of the image. If it has noise, "
            "give sigma, repeat or background, or sample=1 to look everywhere."
        )
    if any(map(_is_unsure, noisy)):
        yield (
            "The first pass is unsure whether this image's fine grain is structure or noise. It "
            "may leave noise in or smooth texture away: look at a preview. To settle it, give a "
            "second exposure as repeat, or a region without structure as background."
        )


def _is_unsure(noise: Noise) -> bool:
    """Where a texture passes for noise, plain places beside it show a far lower level."""
    low, high = noise.unevenness
    return noise.caution < UNSURE or (noise.caution < 0.9 and high > 100 * low)


def _hints(method: Method, estimates: list[Estimate], options: Options) -> Iterator[str]:
    alike = any(_unlikeness(found) <= _ALIKE_FRAMES for found in estimates)
    if alike and options["time_radius"] is None and FILTERS[name_of(method)].flexible:
        yield (
            "Neighbouring frames are alike, so letting them help each other would remove more "
            'noise: give --time-radius auto (time_radius="auto" in Python).'
        )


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
