"""What must hold for every method: hard numbers, any split of the work, and invalid pixels."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.methods.registry import FILTERS

pytestmark = pytest.mark.parametrize("method", FILTERS)


def truth(shape):
    grids = np.indices(shape)
    return 100 + 40.0 * (grids.sum(0) % 40 < 20) + grids[-1] / 4


def noisy(shape, sigma=10, seed=0):
    return (truth(shape) + np.random.default_rng(seed).normal(0, sigma, shape)).astype(np.float32)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=float)))


@pytest.mark.parametrize("shape", [(70, 90), (20, 30, 40), (50, 60, 3)])
def test_halves_the_noise(method, shape):
    assert rms(nlm.denoise(noisy(shape), method) - truth(shape)) < 5


@settings(max_examples=4)
@given(data=st.data())
def test_any_chunking_gives_the_same_bits(method, data):
    shape = data.draw(st.sampled_from([(131, 150), (21, 40, 45)]))
    chunks = tuple(data.draw(st.integers(n // 3, n - 1)) for n in shape)
    image = noisy(shape, sigma=np.linspace(3, 15, shape[-1]))
    if data.draw(st.booleans()):
        image[(slice(2, 5),) * len(shape)] = np.nan
    lazy = da.from_array(image, chunks)
    assert nlm.fit(lazy, method) == nlm.fit(image, method)
    np.testing.assert_array_equal(nlm.denoise(lazy, method), nlm.denoise(image, method))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", ">u2", "i4", "i8", "f8"])
def test_every_type_gives_the_same_result(method, dtype):
    image = np.rint(noisy((48, 56)))
    result = nlm.denoise(image.astype(dtype), method, sigma=10)
    assert result.dtype == np.dtype(dtype).newbyteorder("=")
    assert np.abs(result - nlm.denoise(image, method, sigma=10)).max() < 0.51


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_any_scale_gives_the_same_result(method, scale):
    image = noisy((48, 56))
    gaps = np.abs(nlm.denoise(image * scale, method) / scale - nlm.denoise(image, method))
    assert np.quantile(gaps, 0.99) < 0.1


def test_an_offset_beyond_float32_is_found_or_refused(method):
    image = 1e9 + np.random.default_rng(0).normal(0, 1, (64, 64))
    assert rms(nlm.denoise(image, method) - 1e9) < 0.5
    with pytest.raises(nlm.InputError, match="float32"):
        nlm.denoise(image, method, sigma=1)


def test_results_are_clipped_and_never_wrap(method):
    image = np.clip((noisy((48, 56)) - 105) * 2000, 0, 65535).astype(np.uint16)
    exact = nlm.denoise(image, method, sigma=8000, dtype="f4")
    assert np.abs(nlm.denoise(image, method, sigma=8000) - np.clip(exact, 0, 65535)).max() <= 0.51


def test_images_without_noise_come_back_unchanged(method):
    constant = np.full((40, 50), 123.456, np.float32)
    drawing = np.kron(np.indices((5, 6)).sum(0) % 3 * 90, np.ones((13, 11))).astype(np.uint8)
    np.testing.assert_array_equal(nlm.denoise(constant, method), constant)
    np.testing.assert_allclose(nlm.denoise(constant, method, sigma=3), constant, rtol=1e-6)
    np.testing.assert_array_equal(nlm.denoise(drawing, method), drawing)
    np.testing.assert_array_equal(nlm.denoise(noisy((9, 9)), method, sigma=0), noisy((9, 9)))


def test_a_bright_bead_keeps_its_brightness(method):
    image = np.random.default_rng(0).normal(100, 1, (48, 48)).astype(np.float32)
    image[20:23, 20:23] += 1000
    assert np.abs(nlm.denoise(image, method, sigma=1)[20:23, 20:23] - 1100).max() < 10


def test_a_mirrored_image_gives_the_mirrored_result(method):
    if method == "bayes":
        pytest.skip("its grid of reference patches starts at the first pixel")
    image = np.random.default_rng(0).normal(np.arange(61.0) * 2 + 50, 5, (50, 61)).astype("f4")
    result = nlm.denoise(image, method, sigma=5)
    for axis in 0, 1:
        mirrored = np.flip(nlm.denoise(np.flip(image, axis), method, sigma=5), axis)
        assert np.quantile(np.abs(mirrored - result), 0.999) < 0.05


@pytest.mark.parametrize("shape", [(2, 5), (1, 20, 20), (3, 20, 20), (30, 2, 25)])
def test_tiny_and_thin_images_run(method, shape):
    result = nlm.denoise(noisy(shape), method, sigma=10)
    assert result.shape == shape
    assert rms(result - truth(shape)) < 12


@pytest.mark.parametrize("shape", [(64, 72), (16, 30, 32)])
def test_invalid_pixels_stay_and_reach_nothing(method, shape):
    image, valid = noisy(shape), np.ones(shape, bool)
    valid[..., :12, :14] = valid[..., 20, 25] = False
    expected = nlm.denoise(image, method, mask=valid)
    np.testing.assert_array_equal(expected[~valid], image[~valid])
    assert rms((expected - truth(shape))[valid]) < 5
    for filler in np.nan, np.inf, -32767.0, -3.4e38:
        holed = np.where(valid, image, np.float32(filler))
        result = nlm.denoise(holed, method, nodata=filler if np.isfinite(filler) else None)
        np.testing.assert_array_equal(result, np.where(valid, expected, holed))


def test_a_saved_model_denoises_another_image_alike(method, tmp_path):
    model = nlm.fit(noisy((64, 64)), method)
    model.save(tmp_path / "model.json")
    loaded, other = nlm.Model.load(tmp_path / "model.json"), noisy((40, 90), seed=1)
    assert loaded == model
    np.testing.assert_array_equal(nlm.denoise(other, loaded), nlm.denoise(other, model))


@pytest.mark.parametrize("search", [0, (0, 2)])
def test_the_smallest_radii_run(method, search):
    image = noisy((20, 24))
    result = nlm.denoise(
        image, FILTERS[method].options(patch_radius=0, search_radius=search), sigma=10
    )
    assert rms(result - truth(image.shape)) < 11
