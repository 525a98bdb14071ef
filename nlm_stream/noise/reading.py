"""The network's verdict on one colour sample, in plain units and with its doubt taken off."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands
from nlm_stream.noise.features import BRIGHTNESS_GROUPS, Direction, Features, describe
from nlm_stream.noise.network import judge
from nlm_stream.noise.spectra import Doubles

# How many of its doubts are taken off a cell's log variance, and off the log spectrum.
_CELL_CAUTION, _SPECTRUM_CAUTION = 0.5, 0.7
# Doubts well below this one are the scatter of a small sample, and no reason for caution.
_SLIGHT_DOUBT = 0.5
# At this doubt, half of a cell's excess is believed, beyond this much of the log variance.
_UNEVEN_DOUBT, _USUAL_SCATTER = 0.3, 0.7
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
        cautious, unsure = _cautious(spectrum[0], np.exp(np.minimum(spectrum_doubt[0], 3)))
        variance = _held_down(variance - _CELL_CAUTION * _caution(doubt), features, unsure)
        return cls(
            usable=features.usable > 0,
            brightness=described.brightness.astype(float),
            variance=described.unit * np.exp(variance),
            doubt=doubt,
            unclipped=1 - np.minimum(np.square(features.cells[..., 7:9] / 2).sum(axis=-1), 1),
            spectrum=np.exp(cautious),
            guess=np.exp(spectrum),
            seen=np.exp(seen),
            signal=np.exp(signal.clip(-8, 8)),
        )


def _cautious(logs: Doubles, doubt: Doubles) -> tuple[Doubles, float]:
    """A log spectrum that departs from white only as far as the network is sure that it does.

    Also the doubt in the bands that show the noise best.
    """
    fine = np.s_[: bands.FINE_BANDS]
    weights = bands.sizes(bands.FINE) / (doubt[fine] ** 2 + 0.01)
    weights /= weights.sum()
    caution = _SPECTRUM_CAUTION * _caution(doubt)
    level, shared, unsure = (float((weights * each[fine]).sum()) for each in (logs, caution, doubt))
    departure = (logs - level) ** 3 / ((logs - level) ** 2 + doubt**2 + 1e-9)
    departure -= np.clip(caution - shared, 0, np.maximum(departure, 0))
    return level - shared + departure, unsure


def _held_down(logs: Doubles, features: Features, unsure: float) -> Doubles:
    """In doubt, cells far noisier than others of their brightness are taken to hold texture."""
    groups = np.minimum(features.rank * BRIGHTNESS_GROUPS, BRIGHTNESS_GROUPS - 1).astype(int)
    ceilings = np.full(BRIGHTNESS_GROUPS, np.inf)
    for group in range(BRIGHTNESS_GROUPS):
        if len(members := np.sort(logs[(groups == group) & (features.usable > 0)])):
            ceilings[group] = members[len(members) // 4] + _USUAL_SCATTER
    disbelief = 1 / (1 + (_UNEVEN_DOUBT / unsure) ** 4)
    return logs - disbelief * np.maximum(logs - ceilings[groups], 0)


def _caution(doubt: Doubles) -> Doubles:
    """What to take off a logarithm: nothing for a small doubt, and all of a large one.

    Too low an estimate only leaves noise in, while too high a one destroys signal.
    """
    return doubt**3 / (doubt**2 + _SLIGHT_DOUBT**2)
