import json
import logging

import dask
import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

import nlm_stream as nlm
from tests.engine.support import CLASSIC, noisy, stored


def refuse_to_compute(*_, **__):
    raise AssertionError("something was computed")


def test_denoise_returns_what_it_was_given():
    image = noisy((40, 50))
    expected = nlm.denoise(image, CLASSIC)
    assert type(expected) is np.ndarray

    chunked = da.from_array(image, ((3, 30, 7), (25, 25)))
    lazy = nlm.denoise(chunked, CLASSIC)
    assert lazy.chunks == chunked.chunks
    for source in chunked, zarr.array(image, chunks=(16, 16)), nlm.open_image(image):
        result = nlm.denoise(source, CLASSIC)
        assert isinstance(result, da.Array)
        assert np.array_equal(result.compute(), expected)

    for data in image, chunked:
        labelled = xarray.DataArray(data, {"x": np.arange(50) / 2}, ("y", "x"), "a", {"b": 1})
        result = nlm.denoise(labelled, CLASSIC)
        assert type(result.data) is type(data)
        xarray.testing.assert_identical(result.compute(), labelled.copy(data=expected))


def test_nothing_is_computed_when_nothing_is_left_to_estimate():
    image = noisy((6, 40, 50))
    chunked = da.from_array(image, 20)
    model = nlm.fit(image, CLASSIC)
    with dask.config.set(scheduler=refuse_to_compute):
        nlm.denoise(chunked, model, mask=chunked > 0, flat=chunked + 1)
        nlm.denoise(chunked, CLASSIC, sigma=10)
        with pytest.raises(AssertionError, match="computed"):
            nlm.denoise(chunked, CLASSIC)


def test_an_opened_image_can_be_indexed_in_any_way(tmp_path):
    image = noisy((6, 40, 50))
    data = nlm.open_image(stored(tmp_path / "a.zarr", image, (2, 16, 16))).data
    for index in np.s_[2], np.s_[:, ::-3, 7], np.s_[1, 2, 3], np.s_[3:3], np.s_[..., [1, 9]]:
        assert np.array_equal(data[index].compute(), image[index])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "clasic"}, "Did you mean 'classic'"),
        ({"sample": 0}, "sample"),
        ({"sample": 2}, "sample"),
        ({"workers": 0}, "workers"),
        ({"workers": 1.5}, "workers"),
        ({"dtype": "bool"}, "dtype"),
        ({"dtype": "nonsense"}, "dtype"),
        ({"nodata": "none"}, "nodata"),
        ({"slicewise": "yes"}, "slicewise"),
        ({"mask": np.ones((3, 3))}, r"mask has the shape \(3, 3\)"),
        ({"mask": "missing.tif"}, "does not exist"),
        ({"flat": np.ones((3, 3))}, r"flat has the shape \(3, 3\)"),
        ({"dark": np.ones((3, 3))}, r"dark has the shape \(3, 3\)"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise(noisy((20, 30)), **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tile": (8, 8, 8)}, "tile has 3 numbers"),
        ({"tile": (0, 8)}, "tile must be"),
        ({"tile": "8,8"}, "tile must be"),
        ({"chunks": 2.5}, "chunks must be"),
        ({"memory": "lots"}, "memory must be"),
        ({"memory": "GB"}, "memory must be"),
        ({"memory": 8}, "Give a unit"),
        ({"overwrite": "no"}, "overwrite must be"),
        ({"memory": -1}, "memory must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"series": 0}, "not a path"),
        ({"client": "tcp://127.0.0.1:1"}, "client must be"),
        ({"sigma": -1}, "sigma"),
    ],
)
def test_bad_options_of_a_job_are_refused_with_nothing_written(tmp_path, options, cause):
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise_file(noisy((20, 30)), tmp_path / "new" / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("option", [{"sigma": 1}, {"noise": "gaussian"}, {"sample": 1}])
def test_what_a_model_holds_is_refused_beside_it(option):
    image = noisy((20, 30))
    with pytest.raises(nlm.InputError, match="beside a model"):
        nlm.denoise(image, nlm.fit(image, CLASSIC, sigma=1), **option)


def test_a_job_reports_and_logs_but_prints_nothing(tmp_path, caplog, capsys):
    calls = []
    with caplog.at_level(logging.INFO, "nlm_stream"):
        report = nlm.denoise_file(
            noisy((64, 96)),
            tmp_path / "out.zarr",
            CLASSIC,
            tile=32,
            workers=2,
            progress=lambda *call: calls.append(call),
        )
    assert (report.tiles, report.tiles_computed, report.warnings) == (6, 6, ())
    assert [call for call in calls if call[0] == "denoising"] == [
        ("denoising", n, 6) for n in range(7)
    ]
    assert calls[0][0] == "first pass"
    assert json.loads(json.dumps(report.to_dict()))["plan"]["tile"] == [32, 32]
    for fact in "64 x 96", "axes yx", "Noise:", "classic", "2 threads (as asked)", "6 of 32 x 32":
        assert fact in caplog.text
    assert capsys.readouterr() == ("", "")


def test_an_image_made_by_hand_is_checked():
    with pytest.raises(nlm.InputError, match="scale needs a value"):
        nlm.denoise(nlm.Image(noisy((20, 30)), "yx", (1.0,), (None, None)))


def test_progress_true_prints_to_stderr(tmp_path, capsys):
    nlm.denoise_file(noisy((64, 96)), tmp_path / "out.zarr", CLASSIC, tile=32, progress=True)
    out, err = capsys.readouterr()
    assert not out and "denoising: 6 of 6" in err
