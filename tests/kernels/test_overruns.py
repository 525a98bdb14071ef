"""The kernels check no bounds, and their loops overrun a piece on purpose."""

import math

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.kernels.nlm import scratch, search, similar_sets
from nlm_stream.kernels.nlm.cutting import cut
from nlm_stream.kernels.simd import vectors

FENCE = 1 << 16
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
]


@pytest.mark.parametrize(("method", "shape"), CASES)
def test_stale_scratch_reaches_no_result_and_nothing_is_written_outside(method, shape, monkeypatch):
    image = np.random.default_rng(0).normal(9, 1, shape).astype(np.float32)
    options = {"sigma": 1, "axes": "zyx"[-len(shape) :], "workers": 1}
    expected, fences = nlm.denoise(image, method, **options), []

    def fenced(*sides):
        memory = np.full(math.prod(sides) + 2 * FENCE, np.nan, np.float32)
        fences.extend([memory[:FENCE], memory[-FENCE:]])
        memory[:FENCE] = memory[-FENCE:] = -7
        return memory[FENCE:-FENCE].reshape(sides)

    for module in scratch, similar_sets, vectors:
        monkeypatch.setattr(module, "aligned_empty", fenced)
    np.testing.assert_array_equal(nlm.denoise(image, method, **options), expected)
    assert fences
    assert all((fence == -7).all() for fence in fences)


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
