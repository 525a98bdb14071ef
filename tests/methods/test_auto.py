"""Auto against its slow reference, and what it promises on real kinds of noise."""

import tracemalloc
from dataclasses import replace

import dask.array as da
import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import nlm_stream as nlm
from nlm_stream.geometry.blocks import StoredBlock
from nlm_stream.geometry.cells import CellGrid
from nlm_stream.methods.auto.method import AutoFilter
from nlm_stream.methods.auto.prior import Prior
from nlm_stream.methods.block import make_block
from nlm_stream.methods.model.model import channels_of
from nlm_stream.noise.model import Noise
from tests.methods import auto_reference, sparing_reference


def scene(shape):
    """Shading and sharp steps, from about 20 to 200."""
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 5, mode="wrap")
    return 50 + 30 * np.tanh(field / field.std() / 2) + 120 * (field > field.std() / 2)


def noise(shape, sigma, blur=0):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), blur, mode="wrap")
    return values * sigma / values.std()


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=float)))


def expected(image, model):
    """The reference's result for (samples, *space), given the model's noise and radii."""
    channel = channels_of(model)[0]
    found, ndim = channel.noise[0], image.ndim - 1
    strength = channel.filter.strength

    def denoise(values):
        return auto_reference.auto(
            values,
            found.stabilise(values),
            found.variance,
            lambda sides: found.power((1, *sides)[-3:]).reshape(sides),
            found.spectrum[0],
            channel.filter.search[-ndim:],
            strength,
        )

    return found.sigma * sparing_reference.spared(image / found.sigma, denoise, found, strength)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("shape", [(1, 61, 70), (3, 45, 42), (1, 13, 20, 23)])
def test_agrees_with_the_reference_on_white_noise(shape, holes):
    image = scene(shape) + noise(shape, 10)
    if holes:
        image[..., :19, :18] = image[..., 19, 21] = np.nan
    model = nlm.fit(image, nlm.Auto(strength=1.1), sigma=10, axes="s" + "zyx"[4 - len(shape) :])
    np.testing.assert_allclose(nlm.denoise(image, model), expected(image, model), atol=0.05)


@pytest.mark.parametrize("shape", [(120, 131), (24, 30, 33)])
def test_agrees_with_the_reference_on_correlated_noise_that_grows(shape):
    truth = scene(shape)
    image = truth + np.sqrt(truth) * noise(shape, 1, blur=0.7)
    model = nlm.fit(image, repeat=truth + np.sqrt(truth) * noise(shape, 1, blur=0.7)[..., ::-1])
    (channel,) = channels_of(model)
    found = replace(channel.noise[0], coarse=(), unevenness=(1, 1))
    plain = replace(channel.filter, prior=Prior(), depth=8, patch=(len(shape) - 2, 1, 1))
    model = replace(model, _channels=(replace(channel, noise=(found,), filter=plain),))
    assert not found.white
    assert not found.constant
    np.testing.assert_allclose(
        nlm.denoise(image, model), expected(image[None], model)[0], atol=0.05
    )


@given(st.integers(1, 90), st.sampled_from([(8, 4, 0), (8, 2, 0), (8, 4, 2), (16, 6, 2)]))
def test_grids_cover_the_image_and_are_their_own_mirror_image(length, layout):
    grid = CellGrid.over((length,), *([each] for each in layout))
    (starts,), (side,) = grid.starts, grid.sides
    assert (starts[0], starts[-1] + side) == (0, length)
    assert all(0 < gap <= layout[1] + 1 for gap in np.diff(starts))
    np.testing.assert_array_equal(starts, length - side - starts[::-1])


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((211, 60), (n, 60)) for n in (49, 50, 51, 52)]
    + [((12, 12, 83), (12, 12, n)) for n in (19, 22)],
)
def test_tiles_at_every_phase_of_the_grids_give_the_same_bits(shape, chunks):
    image = np.random.default_rng(0).poisson(scene(shape)).astype(np.float32)
    image[(5,) * len(shape)] = np.nan
    model = nlm.fit(image, noise="poisson")
    tiled = nlm.denoise(da.from_array(image, chunks), model)
    np.testing.assert_array_equal(tiled, nlm.denoise(image, model, workers=1))


@pytest.mark.parametrize("shape", [(64, 64), (61, 63), (17, 18, 19)])
def test_mirror_images_agree_at_every_pixel(shape):
    image = np.arange(shape[-1]) + noise(shape, 5)
    mirrored = np.flip(nlm.denoise(np.flip(image), sigma=5))
    np.testing.assert_allclose(mirrored, nlm.denoise(image, sigma=5), atol=0.05)


@pytest.mark.parametrize(("blur", "most"), [(0, 0.25), (1, 0.55), (2, 0.75)])
def test_removes_correlated_noise(blur, most):
    truth = np.kron(scene((32, 32)) > 100, np.ones((8, 8))) * 100
    assert rms(nlm.denoise(truth + noise(truth.shape, 20, blur)) - truth) < most * 20


@pytest.mark.parametrize("kind", ["auto", "poisson"])
def test_flat_regions_keep_their_counts(kind):
    truth = np.repeat([1.0, 10, 100, 1000], 128) * np.ones((256, 1))
    counts = np.random.default_rng(0).poisson(truth).astype(np.float32)
    result = nlm.denoise(counts, noise=kind)
    for start in range(16, 512, 128):
        region = np.s_[:, start : start + 96]
        assert result[region].mean() == pytest.approx(counts[region].mean(), rel=0.005)
        assert result[region].std() < 0.1 * counts[region].std()


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("method", ["auto", "classic"])
def test_rician_bias_is_removed(method, sigma):
    truth = np.repeat([0.0, 20, 100], 64) * np.ones((192, 1))
    real, imaginary = np.random.default_rng(0).normal(0, 10, (2, *truth.shape))
    result = nlm.denoise(np.hypot(truth + real, imaginary), method, sigma=sigma, noise="rician")
    assert result[:, 76:116].mean() == pytest.approx(20, rel=0.03)
    assert result[:, :52].mean() < 4


@pytest.mark.parametrize("shape", [(96, 96), (32, 32, 32)])
def test_a_lone_bright_pixel_keeps_its_brightness(shape):
    image, spot = noise(shape, 1), (15,) * len(shape)
    image[spot] = 30
    assert nlm.denoise(image)[spot] > 29


def test_grey_stored_as_colour_is_denoised_like_grey():
    truth = scene((96, 96))
    grey = truth + noise(truth.shape, 15)
    result = nlm.denoise(np.stack([grey] * 3, axis=-1))
    assert rms(result[..., 0] - truth) < 1.05 * rms(nlm.denoise(grey) - truth)


def test_more_strength_removes_more():
    image = scene((64, 64)) + noise((64, 64), 10)
    removed = [rms(nlm.denoise(image, nlm.Auto(strength=s)) - image) for s in (0.001, 0.5, 1, 2)]
    assert removed == sorted(removed)
    assert removed[0] < 0.01


@pytest.mark.parametrize(
    ("shape", "blur", "radius"),
    [
        ((128, 128), 0, (5, 5)),
        ((128, 128), 2, (7, 7)),
        ((20, 20, 20), 0, (3, 3, 3)),
        ((2, 40, 40), 0, (1, 4, 4)),
    ],
)
def test_the_search_follows_the_data(shape, blur, radius):
    assert nlm.fit(noise(shape, 1, blur)).statistics["search_radius"] == radius


def test_the_memory_forecast_holds():
    auto = AutoFilter(patch=(0, 1, 1), search=(0, 5, 5), strength=1.0, ndim=2)
    values = np.random.default_rng(0).random((1, 1, 900, 900), np.float32)
    block = StoredBlock(values, None, auto.halo, (0, 99, 99), (1, 4000, 4000))
    tile = make_block(block, (Noise(1.0, intercept=0.5, slope=1.0, floor=0.5),))
    auto.change(tile)
    tracemalloc.start()
    auto.change(tile)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.6 < peak / (auto.working_arrays * values.nbytes) <= 1


def test_beats_the_best_blur_on_real_fluorescence(data):
    gains = []
    for path in sorted((data / "real/fluorescence/fmd").glob("*_noisy.png")):
        image = imagecodecs.imread(path).astype(np.float32)
        truth = imagecodecs.imread(str(path).replace("_noisy", "_gt")).astype(float)
        truth = np.polyval(np.polyfit(truth.ravel(), image.ravel(), 1), truth)
        blur = min(rms(ndimage.gaussian_filter(image, w) - truth) for w in np.arange(0.6, 2.5, 0.1))
        gains.append(20 * np.log10(blur / rms(nlm.denoise(image) - truth)))
    assert np.mean(gains) > 0.6
    assert min(gains) > -0.5
