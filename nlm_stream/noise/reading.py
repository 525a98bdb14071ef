"""What a sample of squares says of one colour sample's noise: by the network, or by measurement."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands, caution
from nlm_stream.noise.features import Direction, describe
from nlm_stream.noise.line import trust
from nlm_stream.noise.network import judge
from nlm_stream.noise.spectra import Doubles

FEWEST_CELLS = 4
"""Fewer are too small a sample of a spectrum."""
# There is no noise if it has less than the first share of the energy in every band, or less than
# the second of all the energy, even in the cells that show it best.
_LEAST_SHARES = 0.02, 1e-4
_SIZES = np.concatenate([bands.sizes(bands.FINE), bands.sizes(bands.COARSE)])


class View(NamedTuple):
    """Squares of one colour sample, and the same places in the next frame, plane or sample."""

    squares: Floats
    partners: Floats | None
    direction: Direction | None
    complete: NDArray[np.bool_]
    """(squares, 16): the cells that count."""

    def cells(self) -> list[Floats]:
        """The squares' cells, and then those of their difference from the partners."""
        own = bands.cells_of(self.squares)
        if self.partners is None:
            return [own, own]
        return [own, (own - bands.cells_of(self.partners)) * np.float32(0.5**0.5)]


@dataclass(frozen=True)
class Reading:
    """The first five have a value for each cell, and the next two for each band."""

    usable: NDArray[np.bool_]
    brightness: Doubles
    variance: Doubles
    """Of the noise."""
    doubt: Doubles
    """The error to expect in the variance's logarithm."""
    unclipped: Doubles
    """The share of the pixels that lie at neither end of the sample's range."""
    spectrum: Doubles
    """The noise's energy over its variance: exactly 1 for white noise."""
    apart: Doubles
    """1 less the correlation with the partners' noise: exactly 1 if they are unrelated."""
    signal: Doubles
    """(2, bands): the odds that a coefficient's signal exceeds its noise, in `View.cells`."""
    caution: float = 1.0
    """The noise's deviation as a share of the most likely one."""
    is_noisy: bool = True

    @classmethod
    def by_network(cls, view: View) -> Self | None:
        """None if too few cells are whole and vary."""
        described = describe(*view)
        if described is None or described.features.usable.sum() < 2 * FEWEST_CELLS:
            return None
        features = described.features
        verdict: Any = [each.astype(float) for each in judge(features)]
        variance, doubt, guess, band_doubt, seen, signal = verdict
        doubt, band_doubt = (np.exp(np.minimum(each, 3)) for each in (doubt, band_doubt[0]))
        # Noise cannot exceed what is seen, but the bands of the means are not seen at all.
        ceiling = seen + 0.1
        ceiling[:, [0, bands.FINE_BANDS]] = np.inf
        guess = np.minimum(guess, ceiling).clip(-14, 8)
        variance, spectrum, left = caution.lowered(variance, doubt, guess[0], band_doubt, features)
        return cls(
            usable=features.usable > 0,
            brightness=described.brightness.astype(float),
            variance=described.unit * variance,
            doubt=doubt,
            unclipped=_unclipped(view.squares),
            spectrum=spectrum,
            apart=caution.unshared(*np.exp(guess)) if view.direction else np.ones(bands.BANDS),
            signal=np.exp(signal.clip(-8, 8)),
            caution=left,
            is_noisy=_is_noisy(np.exp(guess[0]), np.exp(seen[0])),
        )

    @classmethod
    def of_noise(cls, noise: View, scene: Floats) -> Self | None:
        """From squares in which all that varies is noise, and the `scene` that it lay on."""
        cells = noise.cells()
        fine, coarse = _energies(cells, noise.complete)
        variance = bands.variances(fine[0]).astype(float)
        usable = noise.complete & (variance > 1e-20) & ~_has_spike(cells[0], variance)
        if usable.sum() < FEWEST_CELLS:
            return None
        if (usable != noise.complete).any():
            fine, coarse = _energies(cells, usable)
        # Each square is measured against its own level, so that the noisiest do not decide alone.
        level = _square_means(variance, usable)
        own, apart = np.maximum(_band_means(fine, coarse, level, usable, lambda x: x), 1e-6)
        scale = bands.mean(own)
        return cls(
            usable=usable,
            brightness=bands.cells_of(scene).mean(axis=-1, dtype=float),
            variance=np.maximum(variance * scale, 1e-20),
            doubt=np.zeros(usable.shape),
            unclipped=_unclipped(scene),
            spectrum=_unless_chance(own / scale, usable),
            apart=_unless_chance(apart / own, usable),
            signal=np.zeros((2, bands.BANDS)),
        )

    def matched_to(self, known: "Reading") -> Self:
        """With the spectrum of noise that was measured, and its level at that brightness."""
        distance = np.abs(self.brightness - np.median(known.brightness[known.usable]))
        alike = self.usable & (distance <= np.quantile(distance[self.usable], 0.2))
        ours = np.average(self.variance[alike], weights=trust(self.doubt[alike]))
        variance = self.variance * (known.variance[known.usable].mean() / ours)
        measured: dict[str, Any] = {"spectrum": known.spectrum, "apart": known.apart}
        return replace(self, variance=variance, **measured, caution=1.0, is_noisy=True)

    def with_signal_in(self, view: View) -> Self:
        """With the odds of signal that follow from the image's energies and this noise."""
        fine, coarse = _energies(view.cells(), self.usable)
        noise = np.stack([self.spectrum, self.spectrum * self.apart])
        fine = fine / noise[:, None, None, : bands.FINE_BANDS]
        coarse = coarse / noise[:, None, bands.FINE_BANDS :]
        level = _square_means(self.variance, self.usable)
        # A mean of energies would follow a few edges. This one counts each cell at most once.
        quiet = _band_means(fine, coarse, level, self.usable, lambda x: 1 / (1 + x))
        share = np.clip(1 - (quiet / _quiet_in_pure_noise()) ** 2, 0.005, 0.99)
        return replace(self, signal=share / (1 - share))


def pooled(readings: list[Reading]) -> Reading:
    """One for all colours of a mosaic, which one sensor recorded."""
    of_cells = "usable", "brightness", "variance", "doubt", "unclipped"
    joined: Any = {name: np.concatenate([getattr(r, name) for r in readings]) for name in of_cells}
    others = "spectrum", "apart", "signal", "caution"
    means: Any = {name: np.mean([getattr(r, name) for r in readings], axis=0) for name in others}
    return Reading(**joined, **means, is_noisy=any(each.is_noisy for each in readings))


def _is_noisy(noise: Doubles, seen: Doubles) -> bool:
    shares = (noise / seen)[1 : bands.FINE_BANDS].max(), bands.mean(noise) / bands.mean(seen)
    return bool(np.greater(shares, _LEAST_SHARES).all())


def _unclipped(squares: Floats) -> Doubles:
    inside = (squares > squares.min()) & (squares < squares.max())
    return np.count_nonzero(bands.cells_of(inside), axis=-1) / bands.CELL**2


def _energies(views: list[Floats], usable: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Fine and coarse, about each square's own mean, which may follow the light or the frame."""
    cells, count = np.stack(views), usable.sum(axis=-1)[:, None]
    means = np.where(usable, cells.mean(axis=-1), 0).sum(-1, keepdims=True) / np.maximum(count, 1)
    cells = np.where(usable[..., None], cells - means[..., None], 0).astype(np.float32)
    fine, coarse = bands.fine_energies(cells), bands.coarse_energies(cells)
    fine[..., 0] *= count / np.maximum(count - 1, 1)
    coarse[..., 0] = (coarse[..., 1] + coarse[..., 4]) / 2
    return fine, coarse * (bands.CELLS / np.maximum(count, 1)).astype(np.float32)


def _square_means(values: Doubles, usable: NDArray[np.bool_]) -> Doubles:
    return (values * usable).sum(axis=-1) / np.maximum(usable.sum(axis=-1), 1) + 1e-20


def _band_means(
    fine: Any, coarse: Any, level: Doubles, usable: NDArray[np.bool_], function: Any
) -> Doubles:
    """(2, bands): over the usable cells, of a function of each energy over its square's level."""
    weights = usable / usable.sum()
    of_cells = (function(fine / level[:, None, None]) * weights[..., None]).sum(axis=(1, 2))
    of_squares = (function(coarse / level[:, None]) * weights.sum(axis=1)[:, None]).sum(axis=1)
    return np.concatenate([of_cells, of_squares], axis=-1)


def _has_spike(cells: Floats, variance: Doubles) -> NDArray[np.bool_]:
    """Cells that a hot pixel or a cosmic ray has made far noisier than the rest of their square."""
    largest = np.square(cells - cells.mean(axis=-1, keepdims=True)).max(axis=-1)
    usual = np.median(variance, axis=-1, keepdims=True)
    return (largest > 0.25 * bands.CELL**2 * variance) & (variance > 20 * usual) & (usual > 0)


def _unless_chance(ratios: Doubles, usable: NDArray[np.bool_]) -> Doubles:
    """The ratios, or 1 in every band if they differ from it only as a sample of this size would."""
    counts = _SIZES * usable.sum()
    counts[bands.FINE_BANDS :] /= bands.CELLS
    # A departure of under a tenth would not change the result, even if it were certain.
    squares = (ratios - 1) ** 2 / (2 / counts + 0.1**2)
    return ratios if squares.mean() > 2 else np.ones(bands.BANDS)


@cache
def _quiet_in_pure_noise() -> Doubles:
    """The mean of 1 / (1 + energy) in each band, for an energy of squared Gaussians."""
    steps = (np.arange(4000)[:, None] + 0.5) / 200
    return (np.exp(-steps) * (1 + 2 * steps / _SIZES) ** (-_SIZES / 2)).sum(axis=0) / 200
