"""The stages around Auto and Bayes, in float64 scipy. An image is (samples, *space), in sigmas."""

from functools import reduce

import numpy as np
from scipy import ndimage

# By the number of axes: the blur's width and radius, the flank, the skirt and the threshold.
SIZES = {2: (1.15, 3, 5, 3, 3.4), 3: (1.0, 2, 2, 1, 2.85)}


def spared(noisy, denoise, noise, strength=1.0):
    plain = without_points(noisy, noise, 6.5 * strength)
    result = np.where(plain == noisy, denoise(plain), noisy)
    if noisy.ndim == 4 and noisy.shape[1] == 1:
        return given_back(noisy[:, 0], result[:, 0], noise, strength)[:, None]
    return given_back(noisy, result, noise, strength)


def without_points(noisy, noise, sigmas):
    padded = np.pad(noisy, [(0, 0)] * (noisy.ndim - 2) + [(2, 2)] * 2, "reflect")

    def ring(step):
        offsets = [(y * step, x * step) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
        values = np.array([np.roll(padded, each, (-2, -1))[..., 2:-2, 2:-2] for each in offsets])
        return np.sort(np.where(np.isnan(values), noisy, values), axis=0)

    near, plain = ring(1), noisy
    median, around = np.median(near, axis=0), np.median(ring(2), axis=0)
    for sign, rival in (1, near[-2]), (-1, near[1]):
        deviation = np.sqrt(noise.variance((noisy + rival) / 2))
        limit = np.maximum(sigmas * deviation, 1.4 * sign * (median - around))
        plain = np.where(sign * (noisy - rival) > limit, median, plain)
    return plain


def given_back(noisy, result, noise, strength=1.0):
    pairs = zip(noisy, result, strict=True)
    return np.stack([one_sample(*pair, noise, strength) for pair in pairs])


def one_sample(noisy, result, noise, strength):
    ndim = noisy.ndim
    width, radius, flank, skirt, threshold = SIZES[ndim]
    margin = radius + flank + skirt
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    bell /= bell.sum()
    removed = np.pad(np.nan_to_num(noisy - result), margin)
    lost = separable(removed, bell)
    kept = blur_around_gaps(np.pad(noisy, margin, "reflect"), bell) - lost

    frequencies = np.pi * (np.arange(16) + 0.5) / 16
    response = np.cos(np.outer(frequencies, np.arange(-radius, radius + 1))) @ bell
    response = reduce(np.multiply.outer, [response**2] * ndim)
    passed = np.mean(noise.power((1, *response.shape)[-3:]) * response)
    modelled = noise.variance(kept + np.maximum(lost, 0) / 2) * passed * strength**2
    fine = ndimage.uniform_filter(removed**2 - lost**2, 2 * flank + 1)
    deviation = np.sqrt(np.maximum(modelled, fine * passed / max(1 - passed, 0.25)))

    height = 0
    for axis in range(ndim):
        sides = [(kept - np.roll(kept, n, axis)) * np.sign(lost) for n in (flank, -flank)]
        height = np.fmax(height, np.minimum(*sides) / deviation)
    steep = 2.7 * min(np.sqrt(response.mean() / passed), 1)
    evidence = np.abs(lost) / deviation + np.minimum(steep * height, 1.45 + 0.06 * height)
    spread = np.exp(-(np.arange(-skirt, skirt + 1) ** 2) / 8)
    gate = np.minimum(0.45 * separable(np.fmax(evidence - threshold, 0), spread), 1)
    return result + (gate * lost)[(slice(margin, -margin),) * ndim]


def separable(values, profile):
    for axis in range(values.ndim):
        values = ndimage.correlate1d(values, profile, axis)
    return values


def blur_around_gaps(values, profile):
    """A pixel stands in for those of its neighbours that are NaN."""
    for axis in range(values.ndim):
        moved = (np.roll(values, n - len(profile) // 2, axis) for n in range(len(profile)))
        values = np.tensordot(profile, [np.where(np.isnan(a), values, a) for a in moved], 1)
    return values
