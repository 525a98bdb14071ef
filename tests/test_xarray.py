import dask.array as da
import numpy as np
import pytest
import xarray as xr

import nlm_stream as nlm
from tests.engine.support import CLASSIC, noisy

FIELD = noisy((2, 40, 50))


def dataset():
    plane = ("lat", "lon")
    return xr.Dataset(
        {
            "heat": (("time", *plane), FIELD, {"units": "K"}),
            "height": (plane, da.from_array(FIELD[1].astype("int16"), 20)),
            "land": (plane, FIELD[0] > 100),
            "quality": (plane, FIELD[0].astype("uint8"), {"flag_masks": [1, 2]}),
            "profile": (("time", "lat"), FIELD[..., 0]),
            "area_bounds": ((*plane, "corner"), noisy((40, 50, 4))),
            "name": (plane, np.full((40, 50), "a")),
            "crs": 0,
        },
        {"area": (plane, FIELD[0], {"bounds": "area_bounds"}), "lat": np.arange(40.0)},
        {"title": "a"},
    )


def test_a_dataset_has_its_images_denoised_and_the_rest_copied():
    given = dataset()
    result, expected = nlm.denoise(given, CLASSIC), dataset()
    assert result["height"].chunks == given["height"].chunks
    expected["heat"].data = nlm.denoise(FIELD, CLASSIC, axes="tyx")
    expected["height"].data = nlm.denoise(FIELD[1].astype("int16"), CLASSIC)
    xr.testing.assert_identical(result, expected)
    xr.testing.assert_identical(given, dataset())


def test_options_for_an_axis_apply_to_the_variables_that_have_it():
    data = xr.Dataset({"a": (("band", "u", "v"), FIELD), "b": (("u", "v"), FIELD[0])})
    result = nlm.denoise(data, CLASSIC, axes="cyx", channels=1)
    assert np.array_equal(result["a"], nlm.denoise(FIELD, CLASSIC, axes="cyx", channels=1))
    assert np.array_equal(result["b"], nlm.denoise(FIELD[0], CLASSIC))


def test_a_dataset_without_an_image_says_so(caplog):
    data = dataset()[["profile", "land"]]
    xr.testing.assert_identical(nlm.denoise(data), data)
    assert "no variable" in caplog.text


def test_a_refusal_names_the_variable():
    with pytest.raises(nlm.InputError, match=r"'heat'.*mask has the shape"):
        nlm.denoise(dataset(), mask=np.ones((3, 3)))


def test_coordinates_give_the_voxel_size_and_the_origin(tmp_path):
    coordinates = {
        "z": ("z", 10 + 2 * np.arange(8.0), {"units": "um"}),
        "y": ("y", 500 * np.arange(20.0), {"units": "nm"}),
        "x": ("x", 0.5 * np.arange(30.0), {"units": "um"}),
    }
    volume = xr.DataArray(np.zeros((8, 20, 30)), coordinates, ("z", "y", "x"))
    assert nlm.open_image(volume).scale == (2, 500, 0.5)
    assert nlm.fit(volume, "classic", sigma=1).statistics["search_radius"] == (1, 3, 3)
    uneven = volume.assign_coords(z=np.arange(8.0) ** 2)
    assert nlm.fit(uneven, "classic", sigma=1).statistics["search_radius"] == (3, 3, 3)
    nlm.denoise_file(volume, tmp_path / "a.ome.zarr", sigma=0)
    assert '"translation":[10.0,0.0,0.0]' in "".join(
        (tmp_path / "a.ome.zarr/zarr.json").read_text().split()
    )


def test_an_undecoded_fill_value_is_missing():
    values = FIELD[0].astype("int16")
    values[10:20, 15:30] = 90
    result = nlm.denoise(xr.DataArray(values, dims=("y", "x"), attrs={"_FillValue": 90}), CLASSIC)
    assert np.array_equal(result, nlm.denoise(values, CLASSIC, nodata=90))


def test_a_float_result_is_not_packed_into_the_inputs_type_again(tmp_path):
    array = xr.DataArray(FIELD[0].astype("int16"), dims=("y", "x"), name="a")
    array.encoding["dtype"] = "int16"
    result = nlm.denoise(array, CLASSIC, dtype="float32")
    result.to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert np.array_equal(xr.open_zarr(tmp_path / "a.zarr", consolidated=False)["a"], result)
