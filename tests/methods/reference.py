"""Each method as slow float64 numpy, written from its definition and sharing no code with it.

An image is (samples, *space), in units of its noise, with NaN at invalid pixels.
"""

import itertools

import numpy as np
from scipy import ndimage, stats


class Window:
    """An image padded once, and views of it at an offset."""

    def __init__(self, image, patch, search, margin=0):
        self.space = image.shape[1:]
        self.ndim = len(self.space)
        self.patch = np.broadcast_to(patch, self.ndim)
        self.search = np.broadcast_to(search, self.ndim)
        self.halo = self.patch + self.search + margin
        self.padded = np.pad(
            image.astype(float), [(0, 0), *zip(self.halo, self.halo, strict=True)], "reflect"
        )
        self.offsets = [offset for offset in cube(self.search) if offset.any()]

    def at(self, planes, offset=0, margin=0):
        first = self.halo + offset - margin
        last = self.halo + offset + margin + self.space
        return planes[(..., *map(slice, first, last))]

    def distances(self, planes, alpha, unknown=2.0):
        """The patch distance to each offset, averaged over the planes."""
        found = []
        inside = tuple(slice(r, r + n) for r, n in zip(self.patch, self.space, strict=True))
        for offset in self.offsets:
            gap = self.at(planes, offset, self.patch) - self.at(planes, 0, self.patch)
            squares = np.nan_to_num(gap**2, nan=unknown).mean(0)
            found.append(ndimage.correlate(squares, alpha)[inside])
        return np.array(found)

    def mean(self, weights, centre=None):
        others = np.array([self.at(self.padded, offset) for offset in self.offsets])
        weights = np.where(np.isnan(others[:, 0]), 0, weights)
        if centre is None:
            centre = np.maximum(weights.max(0), np.exp(-30))
        total = (weights[:, None] * np.nan_to_num(others)).sum(0) + centre * self.at(self.padded)
        return total / (weights.sum(0) + centre)


def cube(radii):
    return [np.array(each) for each in itertools.product(*(range(-r, r + 1) for r in radii))]


def kernel(name, radii):
    grids = np.meshgrid(*(np.arange(-r, r + 1) for r in radii), indexing="ij")
    if name == "gaussian":
        alpha = np.exp(
            -sum((g / (max(r, 1) / 2)) ** 2 for g, r in zip(grids, radii, strict=True)) / 2
        )
    elif name == "box":
        ring = np.abs(grids).max(0)
        alpha = sum((ring <= r) / (ring <= r).sum() for r in range(1, max(*radii, 1) + 1))
    else:
        alpha = np.ones(grids[0].shape)
    return alpha / alpha.sum()


def classic(image, patch, search, strength=0.8, shape="uniform", weights="offset"):
    window = Window(image, patch, search)
    d = window.distances(window.padded, kernel(shape, window.patch))
    if weights == "offset":
        return window.mean(np.exp(-np.maximum(d - 2, 0) / strength**2), 1.0)
    return window.mean(np.exp(-d / strength**2))


def similar_set(d, alpha, samples):
    """Which offsets are similar, and whether the whole window passed."""
    bound = 2 * (alpha**2).sum() / samples
    order = np.argsort(d, axis=0, kind="stable")
    ordered = np.take_along_axis(d / 2, order, 0)
    exceeded = [ordered[:n].var(0, ddof=1) > bound for n in range(2, len(d) + 1)]
    kept = 1 + np.cumprod(np.logical_not(exceeded), axis=0).sum(0)
    everything = ~exceeded[-1]
    return everything | (np.argsort(order, axis=0) < kept), everything


def two_means(values):
    centroids = np.array([values.min(), values.max()])
    for _ in range(1000):
        upper = np.abs(values - centroids[1]) < np.abs(values - centroids[0])
        centroids = np.array([values[~upper].mean(), values[upper].mean()])
    return centroids


def adaptive(image, patch, search, scheme="simplified", strength=1.0):
    """The result, and the centroids of each clustering."""
    window = Window(image, patch, search)
    box, uniform = kernel("box", window.patch), kernel("uniform", window.patch)
    d_box, d_uniform = (window.distances(window.padded, alpha) for alpha in (box, uniform))
    box_set, _ = similar_set(d_box, box, len(image))
    uniform_set, everything = similar_set(d_uniform, uniform, len(image))
    sets = [box_set, uniform_set] if scheme == "full" else [box_set | everything]
    smooth, found = True, []
    for each in sets:
        share = (each.sum(0) + 1) / (len(each) + 1)
        low, high = two_means(share[~np.isnan(image[0])])
        smooth = smooth & (low > 0.5 or (high >= 0.5 and share > (low + high) / 2))
        found.append((low, high))
    members = np.where(smooth, sets[-1], sets[0])
    return window.mean(members * np.exp(-np.where(smooth, d_uniform, d_box) / strength**2)), found


def t_test(image, patch, test, alpha=0.05):
    """The t statistic of each patch position, and whether it is kept."""
    window = Window(image, patch, 0)
    columns = np.array([window.at(window.padded, m).ravel() for m in cube(window.patch)])
    others = np.arange(len(columns)) != len(columns) // 2
    if test == "centre":
        columns = (columns[others] - columns[~others]) ** 2
        result = stats.ttest_1samp(columns, columns.mean(), axis=1, alternative="greater")
        t, p = (np.insert(each, len(columns) // 2, 0) for each in result)
    else:
        t, p = stats.ttest_1samp(columns, columns.mean(), axis=1)
    return t, ~others | (p >= alpha)


def reduced(image, patch, search, test="centre", strength=0.85):
    window = Window(image, patch, search)
    kept = t_test(image, patch, test)[1].reshape(2 * window.patch + 1)
    return window.mean(np.exp(-window.distances(window.padded, kept / kept.sum()) / strength**2))


def prefiltered(image, patch, search, blur, strength):
    window = Window(image, patch, search, margin=int(3 * blur) + 1)
    blurred = ndimage.gaussian_filter(window.padded, [0] + [blur] * window.ndim, truncate=3)
    return window.mean(np.exp(-window.distances(blurred, kernel("", window.patch)) / strength**2))


def canny(grey, steps):
    blurred = ndimage.gaussian_filter(grey, 2, truncate=3)
    gradient = np.array([ndimage.sobel(blurred, axis) for axis in range(grey.ndim)])
    gradient /= 4 ** (grey.ndim - 2)
    magnitude = np.linalg.norm(gradient, axis=0)
    around = [offset for offset in cube([1] * grey.ndim) if offset.any()]
    alignment = [np.tensordot(offset / np.linalg.norm(offset), gradient, 1) for offset in around]
    peaks = [magnitude >= np.maximum(rolled(magnitude, o), rolled(magnitude, -o)) for o in around]
    ridge = np.take_along_axis(np.array(peaks), np.argmax(alignment, 0)[None], 0)[0] * magnitude
    return ndimage.binary_dilation(ridge >= 1.6, np.ones([3] * grey.ndim), steps, ridge >= 0.8)


def rolled(plane, offset):
    return np.roll(plane, offset, range(plane.ndim))


def variation(window, grey):
    patches = np.array([window.at(grey, m) for m in cube(window.patch)])
    return np.clip(patches.std(0) / np.abs(patches.mean(0)), 0, 1)


def edge(image, patch, search, cv_gain=None, edge_weight=0.05, strength=1.8):
    """The result, and the gain."""
    window = Window(image, patch, search, margin=13)
    grey = window.padded.sum(0) / np.sqrt(len(image))
    cv = variation(window, grey)
    cv_gain = cv_gain or 1.25 / np.median(cv)
    directions = cube([1] * window.ndim)[: 3**window.ndim // 2]
    sides = [(rolled(grey, offset), rolled(grey, -offset)) for offset in directions]
    bends = np.array([abs(a - grey) + abs(grey - b) - abs(a - b) for a, b in sides])
    grads = [np.linalg.norm(window.at(bends, o) - window.at(bends), axis=0) for o in window.offsets]
    d = window.distances(window.padded, kernel("", window.patch))
    blended = cv_gain * cv * d + edge_weight * (1 - cv) * window.at(canny(grey, 4)) * grads
    return window.mean(np.exp(-blended / strength**2)), cv_gain


def ct(image, patch, search, gradient=0.3, preselect=True, strength=1.0):
    window = Window(image, patch, search, margin=1)
    alpha, space = kernel("", window.patch), range(1, window.ndim + 1)
    slopes = np.concatenate([np.gradient(window.padded, axis=axis) for axis in space])
    d, g = window.distances(window.padded, alpha), 2 * window.distances(slopes, alpha)
    blended = (1 - gradient) * d + gradient * g
    weights = np.clip(1 - (blended - 2) / (4 * strength**2), 0, 1)
    grey = window.padded.sum(0) / np.sqrt(len(image))
    means = ndimage.correlate(grey, alpha)
    mean_slopes = np.array([ndimage.correlate(each, alpha) for each in np.gradient(grey)])
    for weight, offset in zip(weights, window.offsets, strict=True) if preselect else ():
        mine, theirs = window.at(mean_slopes), window.at(mean_slopes, offset)
        lengths = np.linalg.norm([mine, theirs], axis=1)
        crossed = (lengths > 0.7).all(0) & ((mine * theirs).sum(0) < 0.5 * lengths.prod(0))
        apart = abs(window.at(means, offset) - window.at(means)) > 3 * np.sqrt(2 / alpha.size)
        weight[crossed | apart] = 0
    return window.mean(weights, 1.0)
