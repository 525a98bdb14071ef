import numpy as np
import pytest

from nlm_stream.kernels.compiler import kernel
from nlm_stream.kernels.simd.sorting import room_for, sort_lanes, sorting_steps
from nlm_stream.kernels.simd.vectors import LANES, traced


@traced
def traced_sort(source, count, target, steps, step_count):
    sort_lanes(source, LANES, count, target, steps, step_count)


sort = kernel(lambda *arguments: traced_sort(*arguments))


@pytest.mark.parametrize("different", [2, 10**6])
def test_lists_of_any_length_are_sorted(different):
    random = np.random.default_rng(0)
    for count in [*range(1, 140), 168, 256, 257, 342, 1330, 4100, 9999]:
        source, target = np.full((2, room_for(count), LANES), np.inf, np.float32)
        source[:count] = random.integers(different, size=(count, LANES)) / 7
        steps = sorting_steps(count)
        sort(source, count, target, steps, len(steps))
        np.testing.assert_array_equal(target, np.sort(source, axis=0))
