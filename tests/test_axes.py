import logging

import numpy as np
import pytest
import xarray

import nlm_stream as nlm
from nlm_stream.geometry.axes import complete_axes
from tests.engine.support import CLASSIC, noisy


@pytest.mark.parametrize(
    ("known", "shape", "expected"),
    [
        ("??", (40, 3), "yx"),
        ("???", (40, 50, 3), "yxs"),
        ("???", (3, 40, 50), "zyx"),
        ("???", (40, 50, 5), "zyx"),
        ("??????", (2, 3, 9, 40, 50, 4), "ttzyxs"),
        ("?yx", (3, 40, 50), "zyx"),
        ("?cyx", (9, 2, 40, 50), "zcyx"),
        ("?zyx", (9, 2, 40, 50), "tzyx"),
        ("t??", (9, 40, 50), "tyx"),
    ],
)
def test_a_guess_is_logged(known, shape, expected, caplog):
    with caplog.at_level(logging.INFO, "nlm_stream"):
        assert complete_axes(known, shape) == expected
    assert expected in caplog.text


def test_the_option_beats_metadata_which_beats_the_model_which_beats_a_guess():
    stack = noisy((5, 30, 30))
    frames = nlm.fit(stack, CLASSIC, sigma=10, axes="tyx")
    by_frame = np.stack([nlm.denoise(frame, CLASSIC, sigma=10) for frame in stack])
    assert np.array_equal(nlm.denoise(stack, frames), by_frame)
    named = xarray.DataArray(stack, dims=("z", "y", "x"))
    with pytest.raises(nlm.InputError, match="2 spatial axes"):
        nlm.denoise(named, frames)
    assert np.array_equal(nlm.denoise(named, frames, axes="tyx"), by_frame)


def test_a_model_remembers_slicewise():
    stack = noisy((5, 30, 30))
    model = nlm.fit(stack, CLASSIC, sigma=10, slicewise=True)
    expected = nlm.denoise(stack, CLASSIC, sigma=10, axes="tyx")
    assert np.array_equal(nlm.denoise(stack, model, axes="zyx"), expected)


@pytest.mark.parametrize("order", ["xyzsc", "sxczy", "czyxs"])
def test_the_order_of_axes_does_not_matter(order):
    image = noisy((2, 9, 20, 24, 3))
    method = nlm.Classic(patch_radius=1, search_radius=(1, 2, 3))
    sigma = [5, 6, 7, 8, 9, 10]
    expected = nlm.denoise(image, method, sigma=sigma, axes="czyxs")
    moved = ["czyxs".index(letter) for letter in order]
    result = nlm.denoise(image.transpose(moved), method, sigma=sigma, axes=order)
    assert np.array_equal(result, expected.transpose(moved))


@pytest.mark.parametrize("shape", [(1, 30, 40), (30, 1, 40), (30, 40, 1)])
def test_a_spatial_axis_of_length_one_is_ignored(shape):
    plane = noisy((30, 40))
    expected = nlm.denoise(plane, CLASSIC, sigma=10).reshape(shape)
    assert np.array_equal(nlm.denoise(plane.reshape(shape), CLASSIC, sigma=10), expected)


@pytest.mark.parametrize(
    ("shape", "axes", "cause"),
    [
        ((50,), None, "two spatial axes"),
        ((), None, "two spatial axes"),
        ((1, 50), None, "two spatial axes"),
        ((9, 50), "tx", "two spatial axes"),
        ((9, 50), "zyx", "3 letters"),
        ((9, 50), "yy", "twice"),
        ((9, 50), "yq", "letters t c z y x s"),
        ((1,) * 20 + (9, 9), None, "limit is 16"),
        ((200_000, 2, 2), "cyx", "limit is 100,000"),
    ],
)
def test_refusals(shape, axes, cause):
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise(np.zeros(shape), axes=axes)
