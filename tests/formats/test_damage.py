"""Whatever is wrong with a file, it gives pixels or an `InputError`, in little memory."""

import tracemalloc
import warnings
from contextlib import suppress

import nrrd
import numpy as np
import pytest
from astropy.io import fits

from nlm_stream import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.dicom.test_dicom import image
from tests.formats.support import noise
from tests.formats.test_czi import planes, write_czi
from tests.formats.test_lif import write_lif
from tests.formats.test_n5 import BLOSC, write_n5

ROUNDS = 20
WRITERS = {
    "a.czi": lambda path, values: write_czi(path, planes(values, "Z"), 6),
    "a.lif": lambda path, values: write_lif(path, (values, "zyx")),
    "a.dcm": lambda path, values: image(values).save_as(path, enforce_file_format=True),
    "a.nrrd": lambda path, values: nrrd.write(str(path), values, index_order="C"),
    "a.fits": fits.writeto,
    "a.n5": lambda path, values: write_n5(path, values, BLOSC),
}


@pytest.mark.parametrize("name", WRITERS)
def test_random_flaws(tmp_path, name):
    random = np.random.default_rng(0)
    WRITERS[name](tmp_path / name, noise((2, 4, 8)))
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    open_raster(tmp_path / name)  # Loads the library.
    tracemalloc.start()
    try:
        for _ in range(ROUNDS):
            file = files[random.integers(len(files))]
            sound = file.read_bytes()
            at = random.choice(np.flatnonzero(~np.isin(list(sound), (0, 32))))
            flaw = random.bytes(random.integers(1, 5))
            file.write_bytes(sound[:at] + flaw + sound[at + len(flaw) :])
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                raster = open_raster(tmp_path / name)
                corner = tuple(slice(0, min(n, 8)) for n in raster.pixels.shape)
                assert raster.pixels[corner].shape == tuple(part.stop for part in corner)
                assert len(raster.axes) == len(raster.scale) == len(corner)
                assert all(step is None or 0 < step < np.inf for step in raster.scale)
            file.write_bytes(sound)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.czi", "a.lif", "a.dcm", "a.nrrd", "a.fits"])
def test_a_tile_is_read_without_the_rest(tmp_path, name):
    values = np.resize(np.arange(999, dtype="uint16"), (100, 256, 256))
    WRITERS[name](tmp_path / name, values)
    open_raster(tmp_path / name)
    tracemalloc.start()
    tile = open_raster(tmp_path / name).pixels[30:34, 100:164, 100:164]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(tile, values[30:34, 100:164, 100:164])
    assert peak < values.nbytes / 2
