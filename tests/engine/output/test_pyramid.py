import warnings

import numpy as np
import pytest
import tifffile
import zarr
from scipy.ndimage import center_of_mass

import nlm_stream as nlm
from nlm_stream.engine.output.pyramid import shrink
from tests.engine.support import CLASSIC, interrupt, noisy, read


def halved(values):
    padded = np.pad(values, [(0, n % 2) for n in values.shape], constant_values=np.nan)
    z, y, x = padded.shape
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(padded.reshape(z // 2, 2, y // 2, 2, x // 2, 2), axis=(1, 3, 5))


def test_each_level_is_the_mean_of_the_one_before_even_after_an_interruption(tmp_path):
    image = noisy((5, 129, 255), "float64")
    image[:, 10:21, 30:35] = np.nan
    out, options = tmp_path / "out.ome.zarr", {"sigma": 10, "levels": 3, "tile": (3, 33, 50)}
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(image, out, CLASSIC, progress=interrupt("pyramid", 1), **options)
    assert nlm.denoise_file(image, out, CLASSIC, **options).tiles_computed == 0
    expected = nlm.denoise(image, CLASSIC, sigma=10)
    for level in "012":
        assert np.allclose(read(out / level), expected, rtol=1e-12, equal_nan=True)
        expected = halved(expected)


@pytest.mark.parametrize(
    ("name", "voxel", "depths"),
    [
        ("a.ome.zarr", "1,1,1", [33, 17, 9, 5]),
        ("a.ome.zarr", "2,1,1", [33, 33, 17, 9]),
        ("a.ome.zarr", "0.4,0.1,0.1um", [33, 33, 33, 17]),
        ("a.ome.tif", "1,1,1", [33, 33, 33, 33]),
    ],
)
def test_z_is_halved_once_voxels_are_about_cubic(tmp_path, name, voxel, depths):
    image = np.zeros((33, 49, 55), "float32")
    image[8:16, 24:32, 16:24] = 1
    out = tmp_path / name
    nlm.denoise_file(image, out, CLASSIC, sigma=0, levels=4, voxel_size=voxel)
    if name.endswith(".tif"):
        with tifffile.TiffFile(out) as tiff:
            assert [level.shape[0] for level in tiff.series[0].levels] == depths
        return
    centres = []
    for n, dataset in enumerate(zarr.open_group(out).attrs["ome"]["multiscales"][0]["datasets"]):
        values, (scale, shift) = read(out / str(n)), dataset["coordinateTransformations"]
        assert len(values) == depths[n]
        centres.append(np.multiply(center_of_mass(values), scale["scale"]) + shift["translation"])
    np.testing.assert_allclose(centres, [centres[0]] * 4)


def test_nodata_is_left_out_and_never_made():
    values = np.array([[9, 9, 9, 20, 8, 10, 255], [9, 9, 9, 9, 8, 10, 254]], "uint8")
    assert shrink(values, (2, 2), np.uint8(9)).tolist() == [[9, 20, 10, 254]]


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float16", "float32", "float64"])
def test_the_largest_values_survive(dtype):
    largest = (np.finfo if "f" in dtype else np.iinfo)(dtype).max
    assert (shrink(np.full((3, 3), largest, dtype), (2, 2), None) == largest).all()
