"""What an output says about its pixels is read back, or its loss is reported."""

import json

import h5py
import numpy as np
import ome_types
import pytest
import tifffile
import zarr

from nlm_stream.engine.output.staging.guards import record_at
from nlm_stream.errors import InputError
from nlm_stream.formats.metadata import appearance
from nlm_stream.formats.metadata.ome_xml import describe_images
from nlm_stream.formats.raster import PerChannel
from nlm_stream.formats.registry import open_raster
from tests.formats.support import PROVENANCE, noise, pixels_of, raster_of, save

MEANING = {
    "scale": (2.0, 0.3, None, 0.1, 0.125),
    "units": ("minute", "micrometer", None, "micrometer", "micrometer"),
    "channel_names": ('<a&b>"', "µ"),
    "origin": (4.0, 0.6, 0.0, -2.0, 5.0),
    "nodata": 7,
}
VALUES = noise((2, 3, 2, 9, 8))
NAMES = ["a.tif", "a.ome.tif", "a", "a.h5", "a.HDF5", "a.zarr", "a.ome.zarr"]


@pytest.mark.parametrize("name", NAMES)
def test_meaning_origin_and_provenance_are_read_back(tmp_path, name):
    assert save(raster_of(VALUES, "tzcyx", **MEANING), tmp_path / name).warnings == ()
    back = open_raster(tmp_path / name)
    order = [back.axes.index(axis) for axis in "tzcyx"]
    np.testing.assert_array_equal(pixels_of(back).transpose(order), VALUES, strict=True)
    for field in "scale", "units", "origin":
        assert tuple(getattr(back, field)[axis] for axis in order) == MEANING[field]
    assert (back.channel_names, back.nodata, back.warnings) == (MEANING["channel_names"], 7, ())
    assert record_at(str(tmp_path / name)) == PROVENANCE


def test_what_is_no_output_has_no_provenance(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    save(raster_of(VALUES, "tzcyx"), tmp_path / "cut.tif")
    (tmp_path / "cut.tif").write_bytes((tmp_path / "cut.tif").read_bytes()[:500])
    for name in "a.npy", "cut.tif", "absent.tif":
        assert record_at(str(tmp_path / name)) == {}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("key", "value", "kept_by"),
    [
        (appearance.CHANNEL_COLOURS, ("FF8000", "0000FF"), ("a.tif", "a.ome.tif", "a.ome.zarr")),
        (appearance.CHANNEL_TABLES, (bytes(range(255, -1, -1)) * 3,) * 2, ("a.tif",)),
        (appearance.DISPLAY_RANGES, ((5, 90), (-1, 300)), ("a.tif", "a.ome.zarr")),
        (appearance.DISPLAY_RANGES, ((5, 90),) * 3, ()),
    ],
)
def test_how_channels_are_shown_is_kept_or_reported(tmp_path, name, key, value, kept_by):
    raster = raster_of(VALUES, "tzcyx", native={key: PerChannel(value)})
    warnings = save(raster, tmp_path / name).warnings
    assert [key in warning for warning in warnings] == ([] if name in kept_by else [True])
    if name in kept_by:
        back = open_raster(tmp_path / name)
        assert appearance.colour_tables(raster) in ((), appearance.colour_tables(back))
        assert key != appearance.DISPLAY_RANGES or back.native[key] == value


def test_what_else_ome_xml_says_is_reported_as_lost(tmp_path):
    channels = {"Name": ["a", "b"], "Color": [-1, -1]}
    for name, more in ("bare", {}), ("rich", {"EmissionWavelength": [500, 600]}):
        stated = {"axes": "TZCYX", "Channel": channels | more}
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", VALUES, metadata=stated)
    assert save(open_raster(tmp_path / "bare.ome.tif"), tmp_path / "a.zarr").warnings == ()
    (warning,) = save(open_raster(tmp_path / "rich.ome.tif"), tmp_path / "b.ome.tif").warnings
    assert "OME metadata (EmissionWavelength)" in warning


@pytest.mark.parametrize(
    ("storage", "chunks", "codec"),
    [
        ({}, None, None),
        ({"chunks": (1, 2, 1, 4, 99)}, (1, 2, 1, 4, 8), None),
        ({"compression": "gzip"}, VALUES.shape, "gzip"),
    ],
)
def test_hdf5_is_plain_to_other_readers(tmp_path, storage, chunks, codec):
    save(raster_of(VALUES, "tzcyx", **MEANING), tmp_path / "a.h5", **storage)
    with h5py.File(tmp_path / "a.h5") as file:
        data = file["data"]
        np.testing.assert_array_equal(data[()], VALUES, strict=True)
        assert (list(file), data.chunks, data.compression) == (["data"], chunks, codec)
        assert [dimension.label for dimension in data.dims] == list("tzcyx")
        assert data.attrs["element_size_um"].tolist() == [0.3, 0.1, 0.125]


def test_hdf5_refuses_a_codec_that_would_need_a_plugin(tmp_path):
    with pytest.raises(InputError, match="gzip"):
        save(raster_of(VALUES, "tzcyx"), tmp_path / "a.h5", compression="blosc")


def test_several_images_are_described_in_one_document():
    images = [
        ("µ", raster_of(VALUES, "tzcyx", **MEANING)),
        ("b", raster_of(noise((9, 8, 3)), "yxs")),
    ]
    first, second = ome_types.from_xml(describe_images(images), validate=False).images
    assert (first.name, first.pixels.size_z, first.pixels.physical_size_x) == ("µ", 3, 0.125)
    assert (second.name, second.pixels.size_c, len(second.pixels.channels)) == ("b", 3, 3)


RECORD_VERSION_2 = """{
  "format_version": 2, "provenance": {"version": "0.2.0"}, "axes": "yx", "scale": [0.5, null],
  "units": ["nanometer", null], "channel_names": [], "alpha": [], "origin": [-1.5, 40.0]
}"""


def test_the_second_version_of_the_record_still_reads(tmp_path):
    array = zarr.create_array(tmp_path, shape=(4, 4), dtype="float32")
    array.attrs["nlm_stream"] = json.loads(RECORD_VERSION_2)
    raster = open_raster(tmp_path)
    assert (raster.origin, raster.scale, raster.warnings) == ((-1.5, 40), (0.5, None), ())
    assert raster.provenance == {"version": "0.2.0"}
