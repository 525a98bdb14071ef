"""One step of non-local Bayes: match, filter and add back, for each reference patch in turn."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.bayes.group import Workspace, filter_group, make_workspace, padded
from nlm_stream.kernels.bayes.match import Search, find_group, make_search
from nlm_stream.kernels.bayes.offsets import Box, box_in
from nlm_stream.kernels.bayes.patches import add_back, centre, gather, sum_columns
from nlm_stream.kernels.compiler import kernel
from nlm_stream.kernels.simd.vectors import LANES, aligned_zeros

Integers = NDArray[np.int64]


class Images(NamedTuple):
    """(samples, z, y, x) arrays of one shape, NaN where invalid, and made by `with_slack`."""

    compared: Floats
    """Where patches are matched, over all samples at once."""
    noisy: Floats
    """What is filtered, one sample at a time."""
    guide: Floats
    """Where the filter is learnt. With no samples, it is learnt from `noisy`."""
    variance: Floats
    """Of each pixel's noise. With no samples, it is 1."""


class Groups(NamedTuple):
    """One for each combination of the reference patches' places along z, y and x."""

    patches: int
    side: Triple
    window: Triple
    """How many candidates a reference has along each axis."""
    references: Sequence[Integers]
    corners: Sequence[Integers]
    """Where each reference's first candidate lies."""


def with_slack(image: Floats) -> Floats:
    """A copy that is longer along x, so that a vector may overshoot the last pixel."""
    return np.pad(image, [(0, 0), (0, 0), (0, 0), (0, LANES)])


def step_change(
    images: Images,
    has_invalid: bool,
    groups: Groups,
    correlation: NDArray[np.float64],
    guard: float,
) -> Floats:
    """What to add to `images.noisy`: the weighted mean of the changes that its groups propose.

    `correlation` has a matrix for each sample: the covariance of a patch whose variance is 1.
    `guard` is the ε of a step without a guide. The result has no slack.
    """
    search = make_search(images.compared, has_invalid, groups.side, groups.window, groups.patches)
    patch = box_in(images.noisy, groups.side)
    work = make_workspace(patch.size, groups.patches)
    corners = np.ravel_multi_index(np.ix_(*groups.corners), images.noisy.shape[1:])
    own = np.ravel_multi_index(
        np.ix_(*map(np.subtract, groups.references, groups.corners)), groups.window
    )
    changes, weights = aligned_zeros(*images.noisy.shape), aligned_zeros(*images.noisy.shape)
    noise = padded(correlation, work.pitch), 0.0 if len(images.guide) else guard
    _run(images, corners.ravel(), own.ravel(), search, patch, work, noise, changes, weights)
    changes /= np.maximum(weights, np.finfo(np.float32).tiny, out=weights)
    return changes[..., :-LANES]


@kernel
def _run(
    images: Images,
    corners: Integers,
    own: Integers,
    search: Search,
    patch: Box,
    work: Workspace,
    noise: Any,
    changes: Floats,
    weights: Floats,
) -> None:
    # References go in raster order, so the order of additions does not depend on the tiling.
    correlation, guard = noise
    for reference in range(len(corners)):
        count = find_group(images.compared, search, corners[reference], own[reference])
        if count == 0:
            continue
        group = patch, search.group, count
        for sample in range(len(images.noisy)):
            gather(images.noisy[sample], group, work.noisy, work.pitch)
            centre(work.noisy, count, work.pitch, work.counts)
            if len(images.variance):
                gather(images.variance[sample], group, work.spare, work.pitch)
                sum_columns(work.spare, count, work.pitch, work.variances)
            else:
                sum_columns(work.counts, 1, work.pitch, work.variances)
            guide = work.noisy
            if len(images.guide):
                guide = work.spare
                gather(images.guide[sample], group, guide, work.pitch)
                centre(guide, count, work.pitch, work.counts)
            if filter_group(work, guide, count, correlation[sample], guard):
                add_back(changes[sample], group, work.spare, work.pitch)
                add_back(weights[sample], group, work.weights, 0)
