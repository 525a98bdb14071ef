"""What xarray and OME-Zarr say around a zarr array."""

import numpy as np
import pytest
import xarray as xr
import zarr

from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.support import noise, pixels_of, raster_of, save

VALUES = noise((3, 6, 8), "float32").round() + 1
VALUES[1, 2:4, 3:5] = np.nan
DIMENSIONS = ("time", "y", "x")


def from_xarray(path, zarr_format, encoding, **coordinates):
    field = xr.DataArray(VALUES, coordinates, DIMENSIONS, "field", {"units": "K"})
    field.to_zarr(path, encoding={"field": encoding}, zarr_format=zarr_format, consolidated=False)
    return path


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "_FillValue": -1},
        {"dtype": "uint8", "_FillValue": 0},
        {"dtype": "float32", "_FillValue": -9999.0},
        {"dtype": "int16", "missing_value": -5},
        {"dtype": "int16", "_FillValue": -32768, "scale_factor": 0.25, "add_offset": 50.0},
    ],
)
def test_a_variable_is_read_and_written_as_xarray_means_it(tmp_path, zarr_format, encoding):
    raster = open_raster(from_xarray(tmp_path / "a.zarr", zarr_format, encoding))
    found = pixels_of(raster)
    np.testing.assert_array_equal(np.where(found == raster.nodata, np.nan, found), VALUES)
    assert raster.axes == "tyx"

    zarr.create_group(tmp_path / "b.zarr")
    save(raster, tmp_path / "b.zarr/copy.zarr")
    (tmp_path / "b.zarr/copy.zarr.partial").rmdir()
    copy = xr.open_zarr(tmp_path / "b.zarr", consolidated=False, chunks=None)["copy.zarr"]
    np.testing.assert_array_equal(copy, VALUES)
    assert copy.attrs["units"] == "K"


def test_the_default_fill_value_of_a_lone_array_marks_nothing(tmp_path):
    names = {"_ARRAY_DIMENSIONS": ["y", "x"]}
    zarr.create_array(tmp_path / "a.zarr", data=noise((6, 8)), zarr_format=2, attributes=names)
    assert open_raster(tmp_path / "a.zarr").nodata is None


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_coordinates_give_the_voxel_size_and_are_no_images(tmp_path, zarr_format):
    coordinates = {
        axis: (axis, np.arange(n) / 2, {"units": "um"}) for axis, n in (("y", 6), ("x", 8))
    }
    coordinates["height"] = ("y", "x"), np.ones((6, 8))
    path = from_xarray(tmp_path / "a.zarr", zarr_format, {}, **coordinates)
    assert [(s.path, s.auxiliary) for s in list_series(path)] == [
        ("field", False),
        ("height", True),
    ]
    raster = open_raster(path)
    assert (raster.scale, raster.units[1:]) == ((None, 0.5, 0.5), ("micrometer",) * 2)
    assert "coordinates" in save(raster, tmp_path / "b.zarr").warnings[0]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("extra", ["labels", "tables"])
def test_the_loss_of_labels_and_tables_is_reported(tmp_path, zarr_format, extra):
    path = tmp_path / "a.ome.zarr"
    save(raster_of(noise((6, 8)), "yx"), path, zarr_format=zarr_format)
    assert not save(open_raster(path), tmp_path / "b.ome.zarr").warnings
    group = zarr.create_group(path / extra, zarr_format=zarr_format)
    group.create_array("nuclei", data=noise((6, 8)))
    assert extra in save(open_raster(path), tmp_path / "c.ome.zarr").warnings[0]


@pytest.mark.parametrize("level", ["s0/image", "a/b/c/d/image"])
def test_a_level_may_lie_below_bare_folders(tmp_path, level):
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space"} for n in "yx")]
    steps = [{"type": "scale", "scale": [1, 2, 2]}]
    image = {"axes": axes, "datasets": [{"path": level, "coordinateTransformations": steps}]}
    zarr.create_group(tmp_path, zarr_format=2, attributes={"multiscales": [image]})
    zarr.create_array(tmp_path / level, data=noise((5, 6, 8)), zarr_format=2)
    for source in (tmp_path, tmp_path / level)[: 2 if level == "s0/image" else 1]:
        assert (open_raster(source).axes, open_raster(source).scale) == ("cyx", (None, 2, 2))
