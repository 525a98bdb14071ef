"""The moments of each patch position, for `Reduced`'s t-test."""

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.compiler import kernel


@kernel
def position_moments(guide: Floats, patch: Triple, from_centre: bool) -> NDArray[np.float64]:
    """The count, sum and sum of squares at each (z, y, x) of all patches with a valid centre.

    `guide` has a halo of `patch`. With `from_centre`, values are squared gaps from the centre.
    """
    rz, ry, rx = patch
    depth, height, width = guide.shape[1] - 2 * rz, guide.shape[2] - 2 * ry, guide.shape[3] - 2 * rx
    moments = np.zeros((3, 2 * rz + 1, 2 * ry + 1, 2 * rx + 1))
    # One sum a column lets the inner loop be vectorised without reordering any sum.
    columns = np.empty((3, width))
    counts, sums, squares = columns[0], columns[1], columns[2]
    for mz, my, mx in np.ndindex(moments.shape[1:]):
        columns.fill(0)
        for sample, z, y in np.ndindex((len(guide), depth, height)):
            centres, others = guide[sample, z + rz, y + ry, rx:], guide[sample, z + mz, y + my, mx:]
            for x in range(width):
                gap = np.float64(others[x]) - np.float64(centres[x])
                valid = gap == gap
                value = (gap * gap if from_centre else np.float64(others[x])) if valid else 0.0
                counts[x] += 1.0 if valid else 0.0
                sums[x] += value
                squares[x] += value * value
        for order in range(3):
            moments[order, mz, my, mx] = columns[order].sum()
    return moments
