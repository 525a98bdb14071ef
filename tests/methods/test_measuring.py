"""What a scientist measures on the results of `Auto` and `Bayes`: light, counts and background."""

import numpy as np
import pytest
from scipy import ndimage

import nlm_stream as nlm
from nlm_stream.geometry.blocks import StoredBlock
from nlm_stream.geometry.cells import Placed
from nlm_stream.methods import giving_back
from nlm_stream.methods.block import make_block
from nlm_stream.noise.model import Noise
from tests.methods.sparing_reference import given_back

both_methods = pytest.mark.parametrize("method", ["auto", "bayes"])


def spots(shape, width, step=20):
    """Gaussian spots of height 1, and apertures of three widths around them."""
    squares = sum((along % step - step / 2 - 0.3) ** 2 for along in np.indices(shape))
    return np.exp(-squares / (2 * width**2)), squares <= (3 * width) ** 2


def white(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def light_kept(scene, apertures, method="auto", **options):
    noisy = scene + white(scene.shape)
    return nlm.denoise(noisy, method, sigma=1, **options)[apertures].sum() / noisy[apertures].sum()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("shape", [(90, 101), (21, 30, 43)])
@pytest.mark.parametrize(
    "noise",
    [
        Noise(1.0),
        Noise(1.0, intercept=0.8, slope=0.2, floor=0.5),
        Noise(1.0, cell=(1, 2, 2), spectrum=(2.2, 0.8, 0.8, 0.2)),
    ],
    ids=["white", "growing", "correlated"],
)
def test_giving_back_agrees_with_the_reference(shape, noise):
    noisy = 5 * spots(shape, 1.3)[0] * np.cos(np.arange(shape[-1]) / 14) + white(shape)
    result = ndimage.gaussian_filter(noisy, 2.5)
    noisy[..., 3:9, 5:12] = np.nan
    whole, halo = (1, *shape)[-3:], giving_back.reach(len(shape))
    padded = np.pad(noisy.reshape(whole), [(n, n) for n in halo], "reflect")
    block = make_block(StoredBlock(padded[None], None, halo, (0, 0, 0), whole), (noise,))
    change = np.nan_to_num(result - noisy).astype(np.float32).reshape(1, *whole)
    found = giving_back.applied(block, Placed(change, block.core), len(shape), 0.9)
    expected = given_back(noisy[None], result[None], noise, 0.9)[0] - noisy
    assert np.nanmax(np.abs(expected - change)) > 1
    np.testing.assert_allclose(found.reshape(shape) + 0 * noisy, expected, atol=2e-3)


@both_methods
@pytest.mark.parametrize(
    ("width", "peak", "least"),
    [(1, 3, 0.7), (1.3, 3, 0.9), (1.3, -3, 0.9), (2, 2, 0.85), (1, 8, 0.9)],
)
def test_faint_spots_keep_their_light(method, width, peak, least):
    scene, apertures = spots((200, 200), width)
    assert least < light_kept(peak * scene, apertures, method) < 1.05


@both_methods
def test_faint_spots_in_a_volume_keep_their_light(method):
    scene, apertures = spots((32, 48, 48), 1.3, 16)
    assert 0.9 < light_kept(2 * scene, apertures, method) < 1.05


@pytest.mark.parametrize("angle", [0, 0.4, np.pi / 4])
def test_faint_filaments_keep_most_of_their_light(angle):
    y, x = np.indices((256, 256))
    across = (x * np.cos(angle) + y * np.sin(angle)) % 32 - 16
    assert 0.75 < light_kept(np.exp(-(across**2) / 3.4), np.abs(across) < 4) < 1.05


@pytest.mark.parametrize(("strength", "least"), [(0.8, 0.9), (1.2, 0.75)])
def test_an_estimate_that_is_a_fifth_off_keeps_spots_and_adds_little(strength, least, monkeypatch):
    scene, apertures = spots((200, 200), 1.3)
    assert least < light_kept(3 * scene, apertures, strength=strength) < 1.05
    left = rms(nlm.denoise(white((200, 200)), sigma=1, strength=strength))
    monkeypatch.setattr(giving_back, "applied", lambda block, change, *_: change[block.core])
    assert left < 1.2 * rms(nlm.denoise(white((200, 200)), sigma=1, strength=strength))


def test_noise_does_not_come_back_along_the_edges_of_the_image_or_a_mask():
    noise, valid = white((40, 1200)), np.ones((40, 1200), bool)
    valid[18:22] = False
    result = nlm.denoise(noise, sigma=1, mask=valid)
    assert rms(result[[0, 17, 22, 39]]) < 0.1


@both_methods
@pytest.mark.parametrize(
    ("rate", "shape"), [(1, (160, 160)), (0.2, (160, 160)), (0.02, (256, 256)), (0.1, (24, 40, 40))]
)
def test_sparse_counts_keep_their_mean(method, rate, shape):
    counts = np.random.default_rng(3).poisson(rate, shape).astype(np.float32)
    assert nlm.denoise(counts, method).mean() == pytest.approx(counts.mean(), rel=0.02)


def test_bayes_keeps_the_mean_of_counts_that_it_takes_for_gaussian():
    counts = np.random.default_rng(0).poisson(0.2, (128, 128)).astype(np.float32)
    result = nlm.denoise(counts, "bayes", sigma=counts.std())
    assert result.mean() == pytest.approx(counts.mean(), rel=0.03)


@pytest.mark.parametrize("width", [0.01, 1.2])
@pytest.mark.parametrize("kind", ["speckle", "photons"])
def test_bright_points_leave_no_dark_holes(kind, width):
    rng, points = np.random.default_rng(0), np.zeros((192, 192))
    points[20::48, 24::48] = 1
    points = ndimage.gaussian_filter(points, width)
    background = np.where(np.arange(192) < 96, 0.5, 2)
    truth = background + 1500 * points / points.max()
    noisy = rng.poisson(truth) if kind == "photons" else rng.exponential(truth)
    result = nlm.denoise(noisy, dtype="float32")
    bright = truth > 1.5 * background
    beside = ndimage.binary_dilation(bright, iterations=3) & ~bright
    assert np.mean((result < truth / 4)[beside]) < 0.02
    assert result[bright].sum() == pytest.approx(noisy[bright].sum(), rel=0.02)


@pytest.mark.parametrize(
    ("slope", "sigma", "dtype", "warned"),
    [
        (0.03, 3, None, True),
        (0.03, 3, "float32", False),
        (0.03, 12, None, False),
        (0, 3, None, False),
        (0.8, 3, None, False),
    ],
)
def test_bands_from_rounding_are_warned_of(slope, sigma, dtype, warned, caplog):
    shading = 60 + slope * np.indices((200, 200)).sum(axis=0) / 2
    nlm.denoise(
        (shading + sigma * white((200, 200))).round().astype("u1"), sigma=sigma, dtype=dtype
    )
    assert ("bands" in caplog.text and "float32" in caplog.text) == warned
