"""What the result's type will lose: faint signal, values outside its range, and missing pixels."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.first_pass.survey import FirstPass
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.engine.source.nodata import as_value_of
from nlm_stream.engine.source.source import Source
from nlm_stream.geometry.blocks import Statistic, StoredBlock
from nlm_stream.methods.model.model import Model, channels_of

_RUN = 64
"""The mean of this many neighbouring pixels stands for the denoised level."""
_FAINT_STEPS = 5
"""Rounding shifts a smooth area by up to half a step, which is a tenth of this signal."""
_FAINT_SHARE = 0.25
_BANDING_SIGMA = 4.5
"""In steps. Of weaker noise, too little is left in a smooth area to hide the steps of rounding."""
_ERASED = (
    "The signal spans only a few steps of {}, so rounding the result will erase or "
    "shift much of it."
)
_BANDED = "Much of the result is so smooth that rounding it to {} will turn its shading into bands."
_SHARE_OF_SAMPLE = 0.25
_MOST_READ_WHOLE = 2**27
"""The values of a stored image that can all be checked within seconds."""


def nodata_of_result(source: Source, dtype: np.dtype[Any]) -> float | None:
    """The source's nodata value, or None if the result's type cannot hold it."""
    nodata = source.nodata
    if nodata is None or dtype == source.dtype or (dtype.kind == "f" and not math.isfinite(nodata)):
        return nodata
    return None if as_value_of(nodata, dtype) is None else nodata


def dtype_losses(
    source: Source, model: Model, dtype: np.dtype[Any], runner: Runner | None
) -> Iterator[str]:
    """A warning for each loss. Without a runner, it goes by the model and the types alone."""
    if source.nodata is not None and nodata_of_result(source, dtype) is None:
        yield (
            f"{dtype} cannot hold the nodata value {source.nodata:g}, so missing pixels are "
            "clipped to its range and are no longer marked. Give a dtype that holds it."
        )
    if not np.can_cast(source.dtype, dtype):
        yield from _clipping(source, dtype, runner)
    if loss := _rounding_loss(source, model, dtype, runner):
        wider = "float64" if dtype == np.float32 else "float32"
        yield f"{loss.format(dtype)} Give --dtype {wider} (dtype={wider!r} in Python) to keep it."


class _Range(NamedTuple):
    low: float = math.inf
    high: float = -math.inf
    not_finite: int = 0


def _range_of(nodata: Any, block: StoredBlock) -> _Range:
    values = block.values if nodata is None else block.values[block.values != nodata]
    finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    ends = (float(finite.min()), float(finite.max())) if finite.size else (math.inf, -math.inf)
    return _Range(*ends, values.size - finite.size)


def _joined(a: _Range, b: _Range) -> _Range:
    return _Range(min(a.low, b.low), max(a.high, b.high), a.not_finite + b.not_finite)


def _clipping(source: Source, dtype: np.dtype[Any], runner: Runner | None) -> Iterator[str]:
    in_memory = isinstance(source.arrays["image"], np.ndarray)
    whole = bool(runner) and (in_memory or math.prod(source.layout.shape) <= _MOST_READ_WHOLE)
    found = _Range()
    if runner:
        of_block = partial(_range_of, as_value_of(source.nodata, source.dtype))
        statistic = Statistic(of_block, _joined, _itself, _always)
        channels = range(source.layout.length("c"))
        surveys = (FirstPass(source, runner, 1 if whole else None, each) for each in channels)
        found = reduce(_joined, (survey(statistic) for survey in surveys))
    limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    low, high = float(limits.min), float(limits.max)
    loses_nan = dtype.kind != "f" and source.dtype.kind == "f"
    if found.low < low - 0.5 or found.high > high + 0.5:
        yield (
            f"The image has values from {found.low:g} to {found.high:g}, and {dtype} holds only "
            f"{low:g} to {high:g}. The rest are clipped, not rescaled. Give a wider dtype."
        )
    elif not whole and dtype != np.float32:
        nan = ", and any NaN becomes 0" * loses_nan
        yield (
            f"Not every pixel was checked against the range of {dtype}. Any value outside "
            f"{low:g} to {high:g} is clipped{nan}."
        )
    if found.not_finite and loses_nan:
        yield (
            f"The image has NaN or infinite pixels, which {dtype} cannot hold. NaN becomes 0, and "
            "infinities are clipped. Give a floating-point dtype to keep them."
        )


class _Levels(NamedTuple):
    floor: float
    """The lowest valid value."""
    means: NDArray[Any]
    """Of each run of pixels that is not constant."""
    variances: NDArray[Any]


def _levels_of(colours: list[int], block: StoredBlock) -> _Levels:
    values = block.values if len(colours) == len(block.values) else block.values[colours]
    values = values.ravel() if block.valid is None else values[:, block.valid].ravel()
    if values.dtype.kind == "f":
        values = values[np.isfinite(values)]
    if not values.size:
        return _Levels(math.inf, np.empty(0), np.empty(0))
    length = min(_RUN, values.size)
    runs = values[: values.size // length * length].reshape(-1, length)
    runs = runs[(runs != runs[:, :1]).any(axis=1)].astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        return _Levels(float(values.min()), runs.mean(axis=1), runs.var(axis=1))


def _together(a: _Levels, b: _Levels) -> _Levels:
    return _Levels(min(a.floor, b.floor), *map(np.append, a[1:], b[1:]))


def _rounding_loss(
    source: Source, model: Model, dtype: np.dtype[Any], runner: Runner | None
) -> str:
    """What rounding to `dtype` does to much of some channel, if anything."""
    if dtype.kind == "f" and np.can_cast(source.dtype, dtype):
        return ""
    statistic = Statistic(partial(_levels_of, source.colours), _together, _itself, _always)
    for index, channel in enumerate(channels_of(model)):
        if not channel.filter and source.dtype.kind != "f":
            continue
        if runner is None:
            if dtype.kind != "f" and any(0 < noise.sigma < 1 for noise in channel.noise):
                return _ERASED
            continue
        survey = FirstPass(source, runner, None, index)
        floor, means, variances = survey(replace(statistic, share=_SHARE_OF_SAMPLE))
        with np.errstate(over="ignore", invalid="ignore"):
            step = np.spacing(np.abs(means).astype(dtype)) if dtype.kind == "f" else 1
            if np.count_nonzero(means - floor < _FAINT_STEPS * step) > _FAINT_SHARE * means.size:
                return _ERASED
        if channel.filter and dtype.kind != "f":
            sigma = max(noise.sigma for noise in channel.noise)
            # Runs that hold only weak noise come out smooth, and shading spreads them over steps.
            plain = means[variances < min(1.5 * sigma**2, _BANDING_SIGMA**2)]
            if len(plain) > _FAINT_SHARE * len(means) and np.std(plain) > 1:
                return _BANDED
    return ""


def _itself(part: Any) -> Any:
    return part


def _always(part: Any) -> bool:
    return True
