"""A request: checked options and a source, from which every entry point gets its model."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, cast

import numpy as np

from nlm_stream.engine.first_pass.survey import FirstPass
from nlm_stream.engine.progress import as_progress
from nlm_stream.engine.rounding import dtype_losses
from nlm_stream.engine.runners.choice import runner_for, threads_for
from nlm_stream.engine.runners.runner import Runner, Threads
from nlm_stream.engine.source.alignment import facing_as, in_order_of, lie_apart
from nlm_stream.engine.source.arrays import is_dask
from nlm_stream.engine.source.image import raster_of
from nlm_stream.engine.source.labelled import with_labels_of
from nlm_stream.engine.source.opening import (
    as_repeat_of,
    layout_of,
    make_source,
    with_axes,
    with_voxel_size,
)
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.axes import UNKNOWN, Layout
from nlm_stream.geometry.regions import Region
from nlm_stream.methods.base import Method
from nlm_stream.methods.model.conserve import Widths
from nlm_stream.methods.model.fitting import fit_model
from nlm_stream.methods.model.model import (
    Model,
    channels_of,
    check_suits,
    is_slicewise,
    only_channels,
    with_conserve,
    with_strength,
)
from nlm_stream.methods.registry import as_method, name_of
from nlm_stream.noise.estimate import Surveys
from nlm_stream.options import ImageLike, Options, checked, held_by_a_model
from nlm_stream.terminal import format_shape

log = logging.getLogger(__name__)

_MOST_NOISES_LOGGED = 4


class Request:
    """What to denoise, and how. Making one checks the options, and reads no pixels.

    A `quiet` one logs nothing of itself, and only collects its warnings.
    """

    def __init__(
        self, image: ImageLike, method: object, given: Mapping[str, Any], *, quiet: bool = False
    ) -> None:
        self.options = options = checked(given)
        self.progress = as_progress(options["progress"])
        self.method = chosen_method(method, options)
        self.quiet = quiet
        self.warnings: list[str] = []
        self._surveys: dict[int, Surveys] = {}

        model = self.method if isinstance(self.method, Model) else None
        stored = raster_of(image, options["series"])
        raster = with_axes(stored, options["axes"])
        slicewise = options["slicewise"] or bool(model and is_slicewise(model))
        layout = layout_of(raster, slicewise, model.axes if model else "")
        self.extras, misplaced = _extras(
            image, raster if UNKNOWN in stored.axes else stored, options
        )
        self.raster = with_voxel_size(raster, layout, cast(Any, options["voxel_size"]))
        applied = {name: each for name, each in self.extras.items() if name != "repeat"}
        self.source = make_source(self.raster, layout, applied, options["nodata"])
        self._repeat = None
        if repeat := self.extras.get("repeat"):
            aligned = as_repeat_of(self.raster, repeat)
            self._repeat = make_source(aligned, layout, applied, options["nodata"])
        self.background = _background(options, layout)
        self.channels = layout.channels(cast(Any, options["channels"]))
        """The indices along `c` that are denoised."""
        self.dtype = self.source.dtype if options["dtype"] is None else np.dtype(options["dtype"])
        """Of the result."""
        self._conserve = _widths_along_zyx(cast(Any, options["conserve"]), layout)
        if model:
            check_suits(model, self.source.geometry)
        held = model and any(each.time_radius for each in channels_of(model))
        if (held or options["time_radius"]) and "t" not in layout.axes:
            raise InputError(
                f"{'The model has a time_radius, which' if held else 'time_radius'} needs frames, "
                f"but the image has the axes {layout.axes}. If one of them is time, name it t "
                "with the option axes."
            )
        self._introduce(misplaced)

    def _introduce(self, misplaced: list[str]) -> None:
        raster, layout = self.raster, self.source.layout
        manner = ", slice by slice" if layout.roles != layout.axes else ""
        shape = format_shape(layout.shape)
        self.say(f"Image: {shape}, {raster.pixels.dtype}, axes {layout.axes}{manner}")
        for each in raster, *self.extras.values():
            for warning in each.warnings:
                self.warn(warning)
        for name in misplaced:
            self.warn(
                f"The {name}'s coordinates (its origin, orientation or voxel size) differ from the "
                "image's. It is laid on pixel by pixel all the same. If that is wrong, resample it "
                "onto the image's grid first."
            )

    @property
    def files(self) -> list[str]:
        """Where every input is stored."""
        return [file for raster in (self.raster, *self.extras.values()) for file in raster.files]

    def say(self, message: str, level: int = logging.INFO) -> None:
        if not self.quiet:
            log.log(level, message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.say(message, logging.WARNING)
            self.warnings.append(message)

    @property
    def in_memory(self) -> bool:
        return isinstance(self.raster.pixels, np.ndarray)

    def threads(self) -> Threads:
        return threads_for(self.options["workers"])

    @contextmanager
    def runner(self, ambient: bool = True) -> Iterator[Runner]:
        """The given cluster; else, with `ambient`, what dask is set to use; else threads."""
        client, workers = self.options["client"], self.options["workers"]
        sources = filter(None, (self.source, self._repeat))
        lazy = any(is_dask(array) for each in sources for array in each.arrays.values())
        with runner_for(client, workers, self.files, ambient, lazy) as runner:
            if workers and runner.workers:
                self.warn("workers is ignored, since the cluster sets its own threads.")
            yield runner

    def surveys(self, channel: int, runner: Runner) -> Surveys:
        """The channel's first passes. They are kept, so no search for valid pixels is repeated."""
        if channel not in self._surveys:
            image = FirstPass(self.source, runner, self.options["sample"], channel, self.progress)
            self._surveys[channel] = Surveys(
                image,
                replace(image, repeat=self._repeat) if self._repeat else None,
                replace(image, within=self.background) if self.background else None,
            )
        return self._surveys[channel]

    def fit_alone(self) -> Model:
        with self.runner(ambient=not self.in_memory) as runner:
            return self.fit(runner)

    def fit(self, runner: Runner) -> Model:
        """The model, after a first pass if anything is left to estimate."""
        model = self.method
        if not isinstance(model, Model):
            surveys_of = partial(self.surveys, runner=runner)
            options = self.options.copy()
            options["channels"] = options["channels"] and self.channels
            model, warnings, hints = fit_model(model, self.source.geometry, surveys_of, options)
            for warning in warnings:
                self.warn(warning)
            for hint in hints:
                self.say(hint)
        if self._conserve:
            model = with_conserve(model, self._conserve)
        if self.options["channels"] is not None:
            model = only_channels(model, self.channels)
            for index in self.channels:
                if isinstance(self.method, Model) and not channels_of(model)[index].filter:
                    self.warn(f"The model has no noise for channel {index}, so it is copied.")
        if not self.quiet:
            log_model(model)
        return model

    def check_dtype_holds(self, model: Model, runner: Runner | None) -> None:
        """Warn of what the result's type will lose. Without a runner, no pixel is read."""
        for warning in dtype_losses(self.source, model, self.dtype, runner):
            self.warn(warning)


def chosen_method(method: object, options: Options) -> Method | Model:
    """The method or the model, with the option `strength` in it."""
    strength = cast(float | None, options["strength"])
    if isinstance(method, Model):
        for name in held_by_a_model(options):
            raise InputError(
                f"{name} cannot be given beside a model, which already holds it. "
                f"Drop {name}, or fit a new model with it."
            )
        return method if strength is None else with_strength(method, strength)
    chosen = as_method(method)
    if strength is None:
        return chosen
    if chosen.strength is not None:
        raise InputError(
            f"strength is given twice: as {strength:g}, and as {chosen.strength:g} in the method. "
            "Drop one of them."
        )
    return replace(chosen, strength=strength)


def _widths_along_zyx(given: tuple[float, ...] | None, layout: Layout) -> Widths | None:
    if given is None:
        return None
    axes = layout.spatial_axes(len(given))
    if len(given) == 1:
        axes, given = list(layout.space), given * len(layout.space)
    if axes is None:
        raise InputError(
            f"conserve has {len(given)} numbers, but the axes are {layout.axes!r}. Give one "
            "number, or one for each of z, y and x that the image has, in the image's order."
        )
    along = dict(zip(axes, given, strict=True))
    z, y, x = (0.0, *(along[axis] for axis in layout.space))[-3:]
    return z, y, x


def _background(options: Options, layout: Layout) -> Region | None:
    if options["background"] is None:
        return None
    for other in "sigma", "repeat":
        if options.get(other) is not None:
            raise InputError(
                f"background and {other} both say what the noise is. Drop one of them."
            )
    return layout.region(cast(Any, options["background"]), "background")


def _extras(
    image: ImageLike, raster: Raster, options: Options
) -> tuple[dict[str, Raster], list[str]]:
    """Any mask, flat, dark and repeat, and the names of those that say they lie somewhere else."""
    extras, misplaced = {}, []
    for name in "mask", "flat", "dark", "repeat":
        if (given := options.get(name)) is not None:
            given, labels_agree = with_labels_of(image, given)
            # A repeat that is a file holds its images as the input does.
            series: Any = (
                options["series"]
                if name == "repeat" and isinstance(given, str | PathLike)
                else None
            )
            extra = in_order_of(
                raster.axes, raster_of(given, series, "" if series is not None else name)
            )
            extras[name] = facing_as(raster, extra, name)
            if not labels_agree or lie_apart(raster, extras[name]):
                misplaced.append(name)
    return extras, misplaced


def log_model(model: Model) -> None:
    if log.isEnabledFor(logging.INFO):
        noises = [noise.describe() for channel in channels_of(model) for noise in channel.noise]
        for number, noise in enumerate(noises[:_MOST_NOISES_LOGGED]):
            log.info("Noise%s: %s", f", channel {number}" if len(noises) > 1 else "", noise)
        if len(noises) > _MOST_NOISES_LOGGED:
            log.info("Noise: the model has %d more channels", len(noises) - _MOST_NOISES_LOGGED)
        log.info("Method: %s", name_of(model.method))
        for number, channel in enumerate(channels_of(model)[:_MOST_NOISES_LOGGED]):
            where = f", channel {number}" if len(channels_of(model)) > 1 else ""
            for name, value in channel.steps().items():
                log.info("%s%s: %s", name.capitalize().replace("_", " "), where, value)
