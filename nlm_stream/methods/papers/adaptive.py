"""A search region and a patch kernel chosen for each pixel, after Berkovich, Malah and Barzohar."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats, Statistic, Triple, add, trim
from nlm_stream.methods.base import ENOUGH_PIXELS, Channel, Filter, Method, option
from nlm_stream.methods.block import Block

Scheme = Literal["simplified", "full"]
Centroids = tuple[tuple[float, float], ...]

MAX_WINDOW = 10_000


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """Averages only the neighbours whose distances look like noise, with a kernel to suit.

    After Berkovich, Malah and Barzohar, "Non-local means denoising using a content-based search
    region and dissimilarity kernel". The first pass clusters pixels into smooth and structured by
    how many similar neighbours they have. Smooth ones are weighted by the uniform kernel, the rest
    by the box kernel. Sorting the distances makes it several times slower than `Classic`.
    The radii default to 2 and 5 in 2D, and to 2 and 3 in 3D; `strength` to 1.

    >>> Adaptive(scheme="full").scheme
    'full'
    """

    scheme: Scheme = option("simplified", "full finds a similar set under both kernels, slowly")


@dataclass(frozen=True, kw_only=True)
class AdaptiveFilter(Filter):
    centroids: Centroids
    """Of the similar share of a window: by the box kernel and, in the full scheme, the uniform."""

    options = Adaptive

    def __post_init__(self) -> None:
        super().__post_init__()
        _window(self.search)
        if len(self.centroids) not in (1, 2) or not all(
            0 <= a <= b <= 1 for a, b in self.centroids
        ):
            raise InputError("centroids must be one or two rising pairs of numbers from 0 to 1.")

    @classmethod
    def fit(cls, method: Adaptive, channel: Channel) -> Self:
        patch = channel.radius(method.patch_radius, 2, 2)
        search = channel.radius(method.search_radius, 5, 3)
        of_block = partial(_histograms, patch, search, _window(search), method.scheme == "full")
        centroids = channel.survey(
            Statistic(of_block, operator.add, _centroids, _enough, add(patch, search), share=1 / 8)
        )
        return cls(patch=patch, search=search, strength=method.strength or 1.0, centroids=centroids)

    def change(self, block: Block) -> Floats:
        limits = [_smooth_above(*pair, _window(self.search)) for pair in self.centroids]
        return kernels.similar_sets.adaptive_change(
            block.guide,
            block.values,
            self.patch,
            self.search,
            self.strength,
            limits,
            block.has_invalid,
        )


def _window(search: Triple) -> int:
    size = math.prod(2 * radius + 1 for radius in search)
    if size > MAX_WINDOW:
        raise InputError(
            f"Adaptive sorts every search window, and takes at most {MAX_WINDOW} pixels in one, "
            f"not {size}. Choose a smaller search_radius."
        )
    return size


def _histograms(
    patch: Triple, search: Triple, window: int, full: bool, block: Block
) -> NDArray[np.int64]:
    """How many pixels have a similar set of each size. Integers merge exactly, in any order."""
    sizes = kernels.similar_sets.set_sizes(block.guide, patch, search, full, block.has_invalid)
    valid = ~np.isnan(trim(block.values[0], block.halo))
    return np.stack([np.bincount(size[valid].astype(np.intp), minlength=window) for size in sizes])


def _enough(histograms: NDArray[np.int64]) -> bool:
    return bool(histograms[0].sum() >= ENOUGH_PIXELS)


def _centroids(histograms: NDArray[np.int64]) -> Centroids:
    return tuple(_two_means(counts) for counts in histograms)


def _two_means(counts: NDArray[np.int64]) -> tuple[float, float]:
    """Lloyd's algorithm on a histogram, started at its extremes."""
    sizes = np.flatnonzero(counts)
    if not len(sizes):
        return 1.0, 1.0
    shares, counts = (sizes + 1) / len(counts), counts[sizes]
    centroids, before = (float(shares[0]), float(shares[-1])), None
    while len(sizes) > 1 and centroids != before:
        upper = shares > sum(centroids) / 2
        low, high = (float(np.average(shares[s], weights=counts[s])) for s in (~upper, upper))
        centroids, before = (low, high), centroids
    return centroids


def _smooth_above(low: float, high: float, window: int) -> float:
    """The size of similar set above which a pixel belongs to the upper cluster."""
    if low > 0.5:
        return -1
    if high < 0.5:
        return window
    return math.floor((low + high) / 2 * window) - 0.5
