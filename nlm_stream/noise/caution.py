"""Taking the network's doubt off its verdict."""

import math

import numpy as np

from nlm_stream.noise import bands
from nlm_stream.noise.features import BRIGHTNESS_GROUPS, Features
from nlm_stream.noise.line import excess
from nlm_stream.noise.spectra import Doubles

UNSURE = 0.7
"""An estimate that was lowered to less than this share of the best guess counts as unsure."""
# How many of its doubts are taken off a cell's log variance, and off the log spectrum.
_CELL_CAUTION, _SPECTRUM_CAUTION = 0.5, 0.7
# Doubts well below this one are the scatter of a small sample, and no reason for caution.
_SLIGHT_DOUBT = 0.5
# At this doubt, half of a cell's excess is believed, beyond this much of the log variance.
_UNEVEN_DOUBT, _USUAL_SCATTER = 0.3, 0.7
# Departures that are too small to matter fade to exactly nothing, which spares the filter work:
# of a log spectrum from white, and of a correlation from 0.
_NEARLY_WHITE, _NEARLY_INDEPENDENT = 0.15, 0.12


def lowered(
    variance: Doubles, doubt: Doubles, spectrum: Doubles, band_doubt: Doubles, features: Features
) -> tuple[Doubles, Doubles, float]:
    """From their logarithms: each cell's variance, and a spectrum with a mean of 1.

    Also the share of the most likely sigma that is left.
    """
    logs, unsure = _cautious(spectrum, band_doubt)
    variance = _held_down(variance - _CELL_CAUTION * _caution(doubt), features, unsure)
    mean = bands.mean(logs)
    fine, coarse = np.split(logs - mean, [bands.FINE_BANDS])
    share = excess(math.sqrt(bands.mean(fine**2)), _NEARLY_WHITE)
    share_coarse = max(share, excess(math.sqrt(np.mean(coarse**2)), 2 * _NEARLY_WHITE))
    kept = np.exp(np.concatenate([share * fine, share_coarse * coarse]))
    level = bands.mean(kept)
    left = min(bands.mean(np.exp(logs)) / bands.mean(np.exp(spectrum)), 1) ** 0.5
    return np.exp(variance + mean) * level, kept / level, left


def unshared(own: Doubles, difference: Doubles) -> Doubles:
    """1 less the correlation between the noise of a square and of its partner, in each band."""
    mean = 1 - bands.mean(difference) / bands.mean(own)
    return 1 - np.clip(1 - difference / own, -0.5, 0.99) * excess(max(mean, 0), _NEARLY_INDEPENDENT)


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
