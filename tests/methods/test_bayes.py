"""`Bayes` against its slow reference, and on the inputs that strain its matrices and grids."""

import json
import tracemalloc
from dataclasses import astuple, replace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import nlm_stream as nlm
from nlm_stream.engine.plan.costs import _KERNEL_BYTES
from nlm_stream.geometry.blocks import Geometry, StoredBlock, add
from nlm_stream.methods.base import Channel
from nlm_stream.methods.bayes.method import BayesFilter
from nlm_stream.methods.block import make_block
from nlm_stream.methods.model.model import channels_of
from nlm_stream.noise.estimate import Estimate
from nlm_stream.noise.model import Noise
from tests.methods import bayes_reference as reference

IN_2D = ((1, 5, 5), 64, (1, 4, 4), (0, 16, 16)), ((1, 8, 8), 64, (1, 4, 4), (0, 16, 16)), 0.25
IN_3D = ((3, 3, 3), 96, (3, 3, 3), (3, 3, 3)), ((4, 4, 4), 64, (4, 4, 4), (2, 2, 2)), 0.5
WHITE = Noise(1.0)
GROWING = Noise(1.0, intercept=0.5, slope=0.05, floor=0.2)
CORRELATED = Noise(1.0, cell=(1, 2, 2), spectrum=(2.2, 0.8, 0.8, 0.2))


def scene(shape, seed=0):
    """Shading and steps, and the same under unit noise, as (samples, z, y, x)."""
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.normal(size=shape), [0.7, 3, 3, 3])
    field = (field - field.mean()) / field.std()
    truth = 10 + field + 6 * (field > 0.4)
    return truth, (truth + random.normal(size=shape)).astype("f4")


def denoise(noisy, method="bayes", **options):
    return nlm.denoise(noisy, method, sigma=1, axes="szyx", **options)


def fit(shape, method=None, noise=WHITE, spacing=None):
    geometry = Geometry("szyx", False, shape[1:], spacing, channels=1, samples=shape[0])
    return BayesFilter.fit(
        method or nlm.Bayes(), Channel(geometry, (noise,) * shape[0], None, Estimate(()))
    )


def tile_of(noisy, halo, noise=WHITE, start=(0, 0, 0), stop=None):
    padded = np.pad(noisy, [(0, 0), *((h, h) for h in halo)], mode="reflect")
    ends = np.add(stop or noisy.shape[1:], np.multiply(2, halo))
    block = StoredBlock(padded[:, *map(slice, start, ends)], None, halo, start, noisy.shape[1:])
    return make_block(block, (noise,) * len(noisy))


def assert_agrees(result, expected):
    # Rounding can swap the last patch of a group for the next, which moves a few pixels slightly.
    np.testing.assert_allclose(result, expected, atol=0.02)
    assert np.nanmedian(np.abs(result - expected)) < 1e-4


def rms(error):
    return np.sqrt(np.nanmean(np.square(error)))


@pytest.mark.parametrize(
    ("shape", "steps"),
    [((1, 1, 43, 50), IN_2D), ((1, 11, 14, 13), IN_3D), ((3, 1, 22, 45), IN_2D)],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_agrees_with_the_reference(shape, steps, gaps):
    _, noisy = scene(shape)
    if gaps:
        noisy[:, np.random.default_rng(1).random(shape[1:]) < 0.05] = np.nan
        noisy[..., :9, :9] = np.nan
    # Small images get smaller windows by default, which hold the same candidates.
    assert_agrees(denoise(noisy), reference.denoise(noisy, *steps))


@pytest.mark.parametrize("samples", [1, 2, 5])
def test_given_radii_set_both_steps(samples):
    _, noisy = scene((samples, 1, 21, 30))
    step = (1, 3, 11), 82, (1, 3, 6), (0, 6, 4)
    expected = reference.denoise(noisy, step, (step[0], 64, *step[2:]), 0.25)
    assert_agrees(denoise(noisy, nlm.Bayes(patch_radius=(1, 5), search_radius=(6, 4))), expected)


@pytest.mark.parametrize("noise", [GROWING, CORRELATED])
def test_real_noise_agrees_with_the_reference(noise):
    _, noisy = scene((1, 1, 40, 44))
    fitted = fit(noisy.shape, noise=noise)
    tile = tile_of(noisy, fitted.pilot.reach, noise)
    pilot = noisy + fitted.pilot.change_in(tile, tile.core)
    steps = astuple(fitted.first), astuple(fitted.second), fitted.guard
    result = noisy + fitted.change(tile_of(noisy, fitted.halo, noise))
    assert_agrees(result, reference.denoise(noisy, *steps, noise, pilot))


def test_ties_go_to_the_first_position():
    noisy = np.random.default_rng(0).integers(0, 2, (1, 1, 30, 30)).astype("f4") * 3
    fitted = fit(noisy.shape, nlm.Bayes(patch_radius=1, search_radius=7))
    expected = reference.denoise(noisy, astuple(fitted.first), astuple(fitted.second), 0.25)
    assert_agrees(noisy + fitted.change(tile_of(noisy, fitted.halo)), expected)


@pytest.mark.parametrize(
    ("shape", "noise"),
    [((1, 1, 190, 30), GROWING), ((2, 1, 14, 200), WHITE), ((1, 45, 9, 40), WHITE)],
)
def test_any_tile_has_the_bits_of_the_whole(shape, noise):
    _, noisy = scene(shape)
    noisy[..., :3, :3] = np.nan
    noisy[..., -12:, -12:] = 1e6
    fitted = fit(shape, noise=noise)
    whole = fitted.change(tile_of(noisy, fitted.halo, noise))
    whole[np.isnan(noisy)] = 0

    @given(st.tuples(*(st.tuples(st.integers(0, n - 1), st.integers(1, 20)) for n in shape[1:])))
    def check(axes):
        start = tuple(first for first, _ in axes)
        stop = tuple(np.minimum(np.sum(axes, axis=1), shape[1:]))
        index = slice(None), *map(slice, start, stop)
        part = fitted.change(tile_of(noisy, fitted.halo, noise, start, stop))
        np.testing.assert_array_equal(np.where(np.isnan(noisy[index]), 0, part), whole[index])

    check()


def test_chunks_give_the_same_bits_with_estimated_noise():
    truth, _ = scene((1, 1, 210, 120))
    counts = np.random.default_rng(0).poisson(np.exp(truth[0, 0] / 4)).astype("f4")
    model = nlm.fit(counts, "bayes", noise="poisson")
    assert channels_of(model)[0].filter.pilot
    lazy = nlm.denoise(da.from_array(counts, (103, 120)), model)
    np.testing.assert_array_equal(lazy.compute(), nlm.denoise(counts, model))


def test_the_halo_sums_the_windows_of_both_steps_and_the_stages_around_them():
    in_2d, in_3d = (0, 23 + 11 + 2, 23 + 11 + 2), (7 + 5, 7 + 5 + 2, 7 + 5 + 2)
    assert fit((1, 1, 99, 99)).halo == add((0, 75, 75), in_2d)
    assert fit((1, 99, 99, 99)).halo == add((15, 15, 15), in_3d)
    method = nlm.Bayes(patch_radius=(0, 1, 2), search_radius=(1, 2, 3))
    assert fit((1, 99, 99, 99), method).halo == add((4, 12, 20), in_2d)


def test_patches_and_windows_follow_the_voxel_size():
    step = fit((1, 99, 99, 99), spacing=(5, 1, 1)).first
    assert (step.side, step.radius) == ((2, 4, 4), (1, 5, 5))
    step = fit((1, 99, 99, 99), spacing=(1, 1, 50)).second
    assert (step.side, step.radius) == ((8, 8, 1), (5, 5, 0))


@pytest.mark.parametrize("shape", [(3, 64, 64), (181, 2, 64), (50, 40, 2), (1, 2, 300)])
def test_thin_images_are_denoised(shape):
    assert rms(denoise(np.random.default_rng(0).normal(size=(1, *shape)))) < 0.2


def test_a_model_runs_on_an_image_smaller_than_its_patches():
    _, noisy = scene((1, 1, 40, 40))
    model = nlm.fit(noisy[0, 0], "bayes", sigma=1)
    strip = np.random.default_rng(0).normal(size=(3, 100))
    assert rms(nlm.denoise(strip, model)) < 0.4
    np.testing.assert_array_equal(nlm.denoise(strip[:2, :5], model), strip[:2, :5])


@pytest.mark.parametrize("shape", [(1, 64, 64), (24, 24, 24)])
@pytest.mark.parametrize("height", [1e2, 1e4, 1e6])
def test_high_edges_and_beads_are_denoised(shape, height):
    distance = np.hypot(*np.indices(shape)[1:] - 9.3)
    truth = height * (distance < 7.0)[None]
    truth[..., -3:, 19:22, 19:22] = height
    noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    error = denoise(noisy) - truth
    assert np.abs(error).max() < 4
    assert rms(error) < 0.25
    assert rms(error[:, np.abs(distance - 7) < 2]) < 0.75


def test_pixels_beside_invalid_ones_are_denoised():
    truth, noisy = scene((1, 1, 80, 80))
    valid = np.random.default_rng(0).random((80, 80)) > 0.1
    valid[20:50, 20:50] = False
    beside = valid & ndimage.binary_dilation(~valid)
    error = denoise(np.where(valid, noisy, np.nan)) - truth
    assert rms(error[..., beside]) < 1.25 * rms((denoise(noisy) - truth)[..., beside]) < 0.7


def test_structure_in_the_last_sample_counts():
    truth = np.zeros((4, 1, 60, 60))
    truth[-1] = 4 * (np.arange(60) // 5 % 2)
    result = denoise(truth + np.random.default_rng(0).normal(size=truth.shape))
    assert max(map(rms, result - truth)) < 0.3


def test_strength_multiplies_the_noise_level_and_never_amplifies_the_noise():
    noisy = scene((1, 1, 64, 64))[1][0, 0]
    results = [nlm.denoise(noisy, nlm.Bayes(strength=s), sigma=1) for s in (0.5, 1, 2, 5)]
    weak, usual, *strong = (np.abs(np.diff(each)).mean() for each in results)
    assert weak > usual > max(strong)
    assert_agrees(results[2], nlm.denoise(noisy, "bayes", sigma=2))


@pytest.mark.parametrize(
    ("shape", "options", "cure"),
    [
        ((30, 30), {"patch_radius": 11}, "Lower patch_radius"),
        ((9, 9, 9), {"patch_radius": 4}, "Lower patch_radius"),
        ((9, 9, 9), {"search_radius": 25}, "Lower search_radius"),
    ],
)
def test_absurd_radii_are_refused_when_fitting(shape, options, cure):
    with pytest.raises(nlm.InputError, match=cure):
        nlm.fit(np.zeros(shape), nlm.Bayes(**options), sigma=1)


@pytest.mark.parametrize(
    ("shape", "method"),
    [
        ((30, 30), nlm.Bayes(patch_radius=10, search_radius=100)),
        ((9, 9, 9), nlm.Bayes(patch_radius=3, search_radius=24)),
    ],
)
def test_the_radii_that_refusals_suggest_are_accepted(shape, method):
    assert nlm.fit(np.zeros(shape), method, sigma=1).method == method


@pytest.mark.parametrize(
    "edit", [{"grid": [1, 0, 4]}, {"grid": [1, 6, 4]}, {"patches": 0}, {"radius": [0, -1, 3]}]
)
def test_an_edited_model_cannot_reach_the_kernels(edit, tmp_path):
    path = tmp_path / "model.json"
    nlm.fit(np.zeros((40, 40)), "bayes", sigma=1).save(path)
    document = json.loads(path.read_text())
    document["channels"][0]["filter"]["first"].update(edit)
    path.write_text(json.dumps(document))
    with pytest.raises(nlm.InputError, match="A step needs"):
        nlm.Model.load(path)


@pytest.mark.parametrize(("samples", "noise"), [(3, WHITE), (1, GROWING)])
def test_the_memory_forecast_holds(samples, noise):
    _, noisy = scene((samples, 1, 420, 420))
    fitted = fit(noisy.shape, nlm.Bayes(patch_radius=1, search_radius=1), noise)
    fitted.change(tile_of(noisy, fitted.halo, noise, stop=(1, 8, 8)))
    tile = replace(
        tile_of(noisy, fitted.halo, noise), origin=(0, 99, 99), image_shape=(1, 999, 999)
    )
    tracemalloc.start()
    fitted.change(tile)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    arrays = fitted.working_arrays * tile.values.nbytes
    assert 0.4 * arrays < peak < arrays + _KERNEL_BYTES[2]


def test_beats_auto_on_a_real_pair(data):
    stem = data / "real" / "fluorescence" / "fmd" / "confocal_fish_1"
    noisy, truth = (np.asarray(Image.open(f"{stem}_{n}.png"), "f4") for n in ("noisy", "gt"))
    truth = np.polyval(np.polyfit(truth.ravel(), noisy.ravel(), 1), truth)
    assert rms(nlm.denoise(noisy, "bayes") - truth) < rms(nlm.denoise(noisy) - truth)
