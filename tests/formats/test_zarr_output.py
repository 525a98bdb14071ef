import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import yaozarrs
import zarr
from hypothesis import given
from hypothesis import strategies as st

from nlm_stream import InputError
from nlm_stream.engine.output.choice import plan_output
from nlm_stream.formats.format import Storage
from nlm_stream.formats.registry import open_raster
from nlm_stream.geometry.regions import pieces, whole
from tests.formats.support import PROVENANCE, in_turn, noise, pixels_of, raster_of, save, stage

MEANING = {
    "scale": (None, 0.3, 0.1, 0.1),
    "units": (None, "micrometer", "micrometer", "micrometer"),
    "channel_names": ('<a&b>"', "µ"),
    "nodata": 7,
}


def through_tensorstore(path):
    driver = "zarr3" if (path / "zarr.json").exists() else "zarr"
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(path)}}
    return tensorstore.open(spec).result().read().result()


@pytest.mark.parametrize("compression", [None, "blosc-zstd", "zstd", "gzip", "none"])
@pytest.mark.parametrize("storage", [{}, {"zarr_format": 2}, {"shards": (1, 4, 32, 32)}])
def test_a_plain_array_keeps_its_pixels_and_their_meaning(tmp_path, storage, compression):
    values, path = noise((2, 5, 40, 33)), tmp_path / "out.ZARR"
    output = save(raster_of(values, "czyx", **MEANING), path, compression=compression, **storage)
    np.testing.assert_array_equal(through_tensorstore(path), values)
    raster = open_raster(path)
    np.testing.assert_array_equal(pixels_of(raster), values)
    assert {name: getattr(raster, name) for name in MEANING} == MEANING
    assert (raster.axes, raster.native, output.warnings) == ("czyx", {}, ())
    assert zarr.open_array(path).attrs["nlm_stream"]["provenance"] == PROVENANCE


@pytest.mark.parametrize("storage", [{}, {"zarr_format": 2}, {"shards": (1, 4, 32, 32)}])
def test_ome_zarr_is_valid_and_reads_back(tmp_path, storage):
    values, path = noise((2, 5, 40, 33)), tmp_path / "out.ome.zarr"
    save(raster_of(values, "czyx", **MEANING), path, levels=3, **storage)
    yaozarrs.validate_zarr_store(path)
    np.testing.assert_array_equal(through_tensorstore(path / "0"), values)
    np.testing.assert_array_equal(through_tensorstore(path / "2"), values[..., ::4, ::4])
    raster = open_raster(path)
    assert {name: getattr(raster, name) for name in MEANING} == MEANING
    lowest = open_raster(path / "2")
    assert lowest.scale == (None, 0.3, 0.4, 0.4)
    assert lowest.origin == pytest.approx((0, 0, 0.15, 0.15))


@pytest.mark.parametrize(
    ("axes", "order", "stored"),
    [
        ("xyz", (2, 1, 0), (3, 4, 18)),
        ("yxs", (2, 0, 1), (3, 18, 4)),
        ("xctyzt", (2, 5, 1, 4, 3, 0), (6, 4, 3, 2, 18)),
        ("ysxc", (3, 1, 0, 2), (8, 18, 3)),
    ],
)
def test_ome_zarr_takes_any_order_of_axes(tmp_path, axes, order, stored):
    values, path = noise((18, 4, 3, 2, 3, 2)[: len(axes)], "float32"), tmp_path / "out.ome.zarr"
    output = save(raster_of(values, axes), path)
    yaozarrs.validate_zarr_store(path)
    expected = values.transpose(order).reshape(stored)
    np.testing.assert_array_equal(through_tensorstore(path / "0"), expected)
    assert bool(output.warnings) == (axes != "xyz")


@given(
    name=st.sampled_from(["o.zarr", "o.ome.zarr", "o.nii"]),
    axes=st.sampled_from(["yx", "xzy", "ysxc", "tytx"]),
    storage=st.sampled_from([Storage(), Storage(zarr_format=2), "shards"]),
    data=st.data(),
)
def test_a_unit_is_there_once_written_even_if_zero(tmp_path_factory, name, axes, storage, data):
    shape = data.draw(st.tuples(*(st.integers(1, 7 if a in "zyx" else 2) for a in axes)))
    values = noise(shape) * data.draw(st.integers(0, 1))
    if storage == "shards":
        storage = Storage(shards=tuple({"y": 4, "x": 6}.get(axis, 1) for axis in axes))
    storage = Storage() if name == "o.nii" else storage
    staging = tmp_path_factory.mktemp("staging")
    output = plan_output(staging / name, raster_of(values, axes), storage, (3,) * len(axes))
    level = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(output)).levels(str(staging))[0]))
    for _, region in pieces(whole(shape), output.unit):
        with pytest.raises(InputError):
            level[region]
        level.write(region, values[region])
    np.testing.assert_array_equal(level[whole(shape)], values)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
def test_unfinished_work_has_no_metadata_and_finished_work_no_leftovers(tmp_path, name):
    values = noise((40, 33))
    output = plan_output(tmp_path / name, raster_of(values, "yx"), Storage(), (16, 16))
    assert not list(tmp_path.iterdir())
    stage(output, str(tmp_path), values)
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert all(file.name.isdigit() for file in files)
    files[0].with_suffix(".0f.partial").touch()
    output.finish(str(tmp_path), PROVENANCE, in_turn)
    assert not list(Path(output.finish(str(tmp_path), PROVENANCE, in_turn)).rglob("*.partial"))


def test_the_default_pyramid_covers_odd_edges(tmp_path):
    raster = raster_of(np.zeros((3, 1025, 300), "uint8"), "zyx")
    output = plan_output(tmp_path / "o.ome.zarr", raster, Storage(), (1, 64, 64))
    assert output.shapes == ((3, 1025, 300), (2, 513, 150), (1, 257, 75), (1, 129, 38))


@pytest.mark.parametrize(
    ("name", "storage", "cause"),
    [
        ("o.zarr", {"zarr_format": 4}, "2 or 3"),
        ("o.zarr", {"zarr_format": 2, "shards": (8, 8)}, "no shards"),
        ("o.zarr", {"chunks": (3, 3), "shards": (8, 8)}, "multiple"),
        ("o.zarr", {"compression": "zstdd"}, "'zstd'"),
        ("o.zarr", {"levels": 2}, "pyramid"),
        ("o.ome.zarr", {"levels": 0}, "1 or more"),
        ("o.ome.zarr", {"levels": 10**9}, "at most 5"),
        ("o.mrc", {"chunks": (8, 8)}, "does not apply"),
        ("o.jpg", {}, "suffix .jpg"),
    ],
)
def test_bad_options_are_refused(tmp_path, name, storage, cause):
    with pytest.raises(InputError, match=cause):
        plan_output(tmp_path / name, raster_of(noise((16, 16)), "yx"), Storage(**storage), (8, 8))


RECORD_VERSION_1 = """{
  "format_version": 1, "provenance": {"version": "0.1.0"}, "nodata": "-inf", "axes": "yxs",
  "scale": [0.5, 0.25, null], "units": ["nanometer", "nanometer", null],
  "channel_names": ["grey", "opacity"], "alpha": [1]
}"""


def test_the_first_version_of_the_record_still_reads(tmp_path):
    array = zarr.create_array(tmp_path, shape=(4, 4, 2), dtype="float32")
    array.attrs["nlm_stream"] = json.loads(RECORD_VERSION_1)
    raster = open_raster(tmp_path)
    assert (raster.axes, raster.scale, raster.alpha) == ("yxs", (0.5, 0.25, None), (1,))
    assert (raster.nodata, raster.units[0]) == (-np.inf, "nanometer")
    array.attrs["nlm_stream"] = json.loads(RECORD_VERSION_1) | {"format_version": 3}
    assert "upgrade" in open_raster(tmp_path).warnings[0]
