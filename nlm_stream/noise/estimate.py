"""From a sample of squares to the noise of each colour sample, and what lies under that noise."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats, Survey
from nlm_stream.noise import bands, patterns, repeats
from nlm_stream.noise.features import Direction
from nlm_stream.noise.model import Noise, rician_noise
from nlm_stream.noise.reading import Reading, View, pooled
from nlm_stream.noise.sample import Squares, square_statistic
from nlm_stream.noise.spectra import Doubles
from nlm_stream.noise.summary import Readings, briefly, summarise, white_noise


class Surveys(NamedTuple):
    """First passes over one index of the `c` axis. The last two give noise that is known."""

    image: Survey
    repeat: Survey | None = None
    """In its blocks, each colour sample is followed by that of a second exposure."""
    background: Survey | None = None
    """Of a region without structure."""


@dataclass(frozen=True)
class Estimate:
    """Of one index of the `c` axis."""

    noise: tuple[Noise, ...]
    mosaic: bool = False
    signal: tuple[float, ...] = ()
    """For each band, the odds that a coefficient's signal exceeds its noise."""
    contrast: tuple[tuple[Direction, tuple[float, ...]], ...] = ()
    """The same for the difference between neighbouring frames, planes or colour samples."""
    findings: tuple[str, ...] = ()
    """What else a user must know."""
    exposures: tuple[repeats.Exposure, ...] = ()
    """Of a repeat, for each colour sample."""


@dataclass(frozen=True)
class _Sample:
    """Squares whose values float32 can square at any scale."""

    stored: Squares
    centre: Doubles
    """What was taken off each colour sample."""
    unit: float

    @classmethod
    def of(cls, squares: Squares, mosaic: bool) -> Self:
        values = _filled(squares)[:, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            centre = np.quantile(values[..., 0, 0].astype(float), 0.5, axis=0, method="lower")
            ranges = values.max(axis=(2, 3)).astype(float) - values.min(axis=(2, 3))
        ranges = np.minimum(ranges[ranges > 0], 1e300)
        unit = float(np.quantile(ranges, 0.1, method="lower")) if len(ranges) else 1.0
        return cls(squares, np.full_like(centre, centre[0]) if mosaic else centre, unit)

    @cached_property
    def values(self) -> Floats:
        stored = _filled(self.stored)
        working = np.float32 if stored.dtype.itemsize <= 2 else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.subtract(stored, self.centre[:, None, None], dtype=working)
            scaled /= self.unit
            return np.clip(scaled, -1e7, 1e7, out=scaled).astype(np.float32, copy=False)

    def views(self, values: Floats, sample: int, varying: list[int]) -> Iterator[View]:
        """Of these values or others of their shape: one for each direction that has partners."""
        own = values[:, 0, sample]
        partners: dict[Direction, Floats] = {
            direction: values[:, n, sample] for n, direction in enumerate(self.stored.directions, 1)
        }
        if len(varying) > 1:
            partners["sample"] = values[:, 0, varying[varying.index(sample) - 1]]
        # A copy, as in grey that is stored as colour, is no second look at the scene.
        if not partners or np.array_equal(own, next(iter(partners.values()))):
            yield View(own, None, None, self._complete)
        for direction, theirs in partners.items():
            yield View(own, theirs, direction, self._complete)

    @cached_property
    def _complete(self) -> NDArray[np.bool_]:
        whole = bands.cells_of(self.stored.valid).all(axis=-1)
        clear = whole & ~bands.cells_of(self.fill.pixels).any(axis=-1) if self.fill else whole
        # In a drawing, most cells touch the paper's one value.
        return np.asarray(clear if clear.mean() > 1 / 8 else whole)

    @cached_property
    def fill(self) -> patterns.Fill | None:
        return patterns.fill_in(self.stored.values[:, 0, 0], self.stored.valid)


def estimate(kind: str, surveys: Surveys, ndim: int) -> Estimate:
    mosaic, squares = False, (surveys.repeat or surveys.image)(square_statistic())
    count = squares.values.shape[2] // (2 if surveys.repeat else 1)
    if not len(squares.rank):
        return Estimate((Noise(0.0),) * count)
    whole = _Sample.of(squares, mosaic)
    plain = whole.values[squares.valid.all(axis=(1, 2)), 0]
    flat_and_grey = count == 1 and ndim == 2
    unsuited = patterns.why_unsuited(squares, plain[:, 0], flat_and_grey)
    if flat_and_grey and not unsuited and patterns.is_mosaic(plain[:, 0]):
        mosaic, squares = True, (surveys.repeat or surveys.image)(square_statistic(mosaic=True))
        if not len(squares.rank):
            return Estimate((Noise(0.0),))

    if surveys.repeat:
        found = _with_repeat(kind, squares, mosaic)
    else:
        sample = _Sample.of(squares, mosaic) if mosaic else whole
        if surveys.background:
            background = surveys.background(square_statistic(mosaic))
            found = _with_background(kind, sample, replace(sample, stored=background), mosaic)
        else:
            found = _of_sample(kind, sample, mosaic, lambda view, *_: Reading.by_network(view))
            if unsuited and any(each.sigma for each in found.noise):
                return Estimate((Noise(0.0),) * count, findings=(unsuited,))
    padding = whole.fill and whole.fill.advice(found.noise[0].sigma)
    stains = patterns.unrelated_samples(plain[:, :: 2 if surveys.repeat else 1])
    return replace(found, findings=tuple(filter(None, (padding, stains))))


def given_noise(kind: str, sigma: tuple[float, ...]) -> tuple[Noise, ...]:
    return tuple(rician_noise(each) if kind == "rician" else Noise(each) for each in sigma)


def _with_repeat(kind: str, squares: Squares, mosaic: bool) -> Estimate:
    first, second = (
        _Sample.of(replace(squares, values=squares.values[:, :, n::2]), mosaic) for n in (0, 1)
    )
    second = replace(second, unit=first.unit)
    matched, fits = repeats.matched(first.values, second.values, squares)
    noise = (first.values - matched) * np.float32(0.5**0.5)
    scene = (first.values[:, 0] + matched[:, 0]) / 2

    def read(view: View, sample: int, varying: list[int]) -> Reading | None:
        known = _facing(first.views(noise, sample, varying), view)
        reading = known and Reading.of_noise(known, scene[:, sample])
        return reading.with_signal_in(view) if reading else None

    exposures = tuple(
        repeats.Exposure(gain, ours + offset * first.unit - gain * theirs)
        for (gain, offset), ours, theirs in zip(fits, first.centre, second.centre, strict=True)
    )
    found = _of_sample(kind, first, mosaic, read, noise)
    return replace(found, exposures=exposures[:1] if mosaic else exposures)


def _with_background(kind: str, image: _Sample, region: _Sample, mosaic: bool) -> Estimate:
    def read(view: View, sample: int, varying: list[int]) -> Reading | None:
        views = list(region.views(region.values, sample, varying)) if region.stored.offered else []
        # A background of one plane has only itself for a partner.
        views = [each for each in views if each.partners is None or _differ(each)]
        noise = _facing(views, view) or next(iter(views), None)
        known = noise and Reading.of_noise(noise, noise.squares)
        if not (noise and known):
            raise InputError(
                "The background is too small, or constant, or has too few valid pixels, to "
                "measure noise in. Name a region of at least 16x16 pixels (32x32 of a mosaic) that "
                "holds noise alone. The larger, the better."
            )
        if noise.direction != view.direction:
            known = replace(known, apart=np.ones(bands.BANDS))
        # Rician noise follows from the background alone.
        reading = None if kind == "rician" else Reading.by_network(view)
        return reading.matched_to(known).with_signal_in(view) if reading else known

    return _of_sample(kind, image, mosaic, read)


def _facing(views: Iterable[View], other: View) -> View | None:
    return next((each for each in views if each.direction == other.direction), None)


def _differ(view: View) -> bool:
    return view.direction == "sample" or not np.array_equal(view.squares, view.partners)  # type: ignore[arg-type]


def _of_sample(
    kind: str,
    sample: _Sample,
    mosaic: bool,
    read: Callable[[View, int, list[int]], Reading | None],
    noise_alone: Floats | None = None,
) -> Estimate:
    values, centre, axes = sample.values, sample.centre, sample.stored.axes
    varying = [n for n in range(len(centre)) if np.ptp(values[:, 0, n])]
    found: dict[int, Readings] = {}
    noise = [Noise(0.0)] * len(centre)
    for n in varying:
        views = sample.views(values, n, varying)
        readings = {v.direction: reading for v in views if (reading := read(v, n, varying))}
        if readings:
            noise[n] = summarise(kind, readings, axes, float(centre[n]), sample.unit)
        else:
            noise[n] = _rough_noise(kind, sample, values if noise_alone is None else noise_alone, n)
        if noise[n].sigma <= _rounding(sample.stored.values.dtype, centre[n]):
            noise[n] = Noise(0.0)
        elif readings:
            found[n] = readings
    noisy = list(found.values())
    directions = [each for each in next(iter(noisy), ()) if all(each in r for r in noisy)]
    if mosaic and directions:
        together = {each: pooled([readings[each] for readings in noisy]) for each in directions}
        noise = [summarise(kind, together, axes, float(centre[0]), sample.unit)]
    result = Estimate(tuple(noise[:1] if mosaic else noise), mosaic)
    if not directions:
        return result

    def odds(direction: Direction | None, view: int) -> tuple[float, ...]:
        logs = [np.log(readings[direction].signal[view]) for readings in noisy]
        return briefly(np.exp(np.mean(logs, axis=0)))

    if axes[0] or not all(each[directions[0]].signal.all() for each in noisy):
        return result
    contrast = tuple((each, odds(each, 1)) for each in directions if each)
    return replace(result, signal=odds(directions[0], 0), contrast=contrast)


def _filled(squares: Squares) -> NDArray[Any]:
    """The values, where an invalid pixel has that of its square's first valid one."""
    values, valid = squares.values, squares.valid
    if valid.all():
        return values
    rows, columns = np.divmod(valid.reshape(len(valid), -1).argmax(axis=1), bands.SQUARE)
    first = values[np.arange(len(valid)), :, :, rows, columns]
    first = np.nan_to_num(first, posinf=0, neginf=0)  # a square may have no valid pixel at all
    return np.where(valid[:, None, None], values, first[..., None, None])


def _rounding(dtype: np.dtype[Any], centre: float) -> float:
    """Up to which sigma the noise may be nothing but the last bits of floats."""
    return float(np.finfo(dtype).eps) * abs(centre) / 2 if dtype.kind == "f" else 0.0


def _rough_noise(kind: str, sample: _Sample, values: Floats, n: int) -> Noise:
    """For a tiny image, or one full of gaps: white noise, from the steps between neighbours."""
    own, valid = values[:, 0, n], sample.stored.valid
    steps = [
        np.abs(np.diff(pixels))[known[..., 1:] & known[..., :-1]]
        for pixels, known in ((own, valid), (own.swapaxes(1, 2), valid.swapaxes(1, 2)))
    ]
    joined = np.concatenate(steps)
    # The median step of Gaussian noise is 0.954 sigma.
    sigma = sample.unit * float(np.median(joined)) / 0.954 if len(joined) else 0.0
    return white_noise(kind, sigma, sample.centre[n]) if 0 < sigma < np.inf else Noise(0.0)
