"""The moments of each patch position, for `Reduced`'s t-test."""

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple
from nlm_stream.kernels.compiler import kernel


def position_moments(guide: Floats, patch: Triple, from_centre: bool) -> NDArray[np.float64]:
    """The count, sum and sum of squares at each (z, y, x) of all patches with a valid centre.

    `guide` has a halo of `patch`. With `from_centre`, values are squared gaps from the centre.
    """
    # One sum a column lets the inner loop be vectorised without reordering any sum.
    columns = np.empty((3, guide.shape[3] - 2 * patch[2]))
    moments = np.empty((3, *(2 * radius + 1 for radius in patch)))
    for position in np.ndindex(moments.shape[1:]):
        columns.fill(0)
        _sum_columns(guide, patch, position, from_centre, *columns)
        moments[:, *position] = columns.sum(axis=1)
    return moments


@kernel
def _sum_columns(
    guide: Floats,
    patch: Triple,
    position: Triple,
    from_centre: bool,
    counts: NDArray[np.float64],
    sums: NDArray[np.float64],
    squares: NDArray[np.float64],
) -> None:
    (rz, ry, rx), (mz, my, mx) = patch, position
    for sample in range(len(guide)):
        for z in range(guide.shape[1] - 2 * rz):
            for y in range(guide.shape[2] - 2 * ry):
                centres = guide[sample, z + rz, y + ry, rx:]
                others = guide[sample, z + mz, y + my, mx:]
                for x in range(len(counts)):
                    gap = np.float64(others[x]) - np.float64(centres[x])
                    valid = gap == gap
                    value = (gap * gap if from_centre else np.float64(others[x])) if valid else 0.0
                    counts[x] += 1.0 if valid else 0.0
                    sums[x] += value
                    squares[x] += value * value
