"""`time_radius`: frames help each other where they agree, and time stays honest."""

import logging

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import nlm_stream as nlm
from nlm_stream import kernels
from nlm_stream.methods import giving_back


def scene(shape=(96, 112), seed=1):
    """Edges and texture, from about 50 to 200."""
    rng = np.random.default_rng(seed)
    wide, fine = (ndimage.gaussian_filter(rng.normal(size=shape), w, mode="wrap") for w in (4, 1.2))
    return 100 + 50 * (wide > 0) + 15 * fine / fine.std()


def noisy(truth, sigma=20):
    return (truth + np.random.default_rng(0).normal(0, sigma, truth.shape)).astype(np.float32)


def gain_over_single_frames(truth, method="auto", time_radius=2, **options):
    movie, axes = noisy(truth), "tzyx" if truth.ndim == 4 else "tyx"
    errors = [
        np.mean((nlm.denoise(movie, method, axes=axes, time_radius=radius, **options) - truth) ** 2)
        for radius in (0, time_radius)
    ]
    return 10 * np.log10(errors[0] / errors[1])


def moving(step, frames=5, shape=(96, 112)):
    return np.stack(
        [ndimage.shift(scene(shape), np.multiply(step, n), mode="grid-wrap") for n in range(frames)]
    )


@pytest.mark.parametrize("method", ["auto", "classic"])
@pytest.mark.parametrize("step", [(0, 0), (0.3, 0.4), (0, 2)])
def test_frames_help_when_still_drifting_or_moving(method, step):
    assert gain_over_single_frames(moving(step), method) > 1.5


def test_bayes_takes_frames_too():
    assert gain_over_single_frames(moving((0, 0), 3, (48, 48)), "bayes", sigma=20) > 1.5


def test_a_drifting_series_of_volumes_gains(monkeypatch):
    # Giving back helps both results, but single frames more, which is not what is compared here.
    monkeypatch.setattr(giving_back, "applied", lambda block, change, *_: change[block.core])
    assert gain_over_single_frames(moving((0.2, 0.3, 0.3), shape=(20, 40, 40))) > 1.5


@pytest.mark.parametrize("time_radius", [2, "auto"])
@pytest.mark.parametrize(
    "truth",
    [
        np.stack([scene(seed=n) for n in range(5)]),
        np.stack([scene(seed=n) / 4 for n in range(5)]),
        np.stack([scene(seed=n // 3) for n in range(6)]),
        moving((0, 17)),
    ],
    ids=["unrelated", "faint and unrelated", "a cut", "fast"],
)
def test_frames_that_differ_do_no_harm(truth, time_radius):
    assert gain_over_single_frames(truth, time_radius=time_radius) > -0.1


@pytest.mark.parametrize("time_radius", [2, "auto"])
def test_a_flash_keeps_its_height_and_its_frame(time_radius):
    still, spots = moving((0, 0), 9), np.zeros((96, 112), bool)
    for y, x in np.ndindex(3, 3):
        spots[14 + 29 * y :, 15 + 35 * x :][:5, :5] = True
    truth = still.copy()
    truth[4, spots] += 100
    result = nlm.denoise(noisy(truth), axes="tyx", time_radius=time_radius)
    heights = (result - still)[:, spots].mean(axis=1) / 100
    assert heights[4] > 0.85
    assert np.abs(np.delete(heights, 4)).max() < 0.1


def test_bleaching_keeps_each_frames_mean():
    truth = moving((0, 0), 12) * 0.93 ** np.arange(12)[:, None, None] / 4
    counts = np.random.default_rng(0).poisson(truth).astype(np.float32)
    result = nlm.denoise(counts, axes="tyx", time_radius=8)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), counts.mean(axis=(1, 2)), rtol=0.005)


@pytest.mark.parametrize(
    ("shape", "axes", "chunks"),
    [((7, 40, 420), "tyx", (3, 40, 141)), ((4, 12, 16, 150), "tzyx", (2, 12, 16, 77))],
)
def test_any_tiling_gives_the_same_bits(shape, axes, chunks, tmp_path):
    truth = moving((0,) * (len(shape) - 2) + (1,), shape[0], shape[1:])
    movie = noisy(truth, np.geomspace(8, 30, shape[-1]))
    movie[1, ..., 5:9, 70:75] = np.nan
    model = nlm.fit(movie, axes=axes, time_radius=2, hot_pixels=True)
    whole = nlm.denoise(movie, model, workers=1)
    assert (np.isnan(whole) == np.isnan(movie)).all()
    np.testing.assert_array_equal(nlm.denoise(da.from_array(movie, chunks), model), whole)
    nlm.denoise_file(movie, tmp_path / "a.zarr", model, chunks=(1, *chunks[1:]), tile=chunks[1:])
    np.testing.assert_array_equal(nlm.open_image(tmp_path / "a.zarr").data, whole)


def test_only_the_last_time_axis_is_searched_and_channels_stay_apart():
    movies = noisy(np.stack([moving((0, 0), 3, (40, 40))] * 4).reshape(2, 2, 3, 40, 40))
    options = {"sigma": 20, "time_radius": 1}
    alone = nlm.denoise(movies[1, 0], axes="tyx", **options)
    np.testing.assert_array_equal(nlm.denoise(movies, axes="tctyx", **options)[1, 0], alone)
    last = nlm.denoise(np.moveaxis(movies[1, 0], 0, -1), axes="yxt", **options)
    np.testing.assert_array_equal(np.moveaxis(last, -1, 0), alone)


def test_alike_frames_are_pointed_out_but_stay_apart(caplog):
    caplog.set_level(logging.INFO, "nlm_stream")
    assert "time_radius" not in nlm.fit(noisy(moving((0, 0))), axes="tyx").statistics
    assert "time_radius" in caplog.text
    caplog.clear()
    unrelated = noisy(np.stack([scene(seed=n) for n in range(5)]))
    assert "time_radius" not in nlm.fit(unrelated, axes="tyx", time_radius="auto").statistics
    nlm.fit(unrelated, axes="tyx")
    assert "time_radius" not in caplog.text


def test_what_cannot_use_frames_is_refused_by_name():
    movie = noisy(moving((0, 0), 3, (32, 32)))
    with pytest.raises(nlm.InputError, match="edge cannot use time_radius"):
        nlm.denoise(movie, "edge", axes="tyx", time_radius=1)
    with pytest.raises(nlm.InputError, match="time_radius needs frames"):
        nlm.denoise(movie, axes="zyx", time_radius=1)
    model = nlm.fit(movie, axes="tyx", time_radius=1)
    with pytest.raises(nlm.InputError, match="model has a time_radius"):
        nlm.denoise(movie[0], model)


def test_each_cell_is_fetched_from_where_it_moved_to():
    ours = scene((42, 74))[None, None].astype(np.float32)
    theirs = np.roll(ours, (2, -3), (2, 3))
    followed = kernels.motion.followed(ours, theirs, theirs, (1, 32, 32), (0, 5, 5), 0.25, 0.0)
    np.testing.assert_array_equal(followed, ours[..., 5:-5, 5:-5])


def test_weak_events_keep_most_of_their_height_and_do_not_precede_their_cause():
    squares = sum((along % 16 - 8) ** 2 for along in np.indices((96, 96)))
    cells, times = squares <= 9, np.arange(15) - 7
    truth = 2.0 * cells * (1 + 0.75 * (times >= 0) * np.exp(-np.abs(times) / 4))[:, None, None]
    movie = noisy(truth, 1)
    result = nlm.denoise(movie, axes="tyx", time_radius=7, sigma=1)
    before, after = (each[:, cells].mean(1) - each[:3, cells].mean() for each in (movie, result))
    assert after[7] > 0.8 * before[7]
    assert np.abs(after[3:7] - before[3:7]).max() < 0.1 * before[7]


def test_runs_of_frames_are_found_as_by_a_two_sample_test():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(0, 2, (7, 30)), rng.uniform(0.1, 1, (7, 30))
    expected = np.zeros((7, 30))
    for run in (np.isin(range(7), range(t, t + n)) for n in (1, 2) for t in range(8 - n)):
        inside, outside = (np.average(values[f], 0, weights[f]) for f in (run, ~run))
        deviation = np.sqrt(1 / weights[run].sum(0) + 1 / weights[~run].sum(0))
        expected[run] = np.maximum(expected[run], np.abs(inside - outside) / deviation - 2)
    found = kernels.runs.excess(np.float32(values * weights), np.float32(weights), (1, 2, 4), 2.0)
    np.testing.assert_allclose(found, expected, atol=1e-4)
