"""Calls that could quietly do something else than was meant, and what they say or do instead."""

import dataclasses
import subprocess
import sys

import dask.array as da
import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr

import nlm_stream as nlm
from nlm_stream.engine import rounding
from nlm_stream.engine.source import foreign
from tests.engine.support import CLASSIC, noisy, read, snapshot, stored

IMAGE = noisy((40, 50))
LEFT = np.indices(IMAGE.shape)[1] < 20
COUNTS = np.random.default_rng(0).poisson(0.2, (64, 64)).astype("uint16")


def with_one(value):
    image = IMAGE.copy()
    image[3, 4] = value
    return image


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (COUNTS, {}, "--dtype float32"),
        (100 + 3 * COUNTS, {"sigma": 5}, "--dtype float32"),
        (IMAGE / 200, {"dtype": "uint8", "sigma": 0}, "few steps of uint8"),
        (IMAGE / 10 + 3e4, {"dtype": "float16"}, "few steps of float16"),
        (with_one(300), {"dtype": "uint8"}, "to 300, and uint8 holds only 0 to 255"),
        (with_one(-7).astype("int16"), {"dtype": "uint16"}, "from -7"),
        (with_one(1e6), {"dtype": "float16"}, "clipped"),
        (with_one(np.nan), {"dtype": "int32"}, "NaN becomes 0"),
        (with_one(-9), {"dtype": "uint8", "nodata": -9}, "cannot hold the nodata value -9"),
        (IMAGE, {"dtype": "uint8"}, None),
        (IMAGE.astype("uint16") * LEFT, {}, "nodata=0"),
        (with_one(np.nan).astype("float64"), {"dtype": "float32"}, None),
        (COUNTS, {"dtype": "float32"}, None),
        (COUNTS, {"sigma": 0}, None),
    ],
)
def test_what_the_results_type_loses_is_told(tmp_path, caplog, image, options, words):
    nlm.denoise(image, CLASSIC, **options)
    said = tuple(caplog.messages)
    assert [words in each for each in said] == ([True] if words else [])
    assert nlm.denoise_file(image, tmp_path / "a.zarr", CLASSIC, **options).warnings == said


def test_a_narrower_type_is_told_of_where_not_every_pixel_is_read(tmp_path, caplog, monkeypatch):
    nlm.denoise(da.from_array(IMAGE), CLASSIC, sigma=10, dtype="uint8")
    assert "outside 0 to 255 is clipped, and any NaN becomes 0" in caplog.text
    monkeypatch.setattr(rounding, "_MOST_READ_WHOLE", 100)
    source = stored(tmp_path / "a.zarr", IMAGE, (20, 20))
    report = nlm.denoise_file(source, tmp_path / "b.zarr", CLASSIC, dtype="uint8")
    assert report.warnings == (caplog.messages[0],)


def test_every_function_shows_warnings_with_no_logging_set_up(tmp_path):
    for number in 0, 1, 2, 5:
        tifffile.imwrite(tmp_path / f"s{number}.tif", IMAGE)
    code = """if True:
        import sys, nlm_stream as nlm
        options = {"sigma": 0, "axes": "tyx"}
        nlm.open_image(".")
        for call in nlm.fit, nlm.denoise, nlm.preview:
            print("next", file=sys.stderr)
            call(".", **options)
    """
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert ["gap" in part for part in run.stderr.split("next\n")] == [True] * 4, run.stderr
    assert not run.stdout


def test_a_masked_array_keeps_its_mask_and_what_is_under_it_touches_nothing(tmp_path):
    masked = np.ma.array(np.where(LEFT, IMAGE, 1e6), mask=~LEFT, fill_value=-1)
    expected = nlm.denoise(masked.data, CLASSIC, mask=LEFT)
    assert nlm.denoise(masked, CLASSIC).fill_value == -1
    lazy = da.from_array(masked, 16, asarray=False)
    for number, source in enumerate([masked, lazy, nlm.open_image(lazy), nlm.open_image(masked)]):
        result = nlm.denoise(source, CLASSIC)
        result = result.compute() if number else result
        assert np.array_equal(result.mask, ~LEFT) and np.array_equal(result.data, expected)
        report = nlm.denoise_file(source, tmp_path / f"{number}.zarr", CLASSIC, tile=24)
        assert np.array_equal(read(tmp_path / f"{number}.zarr"), expected)
        assert "mask of missing pixels" in report.warnings[0]


def test_the_missing_pixels_of_a_mask_are_outside():
    expected = nlm.denoise(IMAGE, CLASSIC, mask=LEFT)
    for mask in np.where(LEFT, 1, np.nan), np.ma.array(np.ones(LEFT.shape), mask=~LEFT):
        assert np.array_equal(nlm.denoise(IMAGE, CLASSIC, mask=mask), expected)


class Sliceable:
    shape = IMAGE.shape
    values_read = 0

    def __getitem__(self, region):
        self.values_read += IMAGE[region].size
        return IMAGE[region]


def test_another_librarys_array_is_not_read_when_it_is_opened(monkeypatch):
    monkeypatch.setattr(foreign, "_LARGEST_READ_WHOLE", 100)
    array = Sliceable()
    image = nlm.open_image(array)
    assert array.values_read == 1
    assert np.array_equal(image.data.compute(), IMAGE)


def test_an_open_hdf5_dataset_gives_a_result_that_outlives_its_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        result = nlm.denoise(file.create_dataset("a", data=IMAGE, chunks=(8, 8)), CLASSIC)
    assert type(result) is np.ndarray
    assert np.array_equal(result, nlm.denoise(IMAGE, CLASSIC))


@pytest.mark.parametrize(
    "derive",
    [
        lambda path: dataclasses.replace(nlm.open_image(path), scale=(2, 2)),
        lambda path: nlm.open_image(path).data[2:] + 1,
        lambda path: nlm.Image(da.from_zarr(str(path)), "yx", (1, 1), (None, None)),
        lambda path: xr.DataArray(nlm.open_image(path).data, dims=("y", "x")),
    ],
)
def test_an_array_made_from_a_file_still_guards_it(tmp_path, derive):
    path = stored(tmp_path / "a.zarr", IMAGE, (20, 20))
    before = snapshot(tmp_path)
    with pytest.raises(nlm.InputError, match="never touched"):
        nlm.denoise_file(derive(path), path, CLASSIC, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_variable_that_xarray_opened_guards_its_store(tmp_path, chunks):
    path, options = tmp_path / "a.zarr", {"consolidated": False}
    xr.DataArray(IMAGE, dims=("y", "x"), name="a").to_zarr(path, **options)
    variable = xr.open_zarr(path, chunks=chunks, **options)["a"]
    with pytest.raises(nlm.InputError, match="never touched"):
        nlm.denoise_file(variable, path, CLASSIC, overwrite=True)


def test_an_image_with_a_replaced_scale_keeps_the_rest_of_its_metadata(tmp_path):
    nlm.denoise_file(with_one(-9), tmp_path / "a.zarr", sigma=0, nodata=-9)
    image = dataclasses.replace(nlm.open_image(tmp_path / "a.zarr"), scale=(2, 2))
    expected = nlm.denoise(with_one(-9), CLASSIC, nodata=-9)
    assert np.array_equal(nlm.denoise(image, CLASSIC).compute(), expected)


def test_a_nifti_mask_is_laid_on_by_its_affine_or_the_difference_is_told(tmp_path, caplog):
    affine = np.diag([2.0, 3, 4, 1])
    nibabel.Nifti1Image(IMAGE[..., None], affine).to_filename(tmp_path / "a.nii")
    mask = nibabel.Nifti1Image(LEFT[..., None].astype("uint8"), affine)
    mask.as_reoriented([[0, -1], [1, -1], [2, 1]]).to_filename(tmp_path / "mirrored.nii")
    result = nlm.denoise(tmp_path / "a.nii", CLASSIC, mask=tmp_path / "mirrored.nii").compute()
    assert np.array_equal((result[..., 0] != IMAGE).any(axis=0), LEFT[0])
    assert not caplog.messages

    affine[0, 3] = 10
    nibabel.Nifti1Image(mask.dataobj, affine).to_filename(tmp_path / "moved.nii")
    nlm.fit(tmp_path / "a.nii", CLASSIC, mask=tmp_path / "moved.nii")
    assert "mask's coordinates" in caplog.text


@pytest.mark.parametrize("name", ["mask", "flat", "dark"])
def test_an_xarray_is_laid_on_by_its_labels_or_the_difference_is_told(caplog, name):
    coordinates = {"u": np.arange(40.0), "v": np.arange(40.0)}
    image = xr.DataArray(IMAGE[:, :40], coordinates)
    extra = xr.DataArray(LEFT[:, :40] + (name == "flat") * 1.0, coordinates)
    result = nlm.denoise(image, CLASSIC, **{name: extra[:, ::-1].T})
    assert np.array_equal(result, nlm.denoise(image.values, CLASSIC, **{name: extra.values}))
    assert not caplog.messages
    nlm.fit(image, CLASSIC, **{name: extra.assign_coords(u=extra.u + 3)})
    assert f"{name}'s coordinates" in caplog.text


@pytest.mark.parametrize(
    ("region", "size", "told"),
    [(":30,5:", (1, 1), False), ("10:,5:", (1, 1), True), (":30,5:", (2, 1), True)],
)
def test_an_ome_zarr_mask_that_lies_elsewhere_is_told_of(tmp_path, caplog, region, size, told):
    image, mask = tmp_path / "a.ome.zarr", tmp_path / "m.ome.zarr"
    nlm.denoise_file(IMAGE, image, sigma=0, region=":30,5:", voxel_size="1,1um")
    size = "{},{}um".format(*size)
    nlm.denoise_file(LEFT * 1, mask, sigma=0, region=region, voxel_size=size)
    nlm.fit(image, CLASSIC, mask=mask)
    assert ("mask's coordinates" in caplog.text) == told
