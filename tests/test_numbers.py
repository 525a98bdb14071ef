"""Types, layouts and ranges of values."""

import dask.array as da
import numpy as np
import pytest

import nlm_stream as nlm
from tests.engine.support import CLASSIC, noisy


def denoise(image, **options):
    return nlm.denoise(image, CLASSIC, **options)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "int64", "float16", "float32"])
def test_every_type_gives_the_same_result_up_to_rounding(dtype):
    image = noisy((40, 50), "uint8")
    result = denoise(image.astype(dtype))
    assert result.dtype == dtype
    assert np.abs(result - denoise(image.astype("float64"))).max() < 0.501


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_does_not_matter(scale):
    image = noisy((64, 64))
    assert np.allclose(denoise(image * np.float32(scale)) / scale, denoise(image), atol=0.01)


def test_an_offset_that_float32_cannot_resolve():
    image = noisy((64, 64), "float64")
    assert np.allclose(denoise(image + 1e10) - 1e10, denoise(image), atol=0.1)
    with pytest.raises(nlm.InputError, match="float32"):
        denoise(image + 1e10, sigma=10)


def test_nothing_wraps_around():
    image = noisy((40, 50), "uint16")
    image[:10], image[-10:] = 0, 65535
    result = denoise(image, sigma=10)
    assert result[:9].max() == 0 and result[-9:].min() == 65535
    wide = np.linspace(-20, 300, 50) + np.zeros((40, 1))
    expected = np.clip(np.rint(denoise(wide, sigma=5)), 0, 255)
    assert np.array_equal(denoise(wide, sigma=5, dtype="uint8"), expected)


def test_what_has_no_noise_comes_back_as_a_copy():
    constant, image = np.full((40, 50), 7, "uint8"), noisy((40, 50))
    for original, result in (constant, nlm.denoise(constant)), (image, nlm.denoise(image, sigma=0)):
        assert np.array_equal(result, original) and not np.shares_memory(result, original)


def test_the_layout_in_memory_does_not_matter(tmp_path):
    image = noisy((12, 30, 40), "uint16")
    expected = denoise(image)
    np.save(tmp_path / "a.npy", image)
    strided = np.repeat(image[::-1], 2, axis=2)[::-1, :, ::2]
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    for form in image.astype(">u2"), np.asfortranarray(image), strided, mapped:
        form.flags.writeable = False
        result = denoise(form)
        assert type(result) is np.ndarray and result.dtype.isnative
        assert np.array_equal(result, expected)
    assert np.array_equal(denoise(da.from_array(image.astype(">u2"), 16)).compute(), expected)


@pytest.mark.parametrize("channels", [1, 2, 3, 5])
def test_each_channel_is_denoised_alone_with_its_own_noise(channels):
    image = np.stack([noisy((48, 48), seed=n) * (n + 1) for n in range(channels)])
    expected = np.stack([denoise(channel) for channel in image])
    assert np.array_equal(denoise(image, axes="cyx"), expected)
    assert np.array_equal(
        denoise(image.transpose(1, 2, 0), axes="yxc"), expected.transpose(1, 2, 0)
    )


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros((9, 9), bool), "boolean"),
        (np.zeros((9, 9), complex), "complex"),
        (np.zeros((9, 9), "U1"), "text"),
        (np.zeros((9, 9), object), "not made of numbers"),
        (np.zeros((0, 9)), "empty"),
        ({}, "Cannot use a dict"),
        ([[1, 2], [3]], "Cannot use a list"),
    ],
)
def test_what_is_no_image_is_refused(image, cause):
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise(image)
