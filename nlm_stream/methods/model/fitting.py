"""Fitting a method to every channel of an image."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nlm_stream.checks import check_number
from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.geometry.blocks import Geometry, Survey
from nlm_stream.methods.base import Channel, Method
from nlm_stream.methods.model.channel import FittedChannel, without_alpha
from nlm_stream.methods.model.model import Model, channels_of
from nlm_stream.methods.registry import FILTERS, name_of
from nlm_stream.noise.estimate import fit_noise
from nlm_stream.noise.model import NOISE_KINDS, Noise
from nlm_stream.options import Options


def fit_model(
    method: Method, geometry: Geometry, survey_of: Callable[[int], Survey], options: Options
) -> Model:
    """Fit each index of the `c` axis on its own. A survey runs only if something is unknown."""
    sigma, noise = options["sigma"], options["noise"]
    if noise not in NOISE_KINDS:
        raise unknown_choice("noise", noise, NOISE_KINDS)
    if noise == "poisson" and sigma is not None:
        raise InputError("Poisson noise takes no sigma, since it follows the counts. Drop one.")
    channels = []
    for index, given in enumerate(_sigma_by_channel(sigma, geometry)):
        if (chosen := options.get("channels")) is not None and index not in chosen:  # type: ignore[operator]
            channels.append(FittedChannel((Noise(0.0),) * geometry.samples, None))
            continue
        survey = survey_of(index)
        found = without_alpha(fit_noise(noise, given, survey), geometry.alpha)
        channel = Channel(geometry, found, survey)
        noisy = any(each.sigma for each in found)
        fitted = FILTERS[name_of(method)].fit(method, channel) if noisy else None
        channels.append(FittedChannel(found, fitted))
    return Model(method, geometry.axes, geometry.slicewise, geometry.ndim, tuple(channels))


def remarks_on(model: Model, options: Options) -> Iterator[tuple[int, str]]:
    """What the user should be told of a model that was just fitted, with its logging level."""
    if options["sigma"] is None and not any(each.filter for each in channels_of(model)):
        yield (
            logging.WARNING,
            (
                "The first pass found no noise, so the result is a copy of the image. If it "
                "has noise, give sigma, or sample=1 to look everywhere."
            ),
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
