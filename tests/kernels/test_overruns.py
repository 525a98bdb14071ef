"""The kernels check no bounds, and their loops overrun a piece on purpose."""

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.kernels.nlm import search
from nlm_stream.kernels.nlm.cutting import cut
from nlm_stream.kernels.simd import vectors
from tests.kernels.fences import denoised, fences

CASES = [
    (nlm.Classic(), (70, 131)),
    (nlm.Classic(), (200, 3)),
    (nlm.Classic(), (19, 66, 65)),
    (nlm.Classic(patch_radius=0, search_radius=(0, 5)), (9, 64)),
    (nlm.Classic(patch_radius=1, search_radius=(15, 23)), (5, 512)),
    (nlm.Reduced(), (1536, 64)),
    (nlm.Reduced(), (7, 9, 33)),
    (nlm.Edge(), (6, 20, 64)),
    (nlm.CT(), (33, 129)),
    (nlm.Adaptive(), (40, 67)),
    (nlm.Adaptive(), (5, 11, 13)),
    (nlm.Edge(), (23, 259)),
    (nlm.Auto(), (67, 131)),
    (nlm.Auto(), (200, 11)),
    (nlm.Auto(), (9, 21, 35)),
    (nlm.Bayes(), (29, 43)),
    (nlm.Bayes(), (40, 3)),
    (nlm.Bayes(), (6, 9, 17)),
]


@pytest.mark.parametrize(("method", "shape"), CASES)
def test_stale_scratch_reaches_no_result_and_nothing_is_written_outside(method, shape):
    expected = denoised(method, shape)
    with fences():
        np.testing.assert_array_equal(denoised(method, shape), expected)


def test_the_fences_notice_even_an_added_zero():
    with pytest.raises(AssertionError, match="outside"), fences():
        array = vectors.aligned_zeros(4)
        with np.errstate(invalid="ignore"):
            np.lib.stride_tricks.as_strided(array, (5,))[4:] += 0


def test_pieces_cover_a_block_and_stay_inside_it():
    rng = np.random.default_rng(0)
    for _ in range(100):
        core = tuple(rng.integers(1, (40, 150, 150)).tolist())
        pieces = cut(core, (16, 64, 32), (4, 4, 4), (3, 3, 3), 4)
        corners, covered = pieces.corners.reshape(-1, 3), np.zeros(core, bool)
        for corner in corners:
            covered[tuple(map(slice, corner, corner + pieces.shape))] = True
        assert covered.all()
        assert (corners >= 0).all()
        assert (corners + pieces.shape <= core).all()
        assert (np.array(pieces.shape) <= (16, 64, 32)).all()


def test_any_view_of_the_planes_gives_the_same_result():
    planes = np.random.default_rng(0).normal(0, 1, (1, 1, 40, 90)).astype(np.float32)
    for view in planes[..., ::-1, 3:], planes[..., ::2], planes.swapaxes(2, 3):
        found, expected = (
            search.mean_change(each, each, (0, 2, 2), (0, 5, 5), 1.0)
            for each in (view, view.copy())
        )
        np.testing.assert_array_equal(found, expected)
