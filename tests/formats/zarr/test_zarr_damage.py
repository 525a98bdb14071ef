"""Zarr chunks and shards that are damaged or out of reach are never read as pixels."""

import shutil

import numpy as np
import pytest
import tensorstore
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ShardingCodec, ZstdCodec

from nlm_stream import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.support import noise, pixels_of, raster_of, save
from tests.fuzzing import fuzz

VALUES = noise((32, 48))


def unchecked_shards(*compressors, **options):
    codecs = {"codecs": [BytesCodec(), *compressors], "index_codecs": [BytesCodec()]}
    shards = ShardingCodec(chunk_shape=(16, 16), **codecs, **options)
    return {"serializer": shards, "compressors": None}


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"compression": "none"},
        {"shards": (32, 32)},
        {"zarr_format": 2},
        {"zarr_format": 2, "compression": "zstd"},
        {"zarr_format": 2, "compression": "gzip"},
    ],
)
def test_an_output_has_checksums_that_other_readers_verify(tmp_path, storage):
    path = tmp_path / "a.zarr"
    save(raster_of(VALUES, "yx"), path, **storage)
    (chunk,) = path.rglob("0/0")

    def read():
        np.testing.assert_array_equal(pixels_of(open_raster(path)), VALUES)

    assert fuzz(chunk, read, 40) > 30
    content = bytearray(chunk.read_bytes())
    content[100] ^= 4
    chunk.write_bytes(content)
    driver = "zarr" if "zarr_format" in storage else "zarr3"
    other = tensorstore.open({"driver": driver, "kvstore": path.as_uri() + "/"}).result()
    for reader in (lambda: other.read().result()), (lambda: zarr.open_array(path)[...]):
        with pytest.raises(Exception, match=r"(?i)check|crc|corrupt|decompress|stream|decod"):
            reader()


@pytest.mark.parametrize(
    "encoding",
    [
        {"compressors": BloscCodec(cname="lz4")},
        {"compressors": BloscCodec(cname="zstd", shuffle="bitshuffle")},
        {"compressors": [ZstdCodec(), GzipCodec()]},
        {"compressors": ZstdCodec(), "filters": zarr.codecs.TransposeCodec(order=(1, 0))},
        unchecked_shards(BloscCodec()),
        unchecked_shards(ZstdCodec(), index_location="start"),
    ],
)
def test_any_damage_to_a_foreign_chunk_is_survived(tmp_path, encoding):
    zarr.create_array(tmp_path, data=VALUES, chunks=VALUES.shape, **encoding)
    chunk, pixels = tmp_path / "c/0/0", open_raster(tmp_path).pixels
    size = chunk.stat().st_size
    assert fuzz(chunk, lambda: pixels[0:32, 0:48], 60, [range(96), range(size - 96, size)]) > 10


@pytest.mark.parametrize("storage", [{"shards": (32, 32)}, {"zarr_format": 2}])
def test_any_damage_to_the_metadata_is_survived(tmp_path, storage):
    path = tmp_path / "a.zarr"
    save(raster_of(VALUES, "yx"), path, **storage)

    def read():
        pixels = open_raster(path).pixels
        pixels[tuple(slice(0, 40) for _ in pixels.shape)]

    assert fuzz(path / (".zarray" if "zarr_format" in storage else "zarr.json"), read, 80) > 20


@pytest.mark.parametrize("lost", [1, 16, 32, 96, 112])
@pytest.mark.parametrize("compressors", [(), (BloscCodec(),)])
def test_a_cut_off_shard_is_noticed_without_a_checksum(tmp_path, compressors, lost):
    zarr.create_array(tmp_path, data=VALUES, chunks=VALUES.shape, **unchecked_shards(*compressors))
    shard = tmp_path / "c/0/0"
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path)), VALUES)
    shard.write_bytes(shard.read_bytes()[:-lost])
    with pytest.raises(InputError, match="incomplete"):
        open_raster(tmp_path).pixels[16:32, 32:48]


@pytest.mark.parametrize("name", ["c/1/1", "c/1", "c"])
def test_a_link_that_leads_nowhere_is_no_empty_chunk(tmp_path, name):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, data=VALUES, chunks=(16, 16))
    (path / name).rename(tmp_path / "fetched")
    (path / name).symlink_to(tmp_path / "unfetched")
    with pytest.raises(InputError, match=f"{name} is a link that leads nowhere"):
        pixels_of(open_raster(path))


def test_an_array_that_vanishes_is_no_empty_array(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(16, 16))
    pixels = open_raster(tmp_path / "a.zarr").pixels
    np.testing.assert_array_equal(pixels[0:9, 0:9], VALUES[:9, :9])
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(InputError, match="no longer there"):
        pixels[0:9, 0:9]


def test_nested_chunks_are_found_though_the_metadata_does_not_tell(tmp_path):
    keys = {"name": "v2", "separator": "/"}
    zarr.create_array(tmp_path, data=VALUES, zarr_format=2, chunk_key_encoding=keys)
    metadata = tmp_path / ".zarray"
    metadata.write_text(metadata.read_text().replace('"dimension_separator": "/",', ""))
    assert "separator" not in metadata.read_text()
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path)), VALUES)
