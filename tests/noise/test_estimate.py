"""The first pass finds noise that was put there, and none where there is none."""

import re

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.data import shepp_logan_phantom

import nlm_stream as nlm
from nlm_stream import kernels
from nlm_stream.geometry.blocks import StoredBlock
from nlm_stream.methods.model.model import channels_of
from nlm_stream.noise.sample import square_statistic

Y, X = np.mgrid[:256, :256]
TOO_CAUTIOUS = pytest.mark.xfail(reason="Where it is unsure, the estimate errs low.")


def found(image, **options):
    return channels_of(nlm.fit(image, **options))[0].noise[0]


def noise(shape=(256, 256), sigma=10, blur=0, seed=0):
    values = np.random.default_rng(seed).normal(size=shape)
    values = ndimage.gaussian_filter(values, blur, mode="wrap")
    return values * sigma / values.std()


def variance_at(brightness, model):
    return model.variance((np.array(brightness) - model.offset) / model.sigma) * model.sigma**2


@pytest.mark.parametrize("shape", [(256, 256), (40, 40), (30, 40, 50), (3, 64, 64), (181, 2, 640)])
def test_white_noise(shape):
    model = found(100 + 80 * (np.indices(shape).sum(0) % 60 < 30) + noise(shape))
    small = np.prod(shape) < 2000
    assert model.sigma == pytest.approx(10, rel=0.1 if small else 0.06)
    assert model.constant
    assert np.abs(np.log(model.spectrum)).max() < (0.6 if small else 0.1)


@pytest.mark.parametrize("shape", [(2, 2), (2, 5), (2, 2, 2), (9, 9)])
def test_tiny_images_get_a_rough_level(shape):
    assert 2 < found(noise(shape)).sigma < 20


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i2", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_every_type(dtype):
    image = np.rint(60 + noise((96, 96)))
    assert found(image.astype(dtype)).sigma == pytest.approx(found(image).sigma, rel=1e-6)


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-20, "f4"), (1e20, "f4"), (1e-290, "f8"), (1e290, "f8")]
)
def test_every_scale(scale, dtype):
    counts = np.random.default_rng(0).poisson(X + 1.0)
    model, plain = found((counts * scale).astype(dtype)), found(counts)
    assert model.sigma / scale == pytest.approx(plain.sigma, rel=0.02)
    assert model.slope == pytest.approx(plain.slope, rel=0.05)


@pytest.mark.parametrize("dtype", ["f8", "i8"])
def test_a_large_offset_is_taken_off(dtype):
    model = found((1e12 + noise()).astype(dtype))
    assert model.sigma == pytest.approx(10, rel=0.05)
    assert model.offset == pytest.approx(1e12, abs=10)


@pytest.mark.parametrize("kind", ["auto", "poisson"])
@pytest.mark.parametrize(("gain", "pedestal", "most"), [(1, 0, 3), (1, 0, 1000), (4, 300, 100)])
def test_gain_and_pedestal(kind, gain, pedestal, most):
    counts = np.random.default_rng(0).poisson((X + 1) / 256 * most)
    model, levels = found(gain * counts + pedestal, noise=kind), np.array([0.2, 0.9]) * most
    assert variance_at(gain * levels + pedestal, model) == pytest.approx(gain**2 * levels, rel=0.15)


@pytest.mark.parametrize("kind", ["auto", "poisson"])
def test_bright_edges_do_not_flatten_the_line(kind):
    counts = np.random.default_rng(0).poisson(10 + 190 * shepp_logan_phantom())
    assert variance_at([10, 50], found(counts, noise=kind)) == pytest.approx([10, 50], rel=0.12)


def test_poisson_noise_at_one_brightness_starts_from_zero():
    model = found(3 * np.random.default_rng(0).poisson(50, (128, 128)), noise="poisson")
    assert variance_at([150, 600], model) == pytest.approx([450, 1800], rel=0.1)


def test_gaussian_means_one_variance():
    assert found(np.random.default_rng(0).poisson(X + 1.0), noise="gaussian").constant


@pytest.mark.parametrize("blur", [(1, 1), (0, 1), (0, 1, 1)])
def test_correlation_along_each_axis(blur):
    shape = (256, 256) if len(blur) == 2 else (48, 64, 64)
    # Without a scene, blurred noise looks just like a clean, smooth texture.
    model = found(noise(shape, blur=blur), background=np.s_[..., :, :])
    said = [float(each) for each in re.findall(r"(-?[\d.]+) along", model.describe())]
    assert said == pytest.approx([np.exp(-1 / 4) if each else 0 for each in blur[-2:]], abs=0.12)
    assert model.sigma == pytest.approx(10, rel=0.15)


def test_noise_that_colour_samples_share():
    own = noise((128, 128, 3))
    assert found(own).shared == 0
    assert found(own + noise((128, 128, 1), seed=1)).shared == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    "image",
    [
        np.where(np.hypot(X - 128, Y - 128) < 60, 100 + noise(), 0),
        np.where(np.hypot(X - 128, Y - 128) < 60, noise(), 0),
        np.minimum(100 + 0.9 * X + noise(), 255).astype(np.uint8),
        np.maximum(100 * (X > 200) + noise(), 0).astype(np.uint8),
        np.where(noise(seed=1) > 20, np.inf, noise()),
        np.where(noise(seed=1) > -5, np.nan, noise()),
        noise() + 1e4 * (noise(seed=1) > 30),
    ],
    ids=["padded", "padded at the mean", "saturated", "clipped", "gaps", "mostly gaps", "spikes"],
)
def test_blind_to(image):
    model = found(image)
    assert model.sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    "truth",
    [
        noise(sigma=300, blur=2, seed=1),
        noise((48, 64, 64), 300, 4, 1),
        pytest.param(400 * np.cos((X**2 + Y**2) / 300), marks=TOO_CAUTIOUS),
    ],
    ids=["texture", "3D texture", "zone plate"],
)
def test_an_image_with_no_flat_place_is_not_taken_for_noise(truth):
    assert found(truth + noise(truth.shape)).sigma == pytest.approx(10, rel=0.15)


def test_dense_texture_under_shot_noise_is_not_taken_for_noise():
    detail = sum(noise(sigma=0.2 * blur, blur=blur, seed=blur) for blur in (1, 2, 4)) / 2
    model = found(np.random.default_rng(0).poisson(300 * np.exp(detail)))
    assert variance_at(300, model) == pytest.approx(300, rel=0.25)


def letters():
    """Lines of random strokes with soft edges, as on a page of small print."""
    strokes = np.kron(noise((86, 128)) > 5, np.ones((3, 2)))[:256] * (Y % 12 < 9)
    return np.rint(255 - 255 * ndimage.uniform_filter(strokes, 2)).astype(np.uint8)


@pytest.mark.parametrize(
    "image",
    [
        np.full((40, 40), 7.0),
        np.full((40, 40), np.nan),
        (np.hypot(X - 99, Y - 99) // 11 % 3 * 80).astype(np.uint8),
        letters(),
        ((X + Y) % 2 * 200).astype(np.uint8),
        (0.37 * X + 0.11 * Y).astype(np.float32),
        np.exp(-((X - 128) ** 2 + (Y - 128) ** 2) / 300),
    ],
    ids=["constant", "all NaN", "drawing", "text", "checkerboard", "ramp", "blob"],
)
def test_no_noise_in(image):
    assert found(image).sigma == 0


@pytest.mark.parametrize("levels", [(0, 0), (0, 5, 20), (3, 10)])
def test_rician_sigma(levels):
    signal = 10.0 * np.repeat(levels, 96) * np.ones((192, 1))
    magnitude = np.hypot(signal + noise(signal.shape), noise(signal.shape, seed=1))
    assert found(magnitude, noise="rician").sigma == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("axes", ["tyx", "zyx"])
def test_invalid_neighbours_do_not_hide_the_noise(axes):
    image = noise((6, 96, 96))
    image[::2] = np.nan
    assert found(image, axes=axes).sigma == pytest.approx(10, rel=0.05)


def test_the_model_does_not_depend_on_chunks():
    image = np.random.default_rng(0).poisson(20 + noise((900, 1100), 3, blur=20)).astype(np.uint16)
    assert nlm.fit(da.from_array(image, (333, 250)), sample=1) == nlm.fit(image, sample=1)


def test_the_sample_stays_bounded_and_even_in_any_order():
    statistic = square_statistic()
    pixels = np.random.default_rng(0).random((1, 1, 256, 256), np.float32)
    blocks = [
        StoredBlock(pixels + n // 16, None, (0, 0, 0), (0, 256 * n, 0), (1, 10**6, 256))
        for n in range(64)
    ]
    samples = []
    for order in blocks, blocks[::-1]:
        part = statistic.of_block(order[0])
        for block in order[1:]:
            part = statistic.merge(part, statistic.of_block(block))
            assert sum(piece.values.nbytes for piece in part) < 3e6
        samples.append(statistic.finish(part).values)
    np.testing.assert_array_equal(*samples)
    counts = np.bincount(samples[0].min(axis=(1, 2, 3, 4)).astype(int))
    assert counts == pytest.approx(np.full(4, counts.mean()), rel=0.35)


def test_the_estimate_changes_smoothly_from_texture_to_noise():
    texture, grain = noise(sigma=30, blur=1.5, seed=1) * np.exp(noise(sigma=0.5, blur=9)), noise()
    sigmas = np.geomspace(2, 20, 12)
    ratios = [found(texture + grain * sigma / 10).sigma / sigma for sigma in sigmas]
    assert np.abs(np.diff(np.log(ratios))).max() < 0.15


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 7, 3), (13, 64, 48), (300, 50, 17)])
def test_the_matrix_product_is_numpys(shape):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=shape[:2]), rng.normal(size=shape[1:])
    np.testing.assert_allclose(kernels.dense.product(left, right), left @ right, atol=1e-4)


STANDARD = "cameraman house peppers starfish monarch airplane parrot lena boat man couple"
STRIPES = pytest.mark.xfail(reason="Some of the finest stripes pass for noise.")


@pytest.mark.parametrize("name", [*STANDARD.split(), pytest.param("barbara", marks=STRIPES)])
def test_standard_images(data, name):
    truth = imagecodecs.imread(data / f"classic/{name}.png")
    assert found(truth + noise(truth.shape, 25)).sigma == pytest.approx(25, rel=0.05)


@pytest.mark.parametrize("blur", [0, 0.5, 1, 2])
@pytest.mark.parametrize("name", ["starfish", "boat"])
def test_blurred_noise_on_a_busy_picture(data, name, blur):
    truth = imagecodecs.imread(data / f"classic/{name}.png")
    # Wide grain on a picture with no plain place could as well be its texture.
    repeat = truth + noise(truth.shape, 20, blur, seed=1) if blur >= 1 else None
    assert found(truth + noise(truth.shape, 20, blur), repeat=repeat).sigma == pytest.approx(
        20, rel=0.2
    )


def test_anatomy_is_not_taken_for_noise(data):
    truth = tifffile.imread(data / "real/mri/brainweb_t1_5mm_pn0_rf0.tif")
    assert found(truth).sigma < 1
    assert found(truth + noise(truth.shape, 3) * (truth > 0)).sigma == pytest.approx(3, rel=0.1)
