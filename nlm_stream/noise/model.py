"""What is known of one channel's noise, and the transforms that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.blocks import Floats

NOISE_KINDS = ("auto", "gaussian", "poisson", "rician")


@dataclass(frozen=True)
class Noise:
    """The noise of one channel or colour sample.

    Tile functions work on `normalise`d values, which keeps float32 in range at any scale.
    """

    sigma: float
    """The typical standard deviation, in the image's units. 0 leaves the channel as it is."""
    offset: float = 0.0
    """Taken off before rounding to float32. It is 0 unless the noise would be lost otherwise."""

    @property
    def constant(self) -> bool:
        """Whether normalised values have unit noise everywhere, so `stabilise` has no work."""
        return True

    def normalise(self, stored: NDArray[Any], out: Floats) -> None:
        """Write the values that methods average."""
        working = np.result_type(stored.dtype, np.float32)
        if self.offset:
            stored = np.subtract(stored, self.offset, dtype=np.float64)
        np.divide(stored, self.sigma, out=out, dtype=working, casting="same_kind")

    def stabilise(self, values: Floats) -> Floats:
        """Normalised values on a scale where the noise is 1 at every brightness. NaN stays NaN."""
        return values

    def restore(self, stored: NDArray[Any], values: Floats, change: Floats) -> NDArray[Any]:
        """The denoised pixels in the image's units, as floats. It may overwrite `change`."""
        working = np.result_type(stored.dtype, np.float32)
        result = change.astype(working, copy=False)
        result *= self.sigma
        result += stored
        return result

    def describe(self) -> str:
        """In plain words."""
        return f"white Gaussian noise with sigma {self.sigma:.4g}" if self.sigma else "no noise"
