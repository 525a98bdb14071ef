"""Zarr from web servers and buckets, as they come and as they fail."""

import socket
import threading
from collections import Counter

import numpy as np
import pytest
import zarr

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster, wrap_zarr
from nlm_stream.storage import remote
from tests.formats.support import noise, pixels_of, raster_of, save
from tests.servers import bucket_server, cut_short, failure, hang_up, web_server

VALUES = noise((2, 32, 32))
LAYOUTS = [{"zarr_format": 2}, {"shards": (1, 32, 32)}]


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_FIRST_WAIT", 0.001)
    with web_server(tmp_path) as server:
        yield server


def published(web, folder, **storage):
    save(raster_of(VALUES, "cyx"), folder / "a.ome.zarr", **storage)
    return f"{web.url}/a.ome.zarr"


def assert_whole(source):
    raster = open_raster(source)
    assert raster.axes == "cyx"
    np.testing.assert_array_equal(pixels_of(raster), VALUES)


FAULTS = {
    "throttled": lambda request, answer: failure(429),
    "gateway": lambda request, answer: failure(502),
    "hung up": lambda request, answer: hang_up(request),
    "cut short": lambda request, answer: cut_short(answer()),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_request_may_fail_twice(web, tmp_path, layout, fault):
    source, asked = published(web, tmp_path, **layout), Counter()

    def spoil(request, answer):
        asked[request.path] += 1
        return answer() if asked[request.path] % 3 == 0 else FAULTS[fault](request, answer)

    web.spoil = spoil
    assert_whole(source)


@pytest.mark.parametrize("status", [403, 503])
@pytest.mark.parametrize("key", ["zarr/.zgroup", "zarr/.zattrs", "0/.zarray", "0/1/1/1"])
def test_a_lasting_failure_is_no_answer(web, tmp_path, monkeypatch, key, status):
    monkeypatch.setattr(remote, "PATIENCE", 0.01)
    source = published(web, tmp_path, zarr_format=2)
    web.spoil = lambda request, answer: failure(status) if request.path.endswith(key) else answer()
    with pytest.raises(InputError, match=str(status)):
        assert_whole(source)


def test_a_chunk_that_is_missing_or_short_for_a_moment_is_read_again(web, tmp_path):
    pixels = open_raster(published(web, tmp_path)).pixels
    for fault in (lambda answer: failure(404)), (lambda answer: cut_short(answer(), False)):
        faults = [fault]
        web.spoil = lambda request, answer, left=faults: left.pop()(answer) if left else answer()
        np.testing.assert_array_equal(pixels[0:1, 0:9, 0:9], VALUES[:1, :9, :9])
        assert not faults


def test_a_server_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr(remote, "PATIENCE", 0.01)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"Cannot read http.*connect"):
            open_raster(f"http://127.0.0.1:{closed.getsockname()[1]}/a.zarr")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_server_that_forbids_what_it_lacks_and_ignores_ranges(web, tmp_path, layout):
    source = published(web, tmp_path, **layout)

    def simple(request, answer):
        request.environ.pop("HTTP_RANGE", None)
        return answer() if (tmp_path / request.path[1:]).is_file() else failure(403)

    web.spoil = simple
    assert_whole(source)
    assert_whole(f"{source}/0")
    with pytest.raises(InputError, match="403"):
        open_raster(f"{web.url}/misspelt.zarr")
    next(tmp_path.rglob("1/0/0")).unlink()
    with pytest.raises(InputError, match="never written"):
        assert_whole(source)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_consolidated_metadata_stands_in_for_a_listing(web, tmp_path, zarr_format):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=zarr_format)
    for name in "flat", "scan/raw":
        group.create_array(name, data=VALUES)
    with pytest.raises(InputError, match="does not list"):
        list_series(f"{web.url}/a.zarr")
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    assert [series.path for series in list_series(f"{web.url}/a.zarr")] == ["flat", "scan/raw"]
    np.testing.assert_array_equal(pixels_of(open_raster(f"{web.url}/a.zarr", 1)), VALUES)


@pytest.mark.parametrize("held", [False, True])
def test_the_chunks_of_a_region_are_fetched_together(web, tmp_path, held):
    source, together = f"{published(web, tmp_path)}/0", threading.Barrier(8)
    raster = wrap_zarr(zarr.open_array(source, mode="r")) if held else open_raster(source)
    web.spoil = lambda request, answer: (together.wait(30), answer())[1]
    np.testing.assert_array_equal(pixels_of(raster), VALUES)


def test_a_public_bucket_needs_no_credentials(tmp_path, monkeypatch):
    with bucket_server() as s3, monkeypatch.context() as patch:
        save(raster_of(VALUES, "cyx"), tmp_path / "a.zarr")
        for path in filter(lambda path: path.is_file(), (tmp_path / "a.zarr").rglob("*")):
            key, content = path.relative_to(tmp_path).as_posix(), path.read_bytes()
            s3.client.put_object(Bucket=s3.name, Key=key, Body=content, ACL="public-read")
        s3.client.put_object(Bucket=s3.name, Key="private.zarr/zarr.json", Body=b"{}")
        patch.delenv("AWS_ACCESS_KEY_ID")
        patch.delenv("AWS_SECRET_ACCESS_KEY")
        assert_whole(f"{s3.bucket}/a.zarr")
        with pytest.raises(InputError, match="no credentials"):
            open_raster(f"{s3.bucket}/private.zarr")
