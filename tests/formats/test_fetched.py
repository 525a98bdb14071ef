"""TIFF and HDF5 in a bucket."""

import gc
import itertools

import h5py
import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from nlm_stream.formats.registry import open_raster
from tests.formats.files import check
from tests.formats.support import noise, pixels_of
from tests.servers import bucket_server, cut_short, failure, hang_up

VALUES = noise((5, 40, 48))


def tiff(**options):
    return lambda path, values: tifffile.imwrite(path, values, metadata={"axes": "ZYX"}, **options)


def hdf5(**options):
    def write(path, values):
        with h5py.File(path, "w") as file:
            file.create_dataset("entry/data", data=values, **options).attrs["axes"] = "z:y:x"

    return write


WRITERS = {
    "raw ä.tif": tiff(imagej=True),
    "strips.ome.tif": tiff(compression="zlib", rowsperstrip=4),
    "tiles.tif": tiff(tile=(32, 32)),
    "raw ä.h5": hdf5(),
    "chunks.nxs": hdf5(chunks=(1, 16, 48), compression="gzip"),
}


@pytest.fixture(scope="module")
def server():
    with bucket_server() as server:
        yield server


@pytest.fixture
def upload(server, tmp_path):
    def upload(name, values=VALUES):
        if name in WRITERS:
            WRITERS[name](tmp_path / name, values)
        server.client.put_object(Bucket=server.name, Key=name, Body=(tmp_path / name).read_bytes())
        return f"{server.bucket}/{name}"

    yield upload
    server.mend()


@pytest.mark.parametrize("name", WRITERS)
def test_the_pixels_are_those_of_the_object_as_it_is_now(upload, name):
    assert open_raster(upload(name, VALUES + 1)).pixels[:1, :1, :1] == VALUES[0, 0, 0] + 1
    raster = check(url := upload(name), VALUES, "zyx")
    assert raster.pixels.remote and raster.files == (url,) and gc.isenabled()


@pytest.mark.parametrize("name", WRITERS)
def test_a_corner_takes_a_few_short_ranges(server, upload, name):
    values = noise((12, 256, 512))
    pixels, sizes = open_raster(upload(name, values)).pixels, []

    def count(request, answer):
        response = answer()
        sizes.append(len(response.get_data()))
        return response

    server.spoil = count
    np.testing.assert_array_equal(pixels[7:8, 64:128, :], values[7:8, 64:128])
    assert len(sizes) <= 8 and sum(sizes) < values.nbytes / 6


@pytest.mark.parametrize("name", ["strips.ome.tif", "raw ä.h5"])
def test_a_job_outlasts_failing_requests(server, upload, tmp_path, name):
    url = upload(name) + "/entry/data" * name.endswith(".h5")
    flaws = {
        1: lambda request, answer: failure(503, "SlowDown"),
        2: lambda request, answer: hang_up(request),
        3: lambda request, answer: cut_short(answer(), admitted=False),
    }
    numbers = itertools.count()

    def spoil(request, answer):
        flaw = flaws.get(next(numbers)) if request.range else None
        return flaw(request, answer) if flaw else answer()

    server.spoil = spoil
    nlm.denoise_file(url, tmp_path / "out.tif", "classic", sigma=20, tile=32)
    assert next(numbers) > 4
    expected = nlm.denoise(VALUES, "classic", sigma=20)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


@pytest.mark.parametrize("name", ["raw ä.tif", "raw ä.h5"])
def test_an_object_that_is_cut_off_or_gone_is_named(server, upload, tmp_path, name):
    raster = open_raster(url := upload(name, noise((5, 200, 200))))
    server.client.put_object(
        Bucket=server.name, Key=name, Body=(tmp_path / name).read_bytes()[:-9000]
    )
    with pytest.raises(nlm.InputError, match="raw ä"):
        open_raster(url)
    server.client.delete_object(Bucket=server.name, Key=name)
    for read in lambda: pixels_of(raster), lambda: open_raster(url):
        with pytest.raises(nlm.InputError, match=r"raw ä.*is there"):
            read()


def test_pixels_in_other_files_are_never_sought_in_this_one(upload, tmp_path):
    layout = h5py.VirtualLayout(VALUES.shape, VALUES.dtype)
    layout[:] = h5py.VirtualSource("detector.h5", "dark", VALUES.shape)
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["dark"] = VALUES
        file["linked"] = h5py.ExternalLink("detector.h5", "dark")
        file["group"] = h5py.ExternalLink("detector.h5", "/")
        file["lost"] = h5py.ExternalLink("detector.h5", "data")
        file.create_virtual_dataset("virtual", layout)
    url = upload("scan.nxs")
    for path in "linked", "group/dark", "lost", "virtual":
        with pytest.raises(nlm.InputError, match="in other files"):
            open_raster(f"{url}/{path}")


def test_side_files_count_too(upload, tmp_path):
    (tmp_path / "tiles.tif.aux.xml").write_text("<NoDataValue>7</NoDataValue>")
    upload("tiles.tif.aux.xml")
    assert open_raster(upload("tiles.tif")).nodata == 7
