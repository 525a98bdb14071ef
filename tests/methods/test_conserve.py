"""The option `conserve`, against its definition in scipy."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import nlm_stream as nlm
from nlm_stream.cli.main import main
from nlm_stream.methods.registry import FILTERS


def noisy(shape, seed=0):
    rng = np.random.default_rng(seed)
    points = ndimage.gaussian_filter(1.0 * (rng.random(shape) < 0.004), 1.3)
    return rng.normal(100 + 60 * points / points.max(), 10).astype(np.float32)


def defined(image, result, widths, valid=True):
    valid = np.broadcast_to(valid, image.shape)
    removed = ndimage.gaussian_filter(np.where(valid, image - result, 0.0), widths)
    weights = np.maximum(ndimage.gaussian_filter(1.0 * valid, widths), 1e-12)
    return np.where(valid, result + removed / weights, image)


@pytest.mark.parametrize("method", FILTERS)
def test_every_method_gets_back_the_blur_of_what_it_removed(method):
    image = noisy((50, 61))
    result = nlm.denoise(image, method, sigma=10, conserve=1.3)
    expected = defined(image, nlm.denoise(image, method, sigma=10), 1.3)
    np.testing.assert_allclose(result, expected, atol=1e-3)
    assert result.mean(dtype=float) == pytest.approx(image.mean(dtype=float), abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "axes", "given", "widths", "options"),
    [
        ((12, 30, 34), "zyx", (2, 1, 1.3), (2, 1, 1.3), {}),
        ((34, 30, 3), "xyz", (0, 1, 2), (0, 1, 2), {}),
        ((3, 30, 34), "zyx", 1, (0, 1, 1), {"slicewise": True}),
        ((30, 34, 3), "yxs", 1, (1, 1, 0), {}),
        ((2, 30, 34), "cyx", (1, 2), (0, 1, 2), {}),
        ((4, 30, 34), "tyx", 1, (0, 1, 1), {"time_radius": 1}),
    ],
)
def test_it_blurs_along_space_alone_and_over_valid_pixels(shape, axes, given, widths, options):
    image, valid = noisy(shape), np.ones(shape, bool)
    valid[tuple(slice(2, 9) if axis in "yx" else slice(None) for axis in axes)] = False
    options = {"axes": axes, "sigma": 10, "mask": valid, **options}
    expected = defined(image, nlm.denoise(image, **options), widths, valid)
    np.testing.assert_allclose(nlm.denoise(image, conserve=given, **options), expected, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "classic"])
@pytest.mark.parametrize(
    ("shape", "chunks"), [((150, 170), (70, 83)), ((3, 60, 70), (3, 31, 36))], ids=["2D", "thin"]
)
def test_any_chunking_gives_the_same_bits(method, shape, chunks):
    image = noisy(shape)
    image[..., 3:6, 3:6] = np.nan
    model = nlm.fit(image, method, axes="zyx"[-len(shape) :], sigma=10, conserve=2)
    lazy = nlm.denoise(da.from_array(image, chunks), model)
    np.testing.assert_array_equal(lazy, nlm.denoise(image, model))


def test_a_model_holds_it_and_the_option_replaces_that(tmp_path):
    image = noisy((40, 50))
    nlm.fit(image, conserve=2).save(tmp_path / "model.json")
    model = nlm.Model.load(tmp_path / "model.json")
    assert model.statistics["conserve"] == (2, 2)
    np.testing.assert_array_equal(nlm.denoise(image, model), nlm.denoise(image, conserve=2))
    np.testing.assert_array_equal(
        nlm.denoise(image, model, conserve=1), nlm.denoise(image, conserve=1)
    )


def test_the_command_and_a_preview_give_the_same_pixels(tmp_path):
    image = noisy((70, 80))
    expected = nlm.denoise(image, conserve=(1, 2))
    tifffile.imwrite(tmp_path / "in.tif", image)
    paths = [str(tmp_path / name) for name in ("in.tif", "out.tif")]
    assert not main(["denoise", *paths, "--conserve", "1,2", "--tile", "32"])
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)
    (shown,) = nlm.preview(image, conserve=(1, 2), region=np.s_[5:40, 30:]).results.values()
    np.testing.assert_array_equal(shown, expected[5:40, 30:])


def test_replaced_hot_pixels_do_not_come_back_as_spots():
    image = np.random.default_rng(0).normal(100, 1, (48, 48)).astype(np.float32)
    image[20, 20] = 5000
    assert nlm.denoise(image, sigma=1, hot_pixels=True, conserve=1).max() < 102


@pytest.mark.parametrize("given", [0, -1, 1000, True, "wide", np.nan, (), (1, 1, 1)])
def test_a_bad_width_is_refused(given):
    with pytest.raises(nlm.InputError, match="conserve"):
        nlm.denoise(noisy((20, 20)), conserve=given)
