"""Images that were processed first, or whose numbers are not what they seem."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import nlm_stream as nlm

SHAPE = 192, 192


def field(seed, width=0, shape=SHAPE):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return values / values.std()


def objects(seed=0, shape=SHAPE):
    """From 0 to about 1."""
    inside = ndimage.gaussian_filter(1.0 * (field(seed, 7, shape) > 0.4), 1)
    return inside * (0.8 + 0.15 * field(seed + 1, 12, shape))


def gain(truth, noisy, where=...):
    result = nlm.denoise(noisy, dtype="float32")
    return 10 * np.log10(
        np.mean((noisy - truth)[where] ** 2) / np.mean((result - truth)[where] ** 2)
    )


def counts(light):
    return np.random.default_rng(0).poisson(light).astype("f4")


def small_labels():
    seeds = np.random.default_rng(0).random(SHAPE) < 0.05
    nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)[1]
    return np.random.default_rng(1).integers(1, 3000, SHAPE, "u2")[tuple(nearest)]


def phase(turn):
    wave = np.exp(6j * field(0, 20)) + 0.4 * (field(1) + 1j * field(2))
    return np.angle(wave) * turn / (2 * np.pi)


def mosaic(tile):
    gains = np.tile(tile, np.floor_divide(SHAPE, np.shape(tile)) + 1)[: SHAPE[0], : SHAPE[1]]
    return counts((80 + 60 * objects()) * gains)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (small_labels(), "labels"),
        (phase(2 * np.pi), "wrapped phase"),
        (phase(8192).astype("i2"), "wrapped phase"),
        (mosaic(np.kron([[0.5, 1], [1, 0.3]], np.ones((2, 2)))), "every 4 pixels"),
        (mosaic(np.random.default_rng(0).uniform(0.3, 1, (5, 5))), "every 5 pixels"),
        (mosaic(np.random.default_rng(0).choice([0.4, 0.6, 1], (6, 6))), "mosaic"),
        (ndimage.zoom(counts(50 + 90 * objects()), 1.5, order=0), "repeating its pixels"),
        (counts(50 + 90 * objects()).repeat(3, axis=0), "repeating its pixels"),
    ],
    ids=["labels", "radians", "integers", "quad", "5x5", "6x6", "enlarged", "stretched"],
)
def test_what_cannot_be_averaged_is_copied_and_said(image, cause, caplog):
    np.testing.assert_array_equal(nlm.denoise(image), image)
    assert cause in caplog.text


@pytest.mark.parametrize(
    "image",
    [
        counts(0.05 + objects()),
        counts(300 * objects()).clip(0, 255).astype("u1"),
        (255 * (field(0, 2) > 0) + 20 * field(1)).clip(0, 255).astype("u1"),
        np.rint(40 + 9 * objects() + 0.5 * field(3)).astype("u1") * 16,
        np.dstack(
            [90 * objects() * tint + 9 * field(n + 5) for n, tint in enumerate((1, 0.6, 0.3))]
        ),
        10 * field(0, shape=(*SHAPE, 3)),
    ],
    ids=["sparse", "clipped", "print", "coarse", "photograph", "colours"],
)
def test_ordinary_images_are_not_mistaken_for_those(image, caplog):
    nlm.fit(image)
    assert "copied" not in caplog.text and "unrelated" not in caplog.text


def test_unrelated_stains_on_the_last_axis_are_pointed_out(caplog):
    nlm.fit(np.dstack([counts(3 + light * objects(light)) for light in (10, 200, 5000)]))
    assert "yxc" in caplog.text


def bordered(image):
    return np.pad(image[2:, :-5], [(2, 0), (0, 5)])


def turned(image):
    return ndimage.rotate(image, 7, reshape=False, order=1)


def deskewed(image):
    return ndimage.affine_transform(image, [[1, 0], [0.37, 1]], (0, -35), order=1)


@pytest.mark.parametrize(("step", "least"), [(bordered, 6), (turned, 3), (deskewed, 3)])
def test_bright_objects_are_denoised_after_processing(step, least):
    light = 4 + 200 * objects(shape=(320, 320))
    truth, noisy = step(100 + 2 * light), step(100 + 2 * counts(light))
    inside = ndimage.binary_erosion(truth > 0, iterations=24)
    assert gain(truth, noisy, inside & (truth > 300)) > least


def test_a_wild_background_does_not_set_the_objects_level():
    inside = np.hypot(*np.mgrid[-96:96, -96:96]) < 60
    truth = 100 * np.tanh(2 * field(0, 2)) * inside
    noisy = truth + np.where(inside, 10, 300) * field(1)
    assert gain(truth, noisy, ndimage.binary_erosion(inside, iterations=3)) > 0.5


@pytest.mark.parametrize(
    "truth",
    [
        120 + 100 * np.tanh(3 * field(0, 1.3)),
        20 + 600 * ndimage.gaussian_filter(1.0 * (field(0) > 1.3), 0.8),
        120 + 50 * np.tile(field(0, shape=(6, 8)), (32, 24)),
    ],
    ids=["paint", "particles", "weave"],
)
def test_with_a_repeat_fine_dense_scenes_are_not_harmed(truth):
    noisy, repeat = (truth + 1.2 * field(seed) for seed in (8, 9))
    assert (nlm.denoise(noisy, repeat=repeat) - truth).std() < 1.01 * 1.2


def test_grain_that_may_be_noise_gets_a_warning_with_the_cure(caplog):
    nlm.fit(100 + 10 * field(0, 0.8) + 0.5 * field(1))
    assert "repeat" in caplog.text and "background" in caplog.text
    caplog.clear()
    nlm.fit(counts(10 + 90 * objects()))
    assert not caplog.text


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.floats(0, 3), st.floats(0, 12), st.floats(-1, 3), st.booleans())
def test_no_image_is_refused_over_the_numbers_of_its_own_fit(seed, width, wildness, cut, twice):
    shape = (6, 40, 70) if seed % 3 == 0 else (70, 90, 3) if seed % 3 == 1 else (100, 130)
    level = np.exp(wildness * field(seed, 6, shape).clip(-3, 3))
    images = [np.maximum(field(seed + n, width, shape), cut) * level for n in (1, 2)]
    options = {"background": np.s_[..., :, :]} if twice and cut < 1 else {}
    assert np.isfinite(nlm.fit(images[0], **options).sigma).all()
