"""The network's verdict on one colour sample, in plain units and with its doubt taken off."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands
from nlm_stream.noise.features import Direction, describe
from nlm_stream.noise.network import judge
from nlm_stream.noise.spectra import Doubles

# How many of its doubts are taken off a cell's log variance, and off the log spectrum.
_CELL_CAUTION, _SPECTRUM_CAUTION = 0.5, 0.7
# Doubts well below this one are the scatter of a small sample, and no reason for caution.
_SLIGHT_DOUBT = 0.5
# The network learnt from no smaller samples.
_FEWEST_CELLS = 8


@dataclass(frozen=True)
class Reading:
    """Cells are (squares, 16). Bands are (2, 41): the sample's, and its partners' difference's."""

    usable: NDArray[np.bool_]
    brightness: Doubles
    variance: Doubles
    """Of the noise in each cell, up to a factor that `spectrum` holds."""
    doubt: Doubles
    unclipped: Doubles
    """The share of each cell's pixels that lie at neither end of the sample's range."""
    spectrum: Doubles
    """The noise's energy over `variance` in the sample's own bands, with the doubt taken off."""
    guess: Doubles
    """The network's best guess at it, in all bands."""
    seen: Doubles
    """The energy of noise and signal together, in the cells that show the noise best."""
    signal: Doubles
    """The odds that a coefficient's signal exceeds its noise."""

    @classmethod
    def of(
        cls,
        squares: Floats,
        partners: Floats | None,
        direction: Direction | None,
        valid: NDArray[np.bool_],
    ) -> Self | None:
        """None if too few cells are whole and vary."""
        complete = np.asarray(bands.cells_of(valid).all(axis=-1))
        described = describe(squares, partners, direction, complete)
        if described is None or described.features.usable.sum() < _FEWEST_CELLS:
            return None
        features = described.features
        verdict: Any = [each.astype(float) for each in judge(features)]
        variance, doubt, spectrum, spectrum_doubt, seen, signal = verdict
        doubt = np.exp(np.minimum(doubt, 3))
        # Noise cannot exceed what is seen, but the bands of the means are not seen at all.
        ceiling = seen + 0.1
        ceiling[:, [0, bands.FINE_BANDS]] = np.inf
        spectrum = np.minimum(spectrum, ceiling).clip(-14, 8)
        return cls(
            usable=features.usable > 0,
            brightness=described.brightness.astype(float),
            variance=described.unit * np.exp(variance - _CELL_CAUTION * _caution(doubt)),
            doubt=doubt,
            unclipped=1 - np.minimum(np.square(features.cells[..., 7:9] / 2).sum(axis=-1), 1),
            spectrum=np.exp(_cautious(spectrum[0], np.exp(np.minimum(spectrum_doubt[0], 3)))),
            guess=np.exp(spectrum),
            seen=np.exp(seen),
            signal=np.exp(signal.clip(-8, 8)),
        )


def _cautious(logs: Doubles, doubt: Doubles) -> Doubles:
    """A log spectrum that departs from white only as far as the network is sure that it does."""
    fine = np.s_[: bands.FINE_BANDS]
    weights = bands.sizes(bands.FINE) / (doubt[fine] ** 2 + 0.01)
    weights /= weights.sum()
    caution = _SPECTRUM_CAUTION * _caution(doubt)
    level, shared = (float((weights * each[fine]).sum()) for each in (logs, caution))
    departure = (logs - level) ** 3 / ((logs - level) ** 2 + doubt**2 + 1e-9)
    departure -= np.clip(caution - shared, 0, np.maximum(departure, 0))
    return level - shared + departure


def _caution(doubt: Doubles) -> Doubles:
    """What to take off a logarithm: nothing for a small doubt, and all of a large one.

    Too low an estimate only leaves noise in, while too high a one destroys signal.
    """
    return doubt**2 / (doubt + _SLIGHT_DOUBT)
