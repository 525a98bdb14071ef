"""The transforms that follow from a noise model."""

import numpy as np
import pytest
from scipy import fft, ndimage

from nlm_stream import InputError
from nlm_stream.noise.model import Noise, rician_noise


@pytest.mark.parametrize("slope", [0.1, -0.01])
def test_stabilised_noise_is_one_at_every_brightness(slope):
    noise = Noise(1.0, intercept=1.5, slope=slope, floor=0.5)
    brightness = np.linspace(-50, 200, 2001)
    steepness = np.gradient(noise.stabilise(brightness), brightness)
    np.testing.assert_allclose(steepness**2 * noise.variance(brightness), 1, rtol=0.01)
    assert np.isnan(noise.stabilise(np.array([np.nan], np.float32))).all()


def test_rician_squares_have_the_stated_variance_and_bias():
    noise = rician_noise(3.0)
    real, imaginary = np.random.default_rng(0).normal(0, 3, (2, 100_000))
    stored, values = np.hypot(6 + real, imaginary), np.empty(100_000, np.float32)
    noise.normalise(stored, values)
    assert values.var() == pytest.approx(noise.variance(values.mean()), rel=0.02)
    np.testing.assert_allclose(noise.restore(stored, values, values.mean() - values), 6, rtol=0.01)


@pytest.mark.parametrize("shape", [(1, 3, 5), (1, 8, 8), (1, 1, 4)])
def test_covariance_matches_that_of_patches(shape):
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(20_000, 12, 12)), (0, 0.7, 0.4)
    )
    field = field[:, 2:10, 2:10] / field[:, 2:10, 2:10].std()
    spectrum = (fft.dctn(field, axes=(1, 2), norm="ortho") ** 2).mean(0)
    noise = Noise(1.0, cell=(1, 8, 8), spectrum=tuple(spectrum.ravel()))
    patches = field[:, : shape[1], : shape[2]].reshape(len(field), -1)
    # The model is diagonal in the DCT, which is near the truth and not equal to it.
    ratios = np.linalg.eigvals(np.linalg.solve(noise.covariance(shape), np.cov(patches.T))).real
    assert 0.5 < ratios.min() <= ratios.max() < 1.6
    np.testing.assert_allclose(Noise(1.0).covariance(shape), np.eye(patches.shape[1]), atol=1e-12)


def test_noise_that_float32_would_lose_is_refused_but_nodata_is_not():
    out = np.empty((8, 8), np.float32)
    with pytest.raises(InputError, match="float32"):
        Noise(1.0).normalise(np.random.default_rng(0).normal(1e9, 1, out.shape), out)
    Noise(1.0).normalise(np.full(out.shape, -(2**31), np.int32), out)
    assert (out == -(2**31)).all()


@pytest.mark.parametrize(
    "fields",
    [
        {"sigma": -1.0},
        {"offset": float("nan")},
        {"intercept": 2.0},
        {"slope": 1.0, "floor": 0.0},
        {"rician": True},
        {"cell": (1, 2, 2)},
        {"cell": (1, 1, 2), "spectrum": (2.0, 0.0)},
        {"spectrum": (5.0,)},
        {"shared": 2.0},
    ],
)
def test_senseless_fields_are_refused(fields):
    with pytest.raises(InputError):
        Noise(**{"sigma": 1.0, **fields})


def test_described_in_the_image_s_own_units():
    assert Noise(2.0).describe() == "sigma 2 at every brightness; white"
    assert Noise(10.0, intercept=0.0, slope=0.2, floor=0.1).describe() == (
        "sigma 10 at a brightness of 50, and the variance rises by 2 (the gain) for each unit of "
        "brightness; white"
    )
