"""Signs that a spectrum is the image's own texture, which would pass for correlated noise."""

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise.correlation import measure
from nlm_stream.noise.spectra import Doubles, axis_profiles, dct_basis, frequencies

# Noise is taken to be correlated no further than by a Gaussian blur of this many pixels.
_WIDEST_BLUR = 2.6
# A spectrum that falls by less than this from its second frequency to its third has levelled off.
_STEEP = 2.5
# Unless its third is only the overtone of a slope, which has under 1/80 of the first's energy.
_SLOPED = 50
# Real noise gave 1.0 to 1.7, and photographs and scans without noise mostly 2.5 to 10.
_UNSTEADY = 2


def highest(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The coefficients that are high along every axis, into which smooth signal does not leak."""
    return np.all([k >= side // 2 for k, side in zip(np.indices(shape), shape, strict=True)], 0)


def is_unsteady(energy: Floats, telling: Floats) -> bool:
    """Whether ever flatter cells keep getting quieter, as in texture. Noise sets a floor."""
    few, many = measure(energy, telling, 1 / 40)[1:], measure(energy, telling, 1 / 4)[1:]
    return bool(np.median((many / few)[many > 0.3 * many.mean()]) > _UNSTEADY)


def is_peak_on_floor(spectrum: Doubles, shot_noise: bool) -> bool:
    """Whether a sharp peak at the lowest frequencies stands on a good share of white noise.

    A small share will do if it is shot noise, which would not be white had anything blurred it.
    """
    high = highest(spectrum.shape)
    top = spectrum[high][np.argsort(frequencies(spectrum.shape)[high])]
    profiles = [each for each in axis_profiles(spectrum) if len(each) >= 4]
    if len(top) < 4 or any(each[1] < 1.5 * each[2] for each in profiles):
        return False
    # Slightly blurred noise slopes all the way, where a peak is gone by the middle.
    low, middle = (sum(each[len(each) // n] - top.mean() for each in profiles) for n in (4, 2))
    nearer, farther = (half.mean() for half in np.array_split(top, 2))
    least_share, most_tilt = (1 / 25, 1.4) if shot_noise else (1 / 3, 1.25)
    level = nearer < most_tilt * farther and low > 2.2 * middle
    return bool(level and top.mean() > least_share * spectrum.ravel()[1:].mean())


def is_smooth_field(spectrum: Doubles, mean_power: float) -> bool:
    """Whether a measured spectrum is that of a smooth random image, and not of noise.

    `mean_power` is what the spread of the cells' means puts in the first coefficient.
    """
    profiles = [each for each in axis_profiles(spectrum) if len(each) >= 4]
    if not profiles or any(p[2] < _STEEP * p[3] and p[1] < _SLOPED * p[3] for p in profiles):
        return False
    if all(each[1] / each[2] > _widest_fall(len(each)) for each in profiles):
        return True
    # Narrower, it could be either. But an image that holds only it and white noise is a texture.
    top = spectrum[highest(spectrum.shape)]
    has_floor = top[0] < 3 * top.mean() and top.mean() > 1e-3 * spectrum.ravel()[1:].mean()
    return has_floor and all(mean_power / each[1] < 2 * each[1] / each[2] for each in profiles)


def _widest_fall(side: int) -> float:
    """The first frequency's variance over the second's, for the widest noise."""
    lags = np.subtract.outer(np.arange(side), np.arange(side))
    basis = dct_basis((side,))
    power = np.einsum("ki,ij,kj->k", basis, np.exp(-((lags / _WIDEST_BLUR) ** 2) / 4), basis)
    return float(power[1] / power[2])
