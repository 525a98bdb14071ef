"""The options that every entry point shares, from their checks to a fitted method."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import numpy as np

from nlm_stream.engine.first_pass.survey import FirstPass
from nlm_stream.engine.progress import as_progress
from nlm_stream.engine.runners.machine import Limit, allowed_cores
from nlm_stream.engine.runners.runner import Runner, Threads
from nlm_stream.engine.source.arrays import is_dask, is_instance
from nlm_stream.engine.source.image import raster_of
from nlm_stream.engine.source.opening import in_order_of, make_source, with_axes
from nlm_stream.errors import InputError
from nlm_stream.geometry.axes import UNKNOWN
from nlm_stream.methods.model.fitting import fit_model, remarks_on
from nlm_stream.methods.model.model import (
    Model,
    channels_of,
    check_suits,
    is_slicewise,
)
from nlm_stream.methods.registry import as_method, name_of
from nlm_stream.options import ImageLike, checked, held_by_a_model
from nlm_stream.terminal import format_shape

log = logging.getLogger(__name__)

_MOST_NOISES_LOGGED = 4


class Request:
    """What to denoise, and how. Making one checks the options, and reads no pixels."""

    def __init__(self, image: ImageLike, method: object, given: Mapping[str, Any]) -> None:
        self.options = options = checked(given)
        self.progress = as_progress(options["progress"])
        self.method = method if isinstance(method, Model) else as_method(method)
        self.warnings: list[str] = []
        self._surveys: dict[int, FirstPass] = {}

        stored = raster_of(image, options["series"])
        self.raster = with_axes(stored, options["axes"])
        named = (self.raster if UNKNOWN in stored.axes else stored).axes
        self.extras = {
            name: in_order_of(named, raster_of(extra, role=name))
            for name in ("mask", "flat", "dark")
            if (extra := options.get(name)) is not None
        }
        model = method if isinstance(method, Model) else None
        self.source = make_source(
            self.raster,
            self.extras,
            slicewise=options["slicewise"] or bool(model and is_slicewise(model)),
            nodata=options["nodata"],
            axes_of_model=model.axes if model else "",
        )
        if model:
            for name in held_by_a_model(options):
                raise InputError(
                    f"{name} cannot be given beside a model, which already holds it. "
                    f"Drop {name}, or fit a new model with it."
                )
            check_suits(model, self.source.geometry)
        layout = self.source.layout
        shape = format_shape(layout.shape)
        manner = ", slice by slice" if layout.roles != layout.axes else ""
        log.info("Image: %s, %s, axes %s%s", shape, self.raster.pixels.dtype, layout.axes, manner)

    @property
    def files(self) -> list[str]:
        """Where every input is stored."""
        return [file for raster in (self.raster, *self.extras.values()) for file in raster.files]

    def warn(self, message: str) -> None:
        log.warning(message)
        self.warnings.append(message)

    @property
    def in_memory(self) -> bool:
        return isinstance(self.raster.pixels, np.ndarray)

    def threads(self) -> Threads:
        workers = self.options["workers"]
        return Threads(Limit(workers, "as asked") if workers else allowed_cores())

    @contextmanager
    def runner(self, ambient: bool = True) -> Iterator[Runner]:
        """The given cluster; else, with `ambient`, what dask is set to use; else threads."""
        client, workers = self.options["client"], self.options["workers"]
        ambient = ambient and workers is None
        if client is None and ambient:
            client = _current_client()
        if client is not None:
            from nlm_stream.engine.runners.cluster import on_cluster

            with on_cluster(client, self.files) as cluster:
                if workers:
                    self.warn("workers is ignored, since the cluster sets its own threads.")
                yield cluster
            return
        threads = self.threads()
        lazy = any(map(is_dask, self.source.arrays.values()))
        if ambient and lazy and dask.config.get("scheduler", None):
            threads.get = dask.base.get_scheduler()
        yield threads

    def survey(self, channel: int, runner: Runner) -> FirstPass:
        """One for each channel, so that a search for usable pixels is not repeated."""
        if channel not in self._surveys:
            self._surveys[channel] = FirstPass(
                self.source, runner, self.options["sample"], channel, self.progress
            )
        return self._surveys[channel]

    def fit_alone(self) -> Model:
        with self.runner(ambient=not self.in_memory) as runner:
            return self.fit(runner)

    def fit(self, runner: Runner) -> Model:
        """The model, after a first pass if anything is left to estimate."""
        model = self.method
        if not isinstance(model, Model):
            survey_of = partial(self.survey, runner=runner)
            model = fit_model(model, self.source.geometry, survey_of, self.options)
            for level, remark in remarks_on(model, self.options):
                (self.warn if level >= logging.WARNING else log.info)(remark)
        log_model(model)
        return model


def log_model(model: Model) -> None:
    if log.isEnabledFor(logging.INFO):
        noises = [noise.describe() for channel in channels_of(model) for noise in channel.noise]
        for number, noise in enumerate(noises[:_MOST_NOISES_LOGGED]):
            log.info("Noise%s: %s", f", channel {number}" if len(noises) > 1 else "", noise)
        if len(noises) > _MOST_NOISES_LOGGED:
            log.info("Noise: the model has %d more channels", len(noises) - _MOST_NOISES_LOGGED)
        log.info("Method: %s", name_of(model.method))


def _current_client() -> Any:
    configured = dask.config.get("scheduler", None)
    if is_instance(configured, "distributed", "Client"):
        return configured
    if "distributed" not in sys.modules or configured not in (
        None,
        "dask.distributed",
        "distributed",
    ):
        return None
    try:
        return sys.modules["distributed"].Client.current(allow_global=True)
    except ValueError:
        return None
