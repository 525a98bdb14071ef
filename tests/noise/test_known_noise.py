"""`repeat` and `background`: noise that is known, whatever it looks like."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import nlm_stream as nlm
from nlm_stream.methods.model.model import channels_of

SHAPE = 192, 224


def field(seed, width=0, shape=SHAPE):
    values = np.random.default_rng(seed).normal(size=shape)
    values = ndimage.gaussian_filter(values, width, mode="wrap")
    return values / values.std()


def scene(seed=0, shape=SHAPE):
    """Shapes with a fine grain, and a plain strip on the left."""
    values = 40 * np.tanh(2 * field(seed, 7, shape)) + 6 * field(seed + 1, 1.5, shape)
    values[..., :48] = 0
    return 100 + values


def exposures(truth, sigma, width=0):
    return [truth + sigma * field(seed, width, truth.shape) for seed in (10, 11)]


def gain(truth, noisy, result):
    return 10 * np.log10(np.mean((noisy - truth) ** 2) / np.mean((result - truth) ** 2))


def noise_of(model):
    return channels_of(model)[0].noise[0]


def test_a_repeat_tells_grain_from_noise_that_looks_the_same():
    grain = 100 + 20 * field(0, 0.8)
    image, repeat = exposures(grain, 1)
    assert nlm.fit(image, repeat=repeat).sigma[0] == pytest.approx(1, rel=0.05)
    assert gain(grain, image, nlm.denoise(image, repeat=repeat)) > -0.1

    smooth = 100 + 10 * field(0, 20)
    image, repeat = exposures(smooth, 20, 0.8)
    assert nlm.fit(image, repeat=repeat).sigma[0] == pytest.approx(20, rel=0.05)
    assert gain(smooth, image, nlm.denoise(image, repeat=repeat)) > 12


@pytest.mark.parametrize("method", ["auto", "bayes", "classic"])
def test_the_gain_that_a_repeat_shows_is_the_true_one(method, tmp_path):
    truth = scene()
    image, repeat = exposures(truth, 15, 1)
    model = nlm.fit(image, method, repeat=repeat)
    shown = float(model.statistics["gain_against_repeat"].removesuffix(" dB"))
    assert shown == pytest.approx(gain(truth, image, nlm.denoise(image, model)), abs=0.6)
    model.save(tmp_path / "model.json")
    assert nlm.Model.load(tmp_path / "model.json") == model


def test_a_repeat_picks_the_best_strength_unless_one_is_given():
    truth = scene()
    image, repeat = exposures(truth, 15, 1)
    model = nlm.fit(image, repeat=repeat)
    others = [nlm.denoise(image, model, strength=each) for each in (0.5, 0.8, 1.2, 2)]
    best = max(gain(truth, image, each) for each in others)
    assert gain(truth, image, nlm.denoise(image, model)) > best - 0.1
    np.testing.assert_array_equal(nlm.denoise(image, repeat=repeat, strength=0.5), others[0])


def test_a_repeat_gives_the_rise_with_brightness_though_it_has_bleached():
    light = 5 * (scene() - 30).clip(1)
    image, repeat = np.random.default_rng(0).poisson([light, 0.95 * light])
    noise = noise_of(nlm.fit(image, repeat=repeat))
    levels = np.array([150, 550])
    assert noise.variance(levels / noise.sigma) * noise.sigma**2 == pytest.approx(levels, rel=0.1)
    assert noise.white and noise.even


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda image, repeat: image, "copy"),
        (lambda image, repeat: 2 * image + 5, "copy"),
        (lambda image, repeat: np.roll(repeat, 1, 0), "shifted"),
        (lambda image, repeat: np.roll(repeat, (3, -4), (0, 1)), "shifted"),
        (lambda image, repeat: np.roll(repeat, 30, 1), "shifted|another scene"),
        (lambda image, repeat: scene(5) + 10 * field(12), "another scene"),
        (lambda image, repeat: repeat[1:], "shape"),
    ],
)
def test_a_repeat_that_is_none_is_refused(change, cause):
    image, repeat = exposures(scene(), 10)
    with pytest.raises(nlm.InputError, match=cause):
        nlm.fit(image, repeat=change(image, repeat))


def test_a_shift_along_z_is_refused():
    image, repeat = exposures(30 * field(0, 2, (16, 64, 64)), 5)
    with pytest.raises(nlm.InputError, match="along z"):
        nlm.fit(image, repeat=np.roll(repeat, 1, 0))


@pytest.mark.parametrize("width", [0, 1, 2])
def test_two_exposures_of_nothing_are_a_repeat(width):
    image, repeat = exposures(np.zeros(SHAPE), 10, width)
    assert nlm.fit(image, repeat=repeat).sigma[0] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("width", [0.7, 1.5])
def test_with_a_background_strong_correlated_noise_goes_as_by_the_best_blur(width):
    truth = scene()
    image = exposures(truth, 30, width)[0]
    model = nlm.fit(image, background=":, :48")
    assert model.sigma[0] == pytest.approx(30, rel=0.15)
    blur = max(gain(truth, image, ndimage.gaussian_filter(image, w)) for w in (1, 1.5, 2, 3, 4))
    assert gain(truth, image, nlm.denoise(image, model)) > blur


def test_the_rise_with_brightness_comes_from_beyond_the_background():
    light = np.where(np.arange(SHAPE[1]) < 48, 20, 5 * (scene() - 30).clip(4))
    noise = noise_of(nlm.fit(np.random.default_rng(0).poisson(light), background=np.s_[:, :48]))
    levels = np.array([20, 550])
    assert noise.variance(levels / noise.sigma) * noise.sigma**2 == pytest.approx(levels, rel=0.25)


@pytest.mark.parametrize(
    ("axes", "shape", "region"),
    [
        ("zyx", (10, 64, 128), np.s_[3, :, :48]),
        ("tyx", (4, 64, 128), np.s_[:, :48]),
        ("cyx", (2, 96, 128), np.s_[0, 5:, 3:45]),
        ("yx", SHAPE, np.s_[101:125, 7:31]),
    ],
)
def test_a_background_in_any_layout(axes, shape, region):
    image = exposures(scene(shape=shape), 10)[0]
    assert nlm.fit(image, axes=axes, background=region).sigma == pytest.approx(
        (10,) * (1 + ("c" in axes)), rel=0.12
    )


@pytest.mark.parametrize("option", ["repeat", "background"])
def test_mosaics_and_colours(option):
    gains = np.tile([[0.5, 1], [1, 0.3]], (SHAPE[0] // 2, SHAPE[1] // 2))
    for truth in scene() * gains, scene()[..., None] * [1, 0.8, 0.6]:
        image, repeat = exposures(truth, 8)
        model = nlm.fit(image, **{option: repeat if option == "repeat" else np.s_[1:, 1:47]})
        assert ("mosaic" in model.statistics) == (truth.ndim == 2)
        assert model.sigma == pytest.approx((8,) * len(model.sigma), rel=0.12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"background": "0:8,0:8"}, "too small"),
        ({"background": "500:600,0:50"}, "background has 500:600"),
        ({"background": ":,:48", "sigma": 3}, "Drop one"),
        ({"background": ":,:48", "repeat": scene()}, "Drop one"),
        ({"background": ":,:48", "mask": np.indices(SHAPE)[1] > 60}, "valid pixels"),
    ],
)
def test_a_background_that_cannot_serve_is_refused(options, cause):
    with pytest.raises(nlm.InputError, match=cause):
        nlm.fit(exposures(scene(), 10)[0], **options)


def test_a_model_refuses_both():
    image, repeat = exposures(scene(), 10)
    model = nlm.fit(image)
    for options in {"repeat": repeat}, {"background": ":,:48"}:
        with pytest.raises(nlm.InputError, match="beside a model"):
            nlm.denoise(image, model, **options)


def test_every_entry_point_gives_the_same_pixels_and_the_repeat_is_an_input(tmp_path):
    image, repeat = (each.astype("f4") for each in exposures(scene(), 10, 0.7))
    repeat[50:60, 70:90] = np.nan
    expected = nlm.denoise(image, repeat=repeat)
    assert np.isfinite(expected).all()
    lazy = nlm.denoise(da.from_array(image, 100), repeat=da.from_array(repeat, 70))
    np.testing.assert_array_equal(lazy, expected)
    tifffile.imwrite(second := tmp_path / "second.tif", repeat)
    nlm.denoise_file(image, tmp_path / "clean.tif", repeat=second, tile=64)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "clean.tif"), expected)
    with pytest.raises(nlm.InputError, match="input"):
        nlm.denoise_file(image, second, repeat=second, overwrite=True)
