import pickle
import re
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from nlm_stream import InputError
from nlm_stream.formats.registry import list_series, open_raster
from tests.formats.support import noise, pixels_of

VALUES = noise((6, 9, 7))


def test_the_one_image_opens_and_several_are_listed(tmp_path):
    path = tmp_path / "scan.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset(
            "a/raw", data=VALUES.astype(">u2"), chunks=(2, 4, 4), compression="gzip"
        )
        file["a/raw"].attrs["element_size_um"] = np.float32([0.3, 0.1, 0.1])
        file["a/angles"], file["a/mask"], file["title"] = np.ones((6, 1)), VALUES > 9, "text"
        file["a/b/same"], file["a/loop"] = h5py.SoftLink("/a/raw"), h5py.SoftLink("/a")
    raster = pickle.loads(pickle.dumps(open_raster(path)))
    np.testing.assert_array_equal(raster.pixels[1:5, 2:9, 0:3], VALUES[1:5, 2:9, 0:3], strict=True)
    assert (raster.scale, raster.pixels.chunks) == ((0.3, 0.1, 0.1), (2, 4, 4))
    np.testing.assert_array_equal(pixels_of(open_raster(path / "a/mask")), VALUES > 9)
    with h5py.File(path, "a") as file:
        file["other"] = VALUES[0]
    with pytest.raises(InputError, match=r"(?s)2 images.*a/raw.*other"):
        open_raster(path)
    assert open_raster(path, "other").pixels.shape == (9, 7)
    assert open_raster(path / "a").pixels.shape == (6, 9, 7)
    with pytest.raises(InputError, match="no image at 'a/none'"):
        open_raster(path / "a/none")


def test_nexus_names_its_signal_and_its_kinds_of_frames(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = VALUES
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        for path in ("entry/data/data", "entry/instrument/detector/data"):
            file[path] = h5py.ExternalLink("frames.h5", "frames")
        file["entry/instrument/detector/image_key"] = [1, 2, 0, 0, 0, 1]
        file["entry/sample/rotation_matrix"] = np.eye(3)
        file["entry/data"].attrs.update(signal="data", axes=["time", "y", "x"])
    raster = open_raster(tmp_path / "scan.nxs")
    np.testing.assert_array_equal(pixels_of(raster), VALUES)
    assert raster.axes == "tyx"
    assert str(tmp_path / "frames.h5") in raster.files
    assert raster.copied == (0, 1, 5)
    assert re.search("data/projections with --flat .*/flats --dark .*/darks", raster.warnings[0])
    flats = open_raster(tmp_path / "scan.nxs/entry/data/data/flats")
    np.testing.assert_array_equal(pixels_of(flats), VALUES[[0, 5]])
    np.testing.assert_array_equal(flats.pixels[1:2, 0:9, 0:7], VALUES[5:])
    (tmp_path / "frames.h5").unlink()
    for inside in ("", "entry/data/data"):
        with pytest.raises(InputError, match=r"link into frames\.h5"):
            open_raster(tmp_path / "scan.nxs" / inside)


def test_a_file_given_as_the_flat_or_the_dark_gives_its_own(tmp_path):
    path = tmp_path / "scan.h5"
    with h5py.File(path, "w") as file:
        for n, name in enumerate(["flat_corrected", "data_white", "dark_frames"]):
            file[name] = VALUES + n
    for n, role in enumerate(["", "flat", "dark"]):
        np.testing.assert_array_equal(pixels_of(open_raster(path, role=role)), VALUES + n)
    with h5py.File(path, "a") as file:
        file["flat2"] = VALUES
    with pytest.raises(InputError, match="could be the flat: 'data_white', 'flat2'"):
        open_raster(path, role="flat")


def test_a_virtual_dataset_needs_all_its_sources(tmp_path):
    layout = h5py.VirtualLayout(VALUES.shape, VALUES.dtype)
    for n in range(2):
        with h5py.File(tmp_path / f"part{n}.h5", "w") as file:
            file["data"] = VALUES[3 * n : 3 * n + 3]
        layout[3 * n : 3 * n + 3] = h5py.VirtualSource(f"part{n}.h5", "data", (3, 9, 7))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "all.h5")), VALUES)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match=r"part1\.h5"):
        open_raster(tmp_path / "all.h5")


def test_a_new_process_loads_the_filter_that_it_needs(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=VALUES, **hdf5plugin.Bitshuffle())
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0:6, 0:9, 0:7].sum())"
    sent = pickle.dumps(open_raster(tmp_path / "a.h5").pixels)
    assert int(subprocess.check_output([sys.executable, "-c", code], input=sent)) == VALUES.sum()


def test_files_from_beamlines(data):
    assert open_raster(data / "real/ct/tooth.h5").pixels.shape == (181, 2, 640)
    assert open_raster(data / "formats/other/areadetector_nexus.hdf5").pixels.shape == (195, 487)
    listed = list_series(data / "real/ct/k11_diad/k11-18014.nxs")
    assert [series.shape[0] for series in listed] == [3201, 3001, 100, 100]
    assert [series.auxiliary for series in listed] == [False, True, True, True]


def test_the_signals_of_other_entries_are_images_too(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        for name in "first", "second":
            file[f"{name}/data/counts"] = noise((4, 5)) + len(name)
            file[name].attrs["default"], file[f"{name}/data"].attrs["signal"] = "data", "counts"
        file.attrs["default"] = "second"
    assert [each.auxiliary for each in list_series(tmp_path / "a.nxs")] == [False, False]
    raster = open_raster(tmp_path / "a.nxs")
    np.testing.assert_array_equal(pixels_of(raster), noise((4, 5)) + 6)
    assert "Passed over 1 more" in raster.warnings[0]
