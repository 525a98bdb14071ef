"""What is known of one channel's noise, and the transforms that follow from it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.noise import bands, spectra

NOISE_KINDS = ("auto", "gaussian", "poisson", "rician")

FLOAT32_REACH = 2.0**20
"""This many sigmas from zero, float32 rounds in steps of an eighth of a sigma."""
MOST_UNEVEN = 1e6


@dataclass(frozen=True)
class Noise:
    """The noise of one channel or colour sample.

    Tile functions work on `normalise`d values, which keeps float32 in range at any scale. At the
    normalised brightness `m`, the variance is `max(intercept + slope * m, floor)`.
    """

    sigma: float
    """The typical standard deviation, in the image's units. 0 leaves the channel as it is."""
    offset: float = 0.0
    """Taken off before rounding to float32. It is 0 unless the noise would be lost otherwise."""
    intercept: float = 1.0
    slope: float = 0.0
    floor: float = 1.0
    rician: bool = False
    """Normalised values are then squares, since their bias is the same at every brightness."""
    cell: Triple = (1, 1, 1)
    spectrum: tuple[float, ...] = (1.0,)
    """The relative variance of each DCT coefficient of a block of shape `cell`, in C order."""
    shared: float = 0.0
    """The correlation with the noise of the other colour samples: 1 for grey stored as colour."""
    coarse: tuple[float, ...] = ()
    """The relative variance in each coarse band. Without it, the spectrum's lowest holds there."""
    apart: tuple[float, ...] = ()
    """In each band, 1 less the correlation between colour samples. Without it, `shared` holds."""
    unevenness: tuple[float, float] = (1.0, 1.0)
    """The variance is between these multiples of the line's, depending on the place or frame."""
    abrupt: bool = False
    """Whether that level may drop from one cell to the next. Models of version 2 have it smooth."""
    caution: float = 1.0
    """`sigma` is this share of the best guess at it, since the first pass was unsure."""

    def __post_init__(self) -> None:
        numbers = self.sigma, self.offset, self.intercept, self.slope, self.floor, *self.spectrum
        if not all(map(math.isfinite, numbers)) or self.sigma < 0 or self.floor <= 0:
            raise InputError("Noise needs finite numbers, sigma from 0 up and a floor above 0.")
        if self.constant and (self.intercept, self.floor) != (1, 1):
            raise InputError("Noise without a slope must have an intercept and a floor of 1.")
        if min(self.cell) < 1 or len(self.spectrum) != math.prod(self.cell):
            raise InputError("A noise spectrum needs one number for each pixel of its cell.")
        if min(self.spectrum) <= 0 or abs(np.mean(self.spectrum) - 1) > 0.01:
            raise InputError("A noise spectrum must be above 0 throughout, with a mean of 1.")
        if self.rician and (self.offset, self.intercept, self.slope) != (0, -4, 4):
            raise InputError("Rician noise has an offset of 0, an intercept of -4, a slope of 4.")
        if not 0 <= self.shared <= 1:
            raise InputError("The share of noise that colour samples have in common is 0 to 1.")
        bands.check("coarse", self.coarse, bands.COARSE_BANDS)
        bands.check("apart", self.apart)
        if not 1 / MOST_UNEVEN <= self.unevenness[0] <= 1 <= self.unevenness[1] <= MOST_UNEVEN:
            raise InputError("unevenness must be one number up to 1, and one from 1 up.")
        if not 0 <= self.caution <= 1:
            raise InputError("caution must be a number from 0 to 1.")

    @property
    def constant(self) -> bool:
        """Whether normalised values have unit noise everywhere, so `stabilise` has no work."""
        return not self.slope

    @property
    def white(self) -> bool:
        """Whether the noise of each pixel is independent of its neighbours'."""
        return len(self.spectrum) == 1

    @property
    def even(self) -> bool:
        """Whether the variance follows from the brightness alone, wherever a pixel lies."""
        return self.unevenness == (1, 1)

    def variance(self, brightness: Floats) -> Floats:
        """The variance of normalised values whose true value is `brightness`."""
        return np.maximum(brightness * self.slope + self.intercept, self.floor)

    def power(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """The variance of each orthonormal DCT coefficient of a cell of unit noise."""
        table = spectra.resample(np.reshape(self.spectrum, self.cell), shape)
        table = table / table.mean()
        return bands.with_lowest(table, np.array(self.coarse)) if self.coarse else table

    def binned_power(self) -> NDArray[np.float64]:
        """The same for an 8x8 cell of one plane that is binned by 4, with sums over 4."""
        if self.coarse:
            return bands.interpolated(np.array(self.coarse), bands.COARSE)
        return np.full((bands.CELL,) * 2, self.power((1, bands.CELL, bands.CELL)).flat[0])

    def covariance(self, shape: Triple) -> NDArray[np.float64]:
        """The covariance between the pixels of a patch of unit noise, in C order."""
        basis = spectra.dct_basis(shape)
        return np.einsum("ki,kj->ij", basis * self.power(shape).reshape(-1, 1), basis)

    def normalise(self, stored: NDArray[Any], out: Floats) -> None:
        """Write the values that methods average."""
        working = _working_type(stored.dtype, self.sigma)
        if self.offset:
            stored, working = np.subtract(stored, self.offset, dtype=np.float64), np.dtype(float)
        np.divide(stored, self.sigma, out=out, dtype=working, casting="same_kind")
        if not np.can_cast(stored.dtype, np.float32):
            self._check_resolved(stored, out)
        if self.rician:
            _check_magnitudes(out, self.sigma)
            np.square(out, out=out)

    def _check_resolved(self, stored: NDArray[Any], values: Floats) -> None:
        far = np.abs(values[..., 1:]) > FLOAT32_REACH
        if 4 * np.count_nonzero(far) <= far.size:
            return
        # A huge nodata value is far too, but only noise differs slightly from pixel to pixel.
        steps = np.abs(np.diff(stored.astype(np.float64)))
        if 4 * np.count_nonzero(far & (steps > 0) & (steps < 10 * self.sigma)) > far.size:
            raise InputError(
                f"Noise of {self.sigma:.4g} is too small beside this image's values for float32, "
                "in which the work is done, to resolve it. Subtract the image's offset first. "
                "Without sigma, the first pass does so if one offset serves the whole image."
            )

    def stabilise(self, values: Floats) -> Floats:
        """Normalised values on a scale where the noise is 1 at every brightness. NaN stays NaN."""
        if self.constant:
            return values
        if self.rician:
            return np.sqrt(np.maximum(values, 0))
        # The integral of 1 / sqrt(variance): a square root, and a straight line below the floor.
        line = values * self.slope
        line += self.intercept
        root = np.maximum(line, self.floor)
        line -= root
        line *= 1 / (self.slope * math.sqrt(self.floor))
        np.sqrt(root, out=root)
        root *= 2 / self.slope
        root += line
        return root

    def restore(self, stored: NDArray[Any], values: Floats, change: Floats) -> NDArray[Any]:
        """The denoised pixels in the image's units, as floats. It may overwrite `change`."""
        result = change.astype(_working_type(stored.dtype, self.sigma), copy=False)
        if self.rician:
            # The mean square of a magnitude is its true square plus two.
            result += values
            result -= 2
            return np.sqrt(np.maximum(result, 0, out=result), out=result) * self.sigma
        result *= self.sigma
        result += stored
        return result

    def describe(self) -> str:
        """In plain words."""
        if not self.sigma:
            return "no noise"
        parts = [self._describe_level(), "white" if self.white else self._describe_spectrum()]
        if self.shared:
            parts.append(f"colour samples are correlated by {self.shared:.2f}")
        if not self.even:
            low, high = (self.sigma * math.sqrt(each) for each in self.unevenness)
            parts.append(f"sigma varies with place or frame, from {low:.3g} to {high:.3g}")
        if self.caution < 0.95:
            parts.append(f"unsure, so sigma is {self.caution:.0%} of the best guess")
        return "; ".join(parts)

    def _describe_level(self) -> str:
        if self.rician:
            return f"Rician with sigma {self.sigma:.4g}"
        if self.constant:
            return f"sigma {self.sigma:.4g} at every brightness"
        typical = self.offset + self.sigma * (1 - self.intercept) / self.slope
        rate = abs(self.slope) * self.sigma
        trend = f"rises by {rate:.3g} (the gain)" if self.slope > 0 else f"falls by {rate:.3g}"
        return (
            f"sigma {self.sigma:.4g} at a brightness of {typical:.4g}, and the variance {trend} "
            "for each unit of brightness"
        )

    def _describe_spectrum(self) -> str:
        along = spectra.neighbour_correlations(np.reshape(self.spectrum, self.cell))
        each = (f"{value:z.2f} along {'zyx'[axis]}" for axis, value in along.items())
        return f"neighbours are correlated by {', '.join(each)}"


def rician_noise(sigma: float) -> Noise:
    """White noise of `sigma` in both parts of a complex image, of which the magnitude was kept."""
    return Noise(sigma, intercept=-4.0, slope=4.0, floor=4.0, rician=True)


def _check_magnitudes(values: Floats, sigma: float) -> None:
    # Interpolation leaves a few values just below 0, and a nodata value may lie far below.
    below = values[values < -2]
    if 100 * len(below) > values.size and np.ptp(below) > 0:
        raise InputError(
            f"Rician noise is for magnitudes, but the image has negative values, down to "
            f"{below.min() * sigma:.4g}. For a real, imaginary or phase image, leave out the "
            "option noise."
        )


def _working_type(stored: np.dtype[Any], sigma: float) -> np.dtype[Any]:
    return np.result_type(stored, np.float32 if 1e-30 < sigma < 1e30 else np.float64)
