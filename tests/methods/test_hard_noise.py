"""The default on noise that is uneven, mosaiced or spiked, and on scenes that pass for noise."""

import logging

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import nlm_stream as nlm


def field(shape, width, seed=1):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return values / values.std()


def scene(shape=(192, 256), seed=1):
    return 100 + 40 * np.tanh(2 * field(shape, 6, seed)) + 8 * field(shape, 2, seed + 1)


def gain(truth, noisy, method="auto", **options):
    result = nlm.denoise(noisy, method, dtype="float32", **options)
    return 10 * np.log10(np.mean((noisy - truth) ** 2) / np.mean((result - truth) ** 2))


def white(shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("method", ["auto", "classic", "bayes"])
def test_noise_that_varies_with_place_is_removed_at_both_ends(method):
    truth = scene()
    noisy = truth + white(truth.shape) * np.geomspace(3, 30, 256)
    model = nlm.fit(noisy, method)
    assert "varies with place" in model.statistics["noise"]
    errors = nlm.denoise(noisy, model) - truth
    assert errors[:, :32].std() < 0.75 * (noisy - truth)[:, :32].std()
    assert errors[:, -32:].std() < 0.4 * (noisy - truth)[:, -32:].std()


@pytest.mark.parametrize("axes", ["tyx", "zyx"])
def test_noise_that_varies_from_frame_to_frame_or_with_depth(axes):
    truth = scene((12, 96, 96))
    noisy = truth + white(truth.shape) * np.geomspace(4, 32, 12)[:, None, None]
    errors = nlm.denoise(noisy, axes=axes) - truth
    assert (errors.std(axis=(1, 2)) < 0.7 * (noisy - truth).std(axis=(1, 2))).all()


def raw_frame(shape):
    gains = np.tile([[0.5, 1], [1, 0.3]], (shape[0], shape[1]))[: shape[0], : shape[1]]
    return 10 * scene(shape) * gains


def test_a_raw_mosaic_is_denoised_colour_by_colour():
    truth = raw_frame((191, 255))
    counts = np.random.default_rng(0).poisson(truth)
    assert "mosaic" in nlm.fit(counts).statistics
    by_hand = np.empty(truth.shape)
    for y, x in np.ndindex(2, 2):
        by_hand[y::2, x::2] = nlm.denoise(counts[y::2, x::2], dtype=float)
    assert (nlm.denoise(counts, dtype=float) - truth).std() < (by_hand - truth).std()
    assert "mosaic" not in nlm.fit(np.random.default_rng(0).poisson(scene())).statistics


@pytest.mark.parametrize("kind", ["uneven", "mosaic", "uneven volume"])
def test_any_tiling_gives_the_same_bits(kind):
    shape = (14, 40, 150) if kind == "uneven volume" else (67, 501)
    truth = raw_frame(shape) if kind == "mosaic" else scene(shape)
    image = (truth + white(shape) * np.geomspace(3, 30, shape[-1])).astype(np.float32)
    image[..., 30, 100] = np.nan
    model = nlm.fit(image, hot_pixels=True)
    assert ("mosaic" in model.statistics) == (kind == "mosaic")
    whole = nlm.denoise(image, model, workers=1)
    assert (np.isnan(whole) == np.isnan(image)).all()
    chunks = (*shape[:-1], shape[-1] // 3)
    np.testing.assert_array_equal(nlm.denoise(da.from_array(image, chunks), model), whole)


@pytest.mark.parametrize("method", ["auto", "edge"])
def test_hot_and_dead_pixels_are_replaced_and_counted(method):
    truth = scene() + 100
    noisy = truth + 5 * white(truth.shape)
    spikes = np.zeros(truth.shape, bool)
    spikes[5::17, 7::19] = True
    noisy[spikes] += np.resize([2000, 150, -150], spikes.sum())
    model = nlm.fit(noisy, method, hot_pixels=True)
    assert model.statistics["hot_pixels"] == pytest.approx(spikes.mean(), rel=0.1)
    assert np.abs(nlm.denoise(noisy, model) - truth)[spikes].max() < 25
    assert np.abs(nlm.denoise(noisy, method) - truth)[spikes].min() > 100


def test_bright_spots_and_thin_lines_are_no_hot_pixels():
    truth = np.zeros((128, 128))
    truth[16::24, 16::24] = 6000
    truth = 100 + ndimage.gaussian_filter(truth, 1)
    truth[100] += 500
    noisy = truth + 5 * white(truth.shape)
    assert nlm.fit(noisy, hot_pixels=True).statistics["hot_pixels"] < 2e-4
    assert np.abs(nlm.denoise(noisy, hot_pixels=True) - truth).max() < 25


def test_planes_that_are_unlike_are_not_forced_together():
    truth = np.stack([scene((64, 64), seed=2 * n) for n in range(12)])
    noisy = truth + 10 * white(truth.shape)
    assert gain(truth, noisy) > gain(truth, noisy, slicewise=True) - 0.3


def dense_spots():
    rng = np.random.default_rng(3)
    return 20 + ndimage.gaussian_filter((rng.random((256, 256)) < 0.06) * 7000.0, 1.3)


@pytest.mark.parametrize(
    "truth",
    [
        dense_spots(),
        pytest.param(
            1e4 * np.exp(0.3 * field((256, 256), 0.8) * np.exp(0.7 * field((256, 256), 8, 2))),
            marks=pytest.mark.xfail(reason="Random grain of a pixel's size passes for noise."),
        ),
        1e3 * np.exp(0.4 * field((256, 256), 1.5)),
        400 + 300 * np.cos(np.square(np.mgrid[:256, :256]).sum(0) / 250),
    ],
    ids=["dense spots", "fur", "texture", "zone plate"],
)
def test_an_image_with_no_plain_place_is_not_harmed(truth):
    assert gain(truth, np.random.default_rng(0).poisson(truth)) > -0.1


def test_noise_far_above_the_signal_is_removed_within_the_stated_limit_of_the_best_blur():
    """That blur is wider than the halo. The manual says that it leads by up to 3 dB."""
    truth = 20 * field((256, 256), 12)
    noisy = truth + 200 * white(truth.shape)
    blur = min(np.mean((ndimage.gaussian_filter(noisy, w) - truth) ** 2) for w in (4, 6, 8, 10))
    assert np.mean((nlm.denoise(noisy) - truth) ** 2) < 2 * blur


@pytest.mark.parametrize("method", ["auto", "bayes"])
@pytest.mark.parametrize("shape", [(96, 96), (24, 40, 40)])
def test_results_stay_within_the_inputs_range(method, shape):
    noisy = np.clip((field(shape, 4) > 0) + 0.1 * white(shape), 0, 1).astype(np.float32)
    result = nlm.denoise(noisy, method)
    assert (result.min(), result.max()) >= (0, 0) and result.max() <= 1


def test_padding_is_pointed_out_and_stays_away_from_its_edge(caplog):
    radius = np.hypot(*np.mgrid[-128:128, -128:128])
    image = np.where(radius < 70, 40 + 15 * white(radius.shape), -2000).astype(np.int16)
    with caplog.at_level(logging.WARNING):
        result = nlm.denoise(image)
    assert "nodata=-2000" in caplog.text
    assert (result[radius > 118] == -2000).all()


@pytest.mark.parametrize("sigma", [None, 5])
def test_rician_noise_is_refused_for_a_signed_image(sigma, tmp_path):
    signed = scene() - 100 + 5 * white((192, 256))
    with pytest.raises(nlm.InputError, match="negative"):
        nlm.denoise_file(signed, tmp_path / "a.zarr", noise="rician", sigma=sigma)
    assert not list(tmp_path.iterdir())
