"""At which frequencies the first pass found signal, and the thresholds that follow from that."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nlm_stream.noise import bands
from nlm_stream.noise.estimate import Estimate
from nlm_stream.noise.spectra import Doubles

# The log odds of signal in a photograph with moderate noise: in the fine bands, and in the coarse.
_USUAL, _USUAL_BINNED = -2.6, 1.0
_LEAST_RISE, _MOST_RISE = 0.55, 6.0
# Where nothing is known, an image is taken to be somewhat smooth.
_UNKNOWN_SHARPNESS, _MOST_SHARPNESS = -1.3, 1.5


class Threshold(NamedTuple):
    usual: float
    power: float


@dataclass(frozen=True)
class Prior:
    """For each band, the odds that a coefficient's signal exceeds its noise. Empty if unknown."""

    signal: tuple[float, ...] = ()
    planes: tuple[float, ...] = ()
    """In the difference between neighbouring planes."""
    colours: tuple[float, ...] = ()
    """In the difference between colour samples."""

    def __post_init__(self) -> None:
        for name, odds in vars(self).items():
            bands.check(name, odds)

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        contrast = dict(estimate.contrast)
        return cls(estimate.signal, contrast.get("plane", ()), contrast.get("sample", ()))

    @property
    def sharpness(self) -> float:
        """By how much the mean log odds of signal exceed the usual ones."""
        if not self.signal:
            return _UNKNOWN_SHARPNESS
        odds = np.array(self.signal[: bands.FINE_BANDS])
        return min(float(np.log(odds) @ bands.sizes(bands.FINE) / 64) - _USUAL, _MOST_SHARPNESS)

    def thresholds(
        self, sides: tuple[int, ...], threshold: Threshold, binned: bool = False
    ) -> tuple[Doubles | float, Doubles | float]:
        """A factor on each coefficient's noise, for the colours' sum and for their differences.

        It is high where signal is rare, such as at frequencies that the optics did not pass.
        """
        usual, power = threshold
        if not self.signal:
            return usual, usual

        reference = _USUAL_BINNED if binned else _USUAL
        rises = (np.exp(-power * (logs - reference)) for logs in self._logs(sides, binned))
        grey, colours = (usual * np.clip(rise, _LEAST_RISE, _MOST_RISE) for rise in rises)
        return grey, colours

    def _logs(self, sides: tuple[int, ...], binned: bool) -> list[Doubles]:
        """The log odds for each coefficient of a cell, in the colours' sum and differences."""
        grey = np.log(bands.for_cell(self.signal, sides, binned))[None]
        along_z: Doubles | float = 0.0
        if sides[0] > 1 and self.planes:
            # A difference of neighbours stands for the middle frequencies along z.
            gap = np.log(bands.for_cell(self.planes, sides)) - grey
            along_z = gap * (2.5 * np.arange(sides[0]) / sides[0])[:, None, None]
        colours = (
            np.log(bands.for_cell(self.colours, sides, binned))[None] if self.colours else grey
        )
        return [grey + along_z, colours + along_z]
