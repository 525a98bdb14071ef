"""The plot's points lie on its line if the model is right, and off it if the model is wrong."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import nlm_stream as nlm
from nlm_stream.methods.model.model import channels_of
from nlm_stream.previews.measured_noise import measure_noise

RAMP = np.broadcast_to(np.linspace(20, 400, 256), (256, 256))
WHITE, OTHER = np.random.default_rng(0).normal(0, 1, (2, 256, 256))


def measured(image, **options):
    (channel,) = channels_of(nlm.fit(image, "classic", **options))
    return measure_noise(image, channel.noise[0], (1, 8, 8))


def test_photon_noise_is_the_root_of_the_brightness():
    found = measured(RAMP + np.sqrt(RAMP) * WHITE).by_brightness
    assert found.measured == pytest.approx(np.sqrt(found.x), rel=0.08)
    assert found.expected == pytest.approx(np.sqrt(found.x), rel=0.08)


def test_a_wrong_sigma_shows():
    for curves in vars(measured(RAMP + 5 * WHITE, sigma=10)).values():
        assert curves.measured == pytest.approx(5, rel=0.08)
        assert curves.expected == pytest.approx(10, rel=0.01)


def test_correlated_noise_that_is_taken_for_white_shows():
    grain = gaussian_filter(WHITE, 0.7)
    image = 100 + 5 * grain / grain.std()
    wrong = measured(image, sigma=5).by_frequency
    right = measured(image, background=":,:").by_frequency
    assert wrong.measured[0] > 1.3 * wrong.expected[0]
    assert wrong.measured[-1] < 0.4 * wrong.expected[-1]
    assert right.measured == pytest.approx(right.expected, rel=0.2)


def test_a_rician_background_is_quieter_than_sigma():
    image = np.hypot(np.where(RAMP > 210, 200, 0) + 10 * WHITE, 10 * OTHER)
    found = measured(image, noise="rician", sigma=10).by_brightness
    for spread in found.measured, found.expected:
        assert spread[3] == pytest.approx(10 * np.sqrt(2 - np.pi / 2), rel=0.1)
        assert spread[-3] == pytest.approx(10, rel=0.1)
