"""Weights that follow texture and edges, after Zhang and Xu."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Statistic, Triple, add, spanning, trim
from nlm_stream.methods.base import ENOUGH_PIXELS, Channel, Filter, Method, option
from nlm_stream.methods.block import Block

_CANNY_BLUR_RADIUS = 6
# Canny follows weak edges any distance, which no halo could cover.
_CANNY_STEPS = 4
_GAIN_TIMES_MEDIAN = 1.25
# The leading bits of a float32 are a logarithmic bin: 256 of them to each doubling.
_BIN_SHIFT = 15
_BINS = (int(np.float32(1).view(np.int32)) >> _BIN_SHIFT) + 1


@dataclass(frozen=True, kw_only=True)
class Edge(Method):
    """Is stricter where patches vary much, and on edges also compares how the image bends.

    After Zhang and Xu, "A new method for image denoising with nonlocal means". Distances are
    scaled by the patch's coefficient of variation, times `cv_gain`. By default the first pass sets
    that gain from the median coefficient, so that an offset in the data does not turn the filter
    into a blur. The radii default to 1 and 3, and `strength` to 1.8.

    >>> Edge(cv_gain=7).cv_gain  # the paper's, for 8-bit photographs
    7.0
    """

    cv_gain: float | None = option(None, "scales distances by the coefficient of variation")
    edge_weight: float = option(0.05, "how much differences in bend count on edges")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("cv_gain", 0, 1e12)
        self._check_number("edge_weight", 0, 1e6)


@dataclass(frozen=True, kw_only=True)
class EdgeFilter(Filter):
    cv_gain: float
    edge_weight: float

    options = Edge
    working_arrays = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        Edge(cv_gain=self.cv_gain, edge_weight=self.edge_weight)

    @classmethod
    def fit(cls, method: Edge, channel: Channel) -> Self:
        patch, gain = channel.radius(method.patch_radius, 1, 1), method.cv_gain
        if gain is None:
            gain = channel.survey(
                Statistic(partial(_histogram, patch), np.add, _gain, _enough, patch, share=1 / 8)
            )
        return cls(
            patch=patch,
            search=channel.radius(method.search_radius, 3, 3),
            strength=method.strength or 1.8,
            cv_gain=gain,
            edge_weight=method.edge_weight,
        )

    @property
    def halo(self) -> Triple:
        # Bends are read at both ends of an offset, but edges only at the pixel itself.
        reaches = (
            add(self.search, spanning(self.axes, 1)),
            spanning(self.axes, _CANNY_BLUR_RADIUS + 2 + _CANNY_STEPS),
        )
        z, y, x = map(max, super().halo, *reaches)
        return z, y, x

    def change(self, block: Block) -> Floats:
        edges, grey, inner = kernels.edges, block.grey, super().halo
        canny = edges.canny(grey, self.axes, _CANNY_BLUR_RADIUS, _CANNY_STEPS, block.has_invalid)
        cv = edges.variation(grey, self.patch, block.has_invalid)
        patch = kernels.distances.Separable.named("uniform", self.patch)
        samples, rate = len(block.guide), partial(kernels.weights.decay_rate, self.strength)
        gains = self.cv_gain * rate(patch.total * samples), self.edge_weight * rate(1)
        features = edges.features(grey, cv, canny, self.axes, *gains)
        return kernels.edge_search.edge_change(
            block.within(block.guide, inner),
            block.within(block.values, inner),
            patch,
            self.search,
            block.within(features, inner),
            block.has_invalid,
        )


def _histogram(patch: Triple, block: Block) -> NDArray[np.int64]:
    cv = trim(kernels.edges.variation(block.grey, patch, block.has_invalid), patch)
    counts = np.bincount((cv.view(np.int32) >> _BIN_SHIFT).ravel(), minlength=_BINS)
    counts[0] = 0  # flat padding and invalid pixels
    return counts


def _enough(counts: NDArray[np.int64]) -> bool:
    return bool(counts.sum() >= ENOUGH_PIXELS)


def _gain(counts: NDArray[np.int64]) -> float:
    if not counts.any():
        return _GAIN_TIMES_MEDIAN
    middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
    median = float(np.int32((2 * middle + 1) << _BIN_SHIFT - 1).view(np.float32))
    return _GAIN_TIMES_MEDIAN / min(max(median, 1e-9), 1)
