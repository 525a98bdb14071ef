import warnings

import numpy as np
import pytest
import xarray as xr

from nlm_stream import InputError
from nlm_stream.formats.metadata import cf
from tests.formats.support import pixels_of, raster_of

STORED = np.arange(-6, 6).reshape(3, 4)


def decoded(dtype, attributes):
    """With NaN for what is missing."""
    raster = cf.decode(raster_of(STORED.astype(dtype), "yx"), attributes)
    values = pixels_of(raster)
    assert values.dtype == raster.pixels.dtype
    return np.where(values == raster.nodata, np.nan, values)


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("int16", {"_FillValue": np.int16(-1)}),
        ("float32", {"_FillValue": np.float32(-1), "missing_value": np.float32([2, 3])}),
        ("int16", {"_FillValue": np.int16(-1), "scale_factor": 0.01, "add_offset": 273.0}),
        ("int32", {"missing_value": np.int32(0), "scale_factor": -2.0}),
        ("int8", {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
        ("int8", {"_Unsigned": "true", "scale_factor": 0.5}),
        ("uint8", {"_Unsigned": "false"}),
    ],
)
def test_values_are_those_that_xarray_decodes(dtype, attributes):
    with warnings.catch_warnings(action="ignore"):
        theirs = xr.decode_cf(xr.Dataset({"a": (("y", "x"), STORED.astype(dtype), attributes)}))
        np.testing.assert_allclose(decoded(dtype, attributes), theirs["a"], rtol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "attributes", "scale"),
    [
        ("int16", {"valid_range": [-2, 3]}, 1),
        ("float32", {"valid_min": -2, "valid_max": 3.0}, 1),
        ("int16", {"valid_range": [-2, 3], "scale_factor": 0.5}, 0.5),
        ("int16", {"valid_range": [-1.0, 1.5], "scale_factor": 0.5}, 0.5),
    ],
)
def test_values_outside_the_valid_range_are_missing(dtype, attributes, scale):
    expected = np.where((STORED >= -2) & (STORED <= 3), STORED * scale, np.nan)
    np.testing.assert_array_equal(decoded(dtype, attributes), expected)


def test_odd_attributes():
    raster = raster_of(STORED.astype("float32"), "yx")
    assert cf.decode(raster, {"_FillValue": "AAAAAAAA8L8="}).nodata == -1
    assert cf.decode(raster, {"missing_value": b"-2"}).pixels is raster.pixels
    assert cf.decode(raster, {"_FillValue": np.nan, "missing_value": "none"}) is raster
    with pytest.raises(InputError, match="scale_factor"):
        cf.decode(raster, {"scale_factor": 0})


def test_coordinates_give_axes_steps_and_channel_names():
    coordinates = [
        (np.array(["2020-01-01T00:00", "2020-01-01T00:01"], "datetime64[m]"), {}),
        (["red", "green"], {}),
        ([0, 1, 3], {"units": "m", "axis": "Z"}),
        (np.float32([0.9, 0.6, 0.3]), {"units": b"um"}),
        ([10, 20, 30], {"units": "degrees_east"}),
    ]
    raster = cf.with_coordinates(raster_of(np.zeros((2, 2, 3, 3, 3)), "?c?y?"), coordinates)
    assert (raster.axes, raster.channel_names) == ("tczyx", ("red", "green"))
    assert raster.scale == (60, None, None, 0.3, None)
    assert raster.units == ("second", None, None, "micrometer", None)
