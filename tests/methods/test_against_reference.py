"""Every method, through `denoise`, against its slow reference."""

import numpy as np
import pytest
from scipy import ndimage

import nlm_stream as nlm
from tests.methods import reference

SIGMA = 10.0
FLAT, VOLUME, COLOUR = (1, 45, 53), (1, 11, 18, 21), (3, 27, 30)


def scene(shape, seed=0):
    """Smooth shading, sharp steps and noise, as (samples, *space)."""
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.normal(size=shape), [0.7] + [3] * (len(shape) - 1))
    field /= field.std()
    return (100 + 10 * field + 60 * (field > 0.4) + random.normal(0, SIGMA, shape)).astype("f4")


def axes_of(image):
    return "s" + "zyx"[4 - image.ndim :]


def errors(image, method, expected):
    result = nlm.denoise(image, method, sigma=SIGMA, axes=axes_of(image))
    assert np.array_equal(np.isnan(result), np.isnan(image))
    return np.abs(result / SIGMA - expected)[~np.isnan(image)]


def assert_close_but_for_flips(image, method, expected):
    assert np.mean(errors(image, method, expected) < 0.02) >= 0.995


def fitted(image, method):
    return nlm.fit(image, method, sigma=SIGMA, axes=axes_of(image), sample=1).statistics


@pytest.mark.parametrize(
    ("shape", "patch", "search", "kernel", "weights", "strength"),
    [
        (FLAT, 2, 5, "uniform", "offset", 0.8),
        (FLAT, 2, 5, "uniform", "offset", 0.1),
        (FLAT, 2, 5, "uniform", "plain", 1.0),
        (FLAT, 2, 5, "uniform", "plain", 0.2),
        (FLAT, 3, 8, "gaussian", "offset", 3.0),
        (FLAT, (1, 3), (6, 0), "box", "plain", 1.0),
        (FLAT, 0, (0, 2), "box", "offset", 1.0),
        ((1, 270, 300), 2, 2, "uniform", "offset", 0.8),
        ((1, 2, 5), 2, 5, "uniform", "offset", 0.8),
        ((1, 20, 24), 2, 17, "uniform", "offset", 0.8),
        (VOLUME, 1, 3, "uniform", "offset", 0.8),
        ((1, 51, 70, 9), 1, 1, "uniform", "offset", 0.8),
        ((1, 3, 4, 30), 1, (2, 9, 1), "uniform", "offset", 0.8),
        (VOLUME, (1, 2, 2), (1, 2, 3), "box", "plain", 1.0),
        (VOLUME, 1, 2, "gaussian", "plain", 1.0),
        (COLOUR, 2, 5, "uniform", "offset", 0.8),
    ],
)
def test_classic(shape, patch, search, kernel, weights, strength):
    image = scene(shape)
    method = nlm.Classic(
        patch_radius=patch, search_radius=search, strength=strength, kernel=kernel, weights=weights
    )
    expected = reference.classic(image / SIGMA, patch, search, strength, kernel, weights)
    assert errors(image, method, expected).max() < 0.002


@pytest.mark.parametrize("shape", [FLAT, VOLUME, COLOUR])
def test_classic_counts_invalid_pixels_as_noise(shape):
    image = scene(shape)
    image[:, np.random.default_rng(1).random(shape[1:]) < 0.1] = np.nan
    image[..., :7, :9] = np.nan
    expected = reference.classic(image / SIGMA, *((1, 3) if shape == VOLUME else (2, 5)))
    assert errors(image, nlm.Classic(), expected).max() < 0.002


def test_error_does_not_grow_with_brightness_or_position():
    random = np.random.default_rng(2)
    image = random.normal(30000, 5, (1, 12, 24, 40)).astype("f4")
    image[:, :4, :8, :8] = random.normal(0, 5000, (1, 4, 8, 8))
    result = nlm.denoise(image[0], "classic", sigma=5)
    assert np.abs(result / 5 - reference.classic(image.astype(float) / 5, 1, 3)[0]).max() < 0.002


@pytest.mark.parametrize(
    ("shape", "search", "scheme"),
    [
        (FLAT, 5, "simplified"),
        (FLAT, 5, "full"),
        (VOLUME, 3, "simplified"),
        (VOLUME, 2, "full"),
        (COLOUR, 3, "simplified"),
    ],
)
def test_adaptive(shape, search, scheme):
    image, method = scene(shape), nlm.Adaptive(search_radius=search, scheme=scheme)
    expected, centroids = reference.adaptive(image / SIGMA, 2, search, scheme)
    assert_close_but_for_flips(image, method, expected)
    np.testing.assert_allclose(fitted(image, method)["centroids"], centroids, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "test"),
    [(FLAT, "centre"), (FLAT, "intensity"), (VOLUME, "centre"), (VOLUME, "intensity")],
)
def test_reduced(shape, test):
    image, method = scene(shape), nlm.Reduced(test=test)
    patch, search = (2, 3) if shape == VOLUME else (3, 5)
    t, kept = reference.t_test(image / SIGMA, patch, test)
    found = fitted(image, method)
    np.testing.assert_allclose(found["t_statistics"], t, rtol=1e-5, atol=1e-5)
    assert list(found["kept_positions"]) == list(np.flatnonzero(kept))
    assert (
        errors(image, method, reference.reduced(image / SIGMA, patch, search, test)).max() < 0.002
    )


@pytest.mark.parametrize(("shape", "blur"), [(FLAT, None), (FLAT, 1.0), (VOLUME, None), (FLAT, 0)])
def test_prefiltered(shape, blur):
    image, method = scene(shape), nlm.Prefiltered(blur=blur)
    found = fitted(image, method)
    radii = (1, 3) if shape == VOLUME else (2, 5)
    expected = reference.prefiltered(image / SIGMA, *radii, found["blur"], found["strength"])
    assert errors(image, method, expected).max() < 0.002


@pytest.mark.parametrize(
    ("shape", "gain", "weight"),
    [(FLAT, None, 0.05), (FLAT, 7, 2.0), (VOLUME, None, 2.0), (COLOUR, None, 0.05)],
)
def test_edge(shape, gain, weight):
    image, method = scene(shape), nlm.Edge(cv_gain=gain, edge_weight=weight)
    expected, gain = reference.edge(image / SIGMA, 1, 3, gain, weight)
    assert fitted(image, method)["cv_gain"] == pytest.approx(gain, rel=0.003)
    assert_close_but_for_flips(image, method, expected)


@pytest.mark.parametrize(
    ("shape", "gradient", "preselect"),
    [(FLAT, 0.3, True), (FLAT, 1, False), (FLAT, 0, True), (VOLUME, 0.3, True)],
)
def test_ct(shape, gradient, preselect):
    image, method = scene(shape), nlm.CT(gradient=gradient, preselect=preselect)
    expected = reference.ct(image / SIGMA, 1, 3 if shape == VOLUME else 10, gradient, preselect)
    assert_close_but_for_flips(image, method, expected)
