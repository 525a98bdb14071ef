"""Non-local Bayes in plain float64 numpy, one group at a time, on (samples, z, y, x) arrays."""

import itertools

import numpy as np
from scipy.fft import dct

from nlm_stream.noise.model import Noise
from tests.methods.auto_reference import blend, grid
from tests.methods.sparing_reference import spared


def denoise(noisy, first, second, guard, noise=None, pilot=None):
    """A step is (side, patches, grid, radius). `noisy` is in units of sigma."""
    noise = noise or Noise(1.0)
    settings = first, second, guard, noise, pilot
    return spared(noisy.astype(float), lambda plain: both_steps(plain, *settings), noise)


def both_steps(noisy, first, second, guard, noise, pilot):
    guide = step(noisy, noisy, *first, guard, noise)
    if pilot is None:
        result = step(noisy, guide, *second, None, noise)
    else:
        share = np.clip(0.5 * noise.slope**2 / noise.variance(pilot), 0.3, 1)
        result = step(noisy, (guide + pilot) / 2, *second, None, noise)
        result += share * (pilot - result)
    flat = noisy.shape[1] == 1
    sides = np.minimum((1, 24, 24) if flat else 8, noisy.shape[1:])
    starts = [
        grid([n], [side], 12 if flat else 4)[0]
        for n, side in zip(noisy.shape[1:], sides, strict=True)
    ]
    share = np.sqrt(sides.prod() / (576 if flat else 512))
    return result + share * blend(noisy - result, starts, sides, np.nan_to_num)


def step(noisy, guide, side, patches, grid, radius, guard, noise):
    colours = dct(np.eye(len(noisy)), axis=0, norm="ortho")
    mixed = [np.tensordot(colours, image, 1) for image in (noisy, guide)]
    variance = np.tensordot(colours**2, noise.variance(guide), 1)
    correlation = noise.covariance(side)
    total, weight = np.zeros((2, *noisy.shape))
    for group in groups(noise.stabilise(guide), side, patches, grid, radius):
        boxes = [tuple(map(slice, corner, np.add(corner, side))) for corner in group]
        for sample in range(len(noisy)):
            rows = (np.array([a[sample][b].ravel() for b in boxes]) for a in (*mixed, variance))
            estimates, weights = filter_group(*rows, correlation, guard)
            for box, estimate in zip(boxes, estimates, strict=True):
                total[sample][box] += (estimate * weights).reshape(side)
                weight[sample][box] += weights.reshape(side)
    with np.errstate(invalid="ignore"):
        return np.where(np.isnan(noisy), np.nan, np.tensordot(colours.T, total / weight, 1))


def groups(image, side, patches, grid, radius):
    every = np.lib.stride_tricks.sliding_window_view(image, side, axis=(1, 2, 3))
    counts = every.shape[1:4]
    places = [sorted({*range(0, n, g), n - 1}) for n, g in zip(counts, grid, strict=True)]
    for reference in itertools.product(*places):
        own = every[:, *reference]
        if np.isnan(own).all():
            continue
        # The nearest places along each axis, which moves the window inward at the edges.
        window = [
            np.sort(np.argsort(np.abs(np.arange(n) - at))[: 2 * r + 1])
            for n, at, r in zip(counts, reference, radius, strict=True)
        ]
        corners = np.array(list(itertools.product(*window)))
        squares = (every[:, *corners.T] - own[:, None]) ** 2
        compared = np.sum(~np.isnan(squares), axis=(0, 2, 3, 4))
        sums = np.nan_to_num(squares, nan=2).sum(axis=(0, 2, 3, 4))
        distances = sums / np.maximum(compared, 1)
        distances[(corners == reference).all(axis=1)] = -1
        yield corners[[i for i in np.argsort(distances, kind="stable") if compared[i]][:patches]]


def filter_group(noisy, guide, variance, correlation, guard):
    valid = ~np.isnan(noisy)
    counts = np.maximum(valid.sum(axis=0), 1)
    mean, guide_mean = (np.nansum(rows, axis=0) / counts for rows in (noisy, guide))
    noisy, guide = np.nan_to_num(noisy - mean), np.nan_to_num(guide - guide_mean)
    variances = np.where(valid.any(axis=0), np.nansum(variance, axis=0), 1)
    noise = correlation * np.sqrt(np.outer(variances, variances))
    identity = np.eye(len(noise))

    def guarded(epsilon):
        return identity - (1 + epsilon) * np.linalg.solve(guide.T @ guide + epsilon * noise, noise)

    if guard is None:
        theta = identity - np.linalg.solve(guide.T @ guide + noise, noise)
    else:
        theta = guarded(guard)
        if np.diag(theta).mean() < -0.25 / guard:
            theta = guarded(3)
    return noisy @ theta + mean, counts / (variances @ theta**2 + variances / counts)
