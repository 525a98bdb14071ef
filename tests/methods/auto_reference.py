"""Auto as slow float64 numpy on a whole image, one cell at a time, where the prior is unknown.

An image is (samples, *space) in units of sigma, with NaN at invalid pixels. `variance` maps a
brightness to the noise's variance, and `power` a block's shape to its noise spectrum. `lowest` is
the first number of the spectrum as it was measured.
"""

import itertools
from functools import reduce

import numpy as np
from scipy import fft, ndimage


def auto(image, stable, variance, power, lowest, search, strength):
    space = image.shape[1:]
    sides = np.minimum(8, space)
    emphasis = np.maximum(power(sides).flat[0] / power(sides), 1) ** 0.28
    level = (2.1 * strength) ** 2
    change = shrink(stable, None, grid(space, sides, 4), power(sides), lambda _: level, emphasis)
    limit = 4 * strength * emphasis.max()
    guide = stable + np.clip(change, -limit, limit)

    pilot = means(guide, image, search, strength**2 * lowest)

    side, step = (16, 6) if len(space) == 2 else (8, 4)
    sides = np.minimum(side, space)
    starts = grid(space, sides, step, shift=2)
    wiener = image + shrink(image, pilot, starts, power(sides), lambda m: variance(m) * strength**2)
    correction = 0.7 * (wiener - pilot)
    if len(space) == 2 and min(map(len, grid(space, (8, 8), 4))) >= 8:
        correction += coarse(pilot, lambda m: variance(m) * lowest * (1.75 * strength) ** 2)
    around = blend(pilot, starts, sides, lambda cell: variance(np.nan_to_num(cell)))
    correction *= np.minimum(3 * variance(pilot) / around, 1)
    limit = 0.9 * strength * np.sqrt(variance(pilot))
    return pilot + np.clip(correction, -limit, limit)


def grid(space, sides, step, shift=0):
    starts = []
    for last in np.subtract(space, sides):
        half = {0, *range(last // 2 - shift, 0, -step)}
        starts.append(sorted(half | {last - start for start in half}))
    return starts


def boxes(starts, sides):
    for corner in itertools.product(*starts):
        yield (..., *map(slice, corner, np.add(corner, sides)))


def valid_mean(values, axis):
    count = np.isfinite(values).sum(axis, keepdims=True)
    return np.nansum(values, axis, keepdims=True) / np.where(count, count, np.nan)


def blend(image, starts, sides, of_mean):
    """A function of each cell's mean, averaged over the cells under Hann windows."""
    window = reduce(np.multiply.outer, [np.hanning(side + 2)[1:-1] for side in sides])
    total, weights = np.zeros((2, *image.shape))
    for box in boxes(starts, sides):
        total[box] += window * of_mean(valid_mean(image[box], tuple(range(1, image.ndim))))
        weights[box] += window
    return total / weights


def transform(block):
    for axis in range(1, block.ndim):
        block = np.where(np.isnan(block), valid_mean(block, axis), block)
    return fft.dctn(block, norm="ortho")


def shrink(values, pilot, starts, power, level, emphasis=1.0):
    axes = tuple(range(1, values.ndim))
    window = reduce(np.multiply.outer, [np.kaiser(side, 2) for side in power.shape])
    total, weights = np.zeros((2, *values.shape))
    for box in boxes(starts, power.shape):
        if np.isnan(values[box]).all():
            continue
        judged = (values if pilot is None else pilot)[box]
        noise = power * np.mean(level(valid_mean(judged, axes)))
        signal = transform(judged) ** 2
        gain = signal**2 / (signal**2 + noise**2) if pilot is None else signal / (signal + noise)
        gain[(..., *[0] * len(axes))] = 1
        change = fft.idctn(transform(values[box]) * (gain * emphasis - 1), axes=axes, norm="ortho")
        weight = window / (gain**2 * power).sum(axes, keepdims=True)
        total[box] += weight * change
        weights[box] += weight
    return fft.idct(total / np.maximum(weights, 1e-300), axis=0, norm="ortho")


def means(guide, image, search, variance):
    space, halo = image.shape[1:], np.add(search, 1)
    padding = [(0, 0), *zip(halo, halo, strict=True)]
    guide, padded = (np.pad(each, padding, "reflect") for each in (guide, image))
    inside = (..., *map(slice, halo, halo + space))
    total, weights = 0.1 * image, 0.1
    tolerance = 0.66 * np.exp(0.09 * -1.3) * (len(image) * (1.5 if len(space) == 3 else 1)) ** -0.2
    for offset in itertools.product(*(range(-radius, radius + 1) for radius in search)):
        if any(offset) and np.square(np.divide(offset, search)).sum() <= 1.2:
            moved, other = (np.roll(a, offset, range(1, a.ndim)) for a in (guide, padded))
            squares = np.nan_to_num((guide - moved) ** 2, nan=variance / 8).mean(0)
            distance = ndimage.uniform_filter(squares, 3)[inside]
            weight = np.exp(-distance / (tolerance**2 * variance)) * np.isfinite(other[0][inside])
            total, weights = total + weight * np.nan_to_num(other[inside]), weights + weight
    return total / weights


def coarse(pilot, level):
    starts = grid(pilot.shape[1:], (8, 8), 4)
    cells = list(boxes(starts, (8, 8)))
    small = np.stack([valid_mean(pilot[cell][:, 2:6, 2:6], (1, 2)) for cell in cells], axis=1)
    small = small.reshape(-1, *map(len, starts))
    power = np.exp(-((0.63 * np.pi / 8) ** 2) * (np.indices((8, 8)) ** 2).sum(0)) / 16
    changes = shrink(small, None, grid(small.shape[1:], (8, 8), 2), power, level)
    tent = np.outer(*[[1, 3, 5, 7, 7, 5, 3, 1]] * 2)
    total, weights = np.zeros((2, *pilot.shape))
    for cell, change in zip(cells, changes.reshape(len(pilot), -1).T, strict=True):
        total[cell] += tent * change[:, None, None]
        weights[cell] += tent
    return total / weights
