import pickle

import numpy as np
import pytest
import zarr

import nlm_stream as nlm
from nlm_stream.engine.output.choice import plan_output
from nlm_stream.engine.output.staging.guards import is_replaceable
from nlm_stream.formats.format import Storage
from nlm_stream.formats.registry import open_raster, wrap_zarr
from tests.formats.support import PROVENANCE, in_turn, noise, pixels_of, raster_of, stage


@pytest.fixture(scope="module")
def bucket(s3_server):
    s3_server.mkdir("formats")
    return "s3://formats"


@pytest.mark.parametrize(
    ("name", "storage"),
    [("a.zarr", Storage(shards=(32, 32))), ("b.ome.zarr", Storage(zarr_format=2, levels=2))],
)
def test_an_output_opens_only_once_it_is_finished(s3_server, bucket, name, storage):
    values, url = noise((40, 33)), f"{bucket}/{name}"
    output = plan_output(url, raster_of(values, "yx"), storage, (16, 16))
    lease = f"{url}.partial/lock"
    s3_server.pipe_file(lease, b"held")
    stage(output, lease, values)
    assert not is_replaceable(url)
    with pytest.raises(nlm.InputError, match="unfinished"):
        open_raster(url)
    assert output.finish(lease, PROVENANCE, in_turn) == url
    assert is_replaceable(url)
    np.testing.assert_array_equal(pixels_of(pickle.loads(pickle.dumps(open_raster(url)))), values)


def test_an_array_in_a_group(bucket):
    values = noise((9, 7))
    array = zarr.open_group(f"{bucket}/group.zarr", mode="w").create_array("raw", data=values)
    np.testing.assert_array_equal(pixels_of(open_raster(f"{bucket}/group.zarr/")), values)
    assert wrap_zarr(array).files == (f"{bucket}/group.zarr/raw",)


def test_refusals_name_the_url(bucket):
    for url in (f"{bucket}/none.zarr", "s3://no-such-bucket/a.zarr", f"{bucket}/a.tif"):
        with pytest.raises(nlm.InputError, match=url):
            open_raster(url)
    with pytest.raises(nlm.InputError, match="Only zarr"):
        plan_output(f"{bucket}/a.tif", raster_of(noise((4, 4)), "yx"), Storage(), (4, 4))
