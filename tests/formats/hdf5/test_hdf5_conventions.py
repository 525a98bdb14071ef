"""The formats that are stored in HDF5."""

import json

import h5py
import nibabel
import numpy as np
import pytest

from nlm_stream import InputError, denoise_file
from nlm_stream.formats.registry import is_image, list_series, open_raster
from tests.formats.files import check
from tests.formats.support import noise, pixels_of

VALUES = noise((5, 9, 7))


def test_netcdf_dimensions_packing_and_helper_variables(tmp_path):
    stored = VALUES.astype("int16")
    stored[0, 0] = -32767  # What netCDF leaves where nothing was written.
    with h5py.File(tmp_path / "a.nc", "w") as file:
        field = file.create_dataset("field", data=stored, fillvalue=-32767)
        field.attrs.update(scale_factor=0.5, add_offset=10.0, coordinates="lat lon", units="K")
        file["lat"], file["lon"], file["quality"] = VALUES[0], VALUES[1], VALUES
        file["quality"].attrs["flag_values"] = [0, 1]
        file["ocean_time"], file["y"], file["x"] = (
            np.arange(5) * 6,
            np.arange(9) * -2.5,
            np.zeros(7),
        )
        file["ocean_time"].attrs["units"], file["y"].attrs["units"] = "hours since 2000-1-1", "km"
        for axis, name in enumerate(("ocean_time", "y", "x")):
            file[name].make_scale(name)
            field.dims[axis].attach_scale(file[name])
    expected = np.float32(np.where(stored < 0, np.nan, stored * 0.5 + 10))
    raster = open_raster(tmp_path / "a.nc")
    np.testing.assert_array_equal(pixels_of(raster), expected, strict=True)
    assert (raster.axes, raster.scale) == ("tyx", (6, 2.5, None))
    assert raster.units == ("hour", "kilometer", None)
    assert set(raster.native) == {"HDF5 attributes", "other datasets"}


def test_matlab_arrays_lie_reversed_after_a_header(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, kind in ("stack", "uint16"), ("names", "char"), ("roi", "logical"):
            file.create_dataset(name, data=VALUES).attrs["MATLAB_class"] = np.bytes_(kind)
        file["#refs#/a"] = VALUES
    assert is_image(tmp_path / "a.mat")
    check((tmp_path / "a.mat").rename(tmp_path / "no suffix"), VALUES, "?xy")


def test_minc_values_and_position_are_those_of_nibabel(tmp_path):
    with h5py.File(tmp_path / "a.mnc", "w") as file:
        for n, name in enumerate(("xspace", "zspace", "yspace")):
            stated = {"start": 3.0 * n, "step": n - 1.5, "spacing": np.bytes_("regular__")}
            file.create_dataset(f"minc-2.0/dimensions/{name}", data=0).attrs.update(stated)
        group = file.create_group("minc-2.0/image/0")
        group["image"], group["image-min"], group["image-max"] = (
            VALUES,
            -VALUES[..., 0] / 7,
            VALUES[..., 1] + 1.0,
        )
        group["image"].attrs.update(
            dimorder=np.bytes_("xspace,zspace,yspace"), valid_range=[0, 4095]
        )
        for name in ("image-min", "image-max"):
            group[name].attrs["dimorder"] = np.bytes_("xspace,zspace")
    raster, theirs = open_raster(tmp_path / "a.mnc"), nibabel.load(tmp_path / "a.mnc")
    np.testing.assert_allclose(raster.pixels[1:4, 2:9, 0:5], theirs.dataobj[1:4, 2:9, 0:5])
    assert (raster.axes, raster.scale) == ("xzy", (1.5, 0.5, 0.5))
    affine = np.transpose([*raster.placement.steps, raster.placement.corner])
    np.testing.assert_allclose(affine, theirs.affine[:3])


def test_bigdataviewer_setups_are_unsigned_series(tmp_path):
    values = np.stack([VALUES, VALUES + 32700])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for setup, time, level in np.ndindex(2, 2, 2):
            part = values[time, :, :: level + 1, :: level + 1] + setup
            file[f"t{time:05}/s{setup:02}/{level}/cells"] = part.view("int16")
        file["s00/resolutions"] = file["s01/resolutions"] = [[1, 1, 1], [2, 2, 1]]
    (tmp_path / "a.xml").write_text(
        "<SpimData><ViewSetup><id>1</id><voxelSize><unit>micron</unit><size>0.1 0.2 3</size>"
        "</voxelSize></ViewSetup></SpimData>"
    )
    assert [series.path for series in list_series(tmp_path / "a.h5")] == ["s00", "s01"]
    assert check(tmp_path / "a.h5", values + 1, "tzyx", "s01").scale == (None, 3, 0.2, 0.1)
    level = open_raster(tmp_path / "a.h5/t00001/s00/1/cells")
    np.testing.assert_array_equal(pixels_of(level), values[1, :, ::2, ::2])


def test_imaris_is_cropped_and_in_numeric_order(tmp_path):
    values = noise((11, 2, 3, 9, 7))

    def spell(group, **texts):
        group.attrs.update({k: np.frombuffer(str(v).encode(), "S1") for k, v in texts.items()})

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for t, c in np.ndindex(11, 2):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            group["Data"] = np.pad(values[t, c], [(0, 1), (0, 7), (0, 9)])
            spell(group, ImageSizeX=7, ImageSizeY=9, ImageSizeZ=3)
        extents = {"ExtMin0": -1, "ExtMax0": 6, "ExtMin1": 0, "ExtMax1": 18, "ExtMin2": 1}
        spell(file.create_group("DataSetInfo/Image"), **extents, ExtMax2=10, Unit="nm")
        stamps = {f"TimePoint{t + 1}": f"2020-01-01 00:00:{5 * t:02}.000" for t in range(11)}
        spell(file.create_group("DataSetInfo/TimeInfo"), **stamps)
        for c, name in enumerate(("β-actin", "DNA")):
            spell(file.create_group(f"DataSetInfo/Channel {c}"), Name=name, Color=f"{c} 1 0")
    raster = check(tmp_path / "a.ims", values, "tczyx")
    assert (raster.scale, raster.units[2]) == ((5, None, 3, 2, 1), "nanometer")
    assert raster.channel_names == ("β-actin", "DNA")
    assert raster.native["channel colours"] == ("00FF00", "FFFF00")
    with h5py.File(tmp_path / "a.ims", "a") as file:
        del file["DataSet/ResolutionLevel 0/TimePoint 4/Channel 1"]
    with pytest.raises(InputError, match=r"incomplete.*\(4, 1\)"):
        open_raster(tmp_path / "a.ims")
    one = open_raster(tmp_path / "a.ims/DataSet/ResolutionLevel 0/TimePoint 4/Channel 0/Data")
    np.testing.assert_array_equal(pixels_of(one), values[4, 0])


def test_the_image_key_of_a_subentry_marks_frames_to_copy(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/pco/data"] = VALUES
        file["entry/tomo/instrument/detector/data"] = h5py.SoftLink("/entry/pco/data")
        file["entry/tomo/instrument/detector/image_key"] = [2, 0, 3, 0, 1, 0, 0]
    assert open_raster(tmp_path / "a.nxs").copied == (0, 2, 4)
    projections = check(tmp_path / "a.nxs/entry/pco/data/projections", VALUES[[1, 3]], "???")
    assert projections.copied == ()


def test_the_log_points_to_the_flats_of_data_exchange(tmp_path, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = VALUES, VALUES[:2]
    with caplog.at_level("INFO", "nlm_stream"):
        open_raster(tmp_path / "a.h5")
    assert f"--flat {tmp_path / 'a.h5'}" in caplog.text


@pytest.mark.parametrize(("axes", "keys"), [("czyx", "czyx"), ("tyxs", "tyxc"), ("cyxs", None)])
def test_an_output_names_its_axes_for_ilastik_if_it_can(tmp_path, axes, keys):
    denoise_file(np.ones((2, 5, 6, 3), "u1"), tmp_path / "out.h5", axes=axes, sigma=0)
    with h5py.File(tmp_path / "out.h5") as file:
        tags = file["data"].attrs.get("axistags")
    assert (tags and "".join(axis["key"] for axis in json.loads(tags)["axes"])) == keys
