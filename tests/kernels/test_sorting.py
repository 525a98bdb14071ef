import numpy as np
import pytest

from nlm_stream.kernels.simd.sorting import network


@pytest.mark.parametrize("count", [2, 3, 8, 24, 48, 120, 342])
def test_the_network_sorts(count):
    values = np.random.default_rng(count).random((count, 200))
    expected = np.sort(values, axis=0)
    for pair in network(count):
        values[pair] = np.sort(values[pair], axis=0)
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(("count", "stride"), [(2, 1), (8, 1), (14, 2), (120, 16), (342, 64)])
def test_its_later_rounds_finish_a_list_sorted_in_strides(count, stride):
    values = np.random.default_rng(count).random((count, 200))
    expected = np.sort(values, axis=0)
    for first in range(stride):
        values[first::stride].sort(axis=0)
    for pair in network(count, below=stride):
        values[pair] = np.sort(values[pair], axis=0)
    np.testing.assert_array_equal(values, expected)
