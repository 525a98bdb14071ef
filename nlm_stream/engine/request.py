"""The options that every entry point shares, from their checks to a fitted method."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np

from nlm_stream.engine.arrays import is_dask, is_instance
from nlm_stream.engine.first_pass import FirstPass
from nlm_stream.engine.inputs import check_count, check_flag, make_scene
from nlm_stream.engine.machine import Limit, allowed_cores
from nlm_stream.engine.progress import Progress, silent
from nlm_stream.engine.runner import Runner, Threads
from nlm_stream.engine.scene import Scene
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Raster
from nlm_stream.methods.base import Method, check_number
from nlm_stream.methods.fitted import Fitted, fit_method
from nlm_stream.methods.registry import name_of
from nlm_stream.terminal import format_shape

log = logging.getLogger(__name__)

MAX_WORKERS = 4096
_MOST_NOISES_LOGGED = 4


@dataclass
class Request:
    """What to denoise, and how. Making one checks the options, and reads no pixels."""

    raster: Raster
    extras: dict[str, Raster]
    method: Method | Fitted
    sigma: Any = None
    noise: str = "auto"
    slicewise: bool = False
    nodata: float | None = None
    sample: float | None = None
    workers: int | None = None
    scene: Scene = field(init=False)
    warnings: list[str] = field(init=False, default_factory=list)
    _surveys: dict[int, FirstPass] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.slicewise = check_flag("slicewise", self.slicewise)
        if self.workers is not None:
            self.workers = check_count("workers", self.workers, MAX_WORKERS)
        if self.sample is not None:
            self.sample = check_number("sample", self.sample, 0, 1)
            if not self.sample:
                raise InputError("sample is the fraction of the image to read, and must exceed 0.")
        model = self.method if isinstance(self.method, Fitted) else None
        self.scene = make_scene(
            self.raster,
            self.extras,
            slicewise=bool(self.slicewise or (model and model.slicewise)),
            nodata=self.nodata,
            axes_of_model=model.axes if model else "",
        )
        if model:
            self._refuse_what_the_model_holds()
            model.check_suits(self.scene.geometry)
        layout = self.scene.layout
        shape = format_shape(layout.shape)
        manner = ", slice by slice" if layout.roles != layout.axes else ""
        log.info("Image: %s, %s, axes %s%s", shape, self.raster.pixels.dtype, layout.axes, manner)

    def _refuse_what_the_model_holds(self) -> None:
        noise = None if self.noise == "auto" else self.noise
        for name, value in ("sigma", self.sigma), ("noise", noise), ("sample", self.sample):
            if value is not None:
                raise InputError(
                    f"{name} cannot be given beside a model, which already holds the noise. "
                    f"Drop {name}, or fit a new model with it."
                )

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
        return Threads(Limit(self.workers, "as asked") if self.workers else allowed_cores())

    @contextmanager
    def runner(self, client: Any = None, ambient: bool = True) -> Iterator[Runner]:
        """The given cluster; else, with `ambient`, what dask is set to use; else threads."""
        ambient = ambient and self.workers is None
        if client is None and ambient:
            client = _current_client()
        if client is not None:
            from nlm_stream.engine.cluster import on_cluster

            with on_cluster(client, self.files) as cluster:
                if self.workers:
                    self.warn("workers is ignored, since the cluster sets its own threads.")
                yield cluster
            return
        threads = self.threads()
        lazy = any(map(is_dask, self.scene.arrays.values()))
        if ambient and lazy and dask.config.get("scheduler", None):
            threads.get = dask.base.get_scheduler()
        yield threads

    def survey(self, channel: int, runner: Runner, progress: Progress) -> FirstPass:
        """One for each channel, so that a search for usable pixels is not repeated."""
        if channel not in self._surveys:
            self._surveys[channel] = FirstPass(self.scene, runner, self.sample, channel, progress)
        return self._surveys[channel]

    def fit(self, runner: Runner, progress: Progress = silent) -> Fitted:
        """The model, after a first pass if anything is left to estimate."""
        fitted = self.method
        if not isinstance(fitted, Fitted):
            fitted = fit_method(
                fitted,
                self.scene.geometry,
                lambda channel: self.survey(channel, runner, progress),
                self.sigma,
                self.noise,
            )
            if self.sigma is None and not any(channel.filter for channel in fitted.channels):
                self.warn(
                    "The first pass found no noise, so the result is a copy of the image. If it "
                    "has noise, give sigma, or sample=1 to look everywhere."
                )
        log_model(fitted)
        return fitted


def log_model(fitted: Fitted) -> None:
    if log.isEnabledFor(logging.INFO):
        noises = [noise.describe() for channel in fitted.channels for noise in channel.noise]
        for number, noise in enumerate(noises[:_MOST_NOISES_LOGGED]):
            log.info("Noise%s: %s", f", channel {number}" if len(noises) > 1 else "", noise)
        if len(noises) > _MOST_NOISES_LOGGED:
            log.info("Noise: the model has %d more channels", len(noises) - _MOST_NOISES_LOGGED)
        log.info("Method: %s, in %dD", name_of(fitted.method), fitted.ndim)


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
