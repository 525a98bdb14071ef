import pickle
import shutil
import subprocess
import sys
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlm_stream import InputError
from nlm_stream.formats import raw
from nlm_stream.formats.metadata.units import convert, normalise_unit
from nlm_stream.formats.registry import is_image, open_raster, suffix_of
from nlm_stream.geometry.regions import whole
from tests.formats.support import InMemory, noise, pixels_of, raster_of, save

NAMES = ["a.npy", "a.nii", "a.nii.gz", "a.mrc", "a.h5", "a.zip"]
VALUES = noise((8, 20, 30))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    np.save(folder / "a.npy", VALUES)
    for name in ("a.nii", "a.nii.gz", "a.mrc", "a.zarr"):
        save(raster_of(VALUES, "zyx"), folder / name)
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("data", data=VALUES, compression="gzip")
    shutil.make_archive(str(folder / "a"), "zip", folder / "a.zarr")
    return folder


@pytest.mark.parametrize("kept", [0, 0.001, 0.03, 0.5, 0.999])
@pytest.mark.parametrize("name", NAMES)
def test_a_cut_off_file_is_refused_by_name_on_opening(files, tmp_path, name, kept):
    content = (files / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=name):
        open_raster(tmp_path / name)


@settings(max_examples=200)
@given(st.sampled_from(NAMES[:4]), st.integers(0, 360), st.binary(min_size=1, max_size=4))
def test_any_flaw_in_a_header_gives_a_sound_raster_or_a_message(files, name, position, flaw):
    content = bytearray((files / name).read_bytes())
    content[position : position + len(flaw)] = flaw
    (files / f"flawed {name}").write_bytes(content)
    with suppress(InputError):
        raster = open_raster(files / f"flawed {name}")
        assert pixels_of(raster).shape == raster.pixels.shape
        assert len(raster.axes) == len(raster.scale) == len(raster.units) == pixels_of(raster).ndim
        assert all(step is None or 0 < step < np.inf for step in raster.scale)


@pytest.mark.parametrize("name", NAMES)
def test_pixels_travel_as_an_absolute_path(files, monkeypatch, name):
    monkeypatch.chdir(files)
    raster = open_raster(name)
    before = pixels_of(raster)
    sent = pickle.dumps(raster.pixels)
    monkeypatch.chdir(files.parent)
    assert len(sent) < 2000
    assert raster.files == (str(files / name),)
    np.testing.assert_array_equal(pickle.loads(sent)[whole(before.shape)], before)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("none.zarr", "does not exist"),
        ("a.npy/inside", "is a file"),
        ("a.zarr/zarr.json", "Name its folder"),
        ("notes.txt", "no format"),
        ("scan.oir", "bioformats2raw"),
        ("old.nc", "netCDF-3.*nccopy"),
        ("objects.npy", "type object"),
    ],
)
def test_refusals_name_the_cause(files, name, cause):
    (files / "notes.txt").write_text("notes")
    (files / "scan.oir").write_text("OLYMPUSRAWFORMAT")
    (files / "old.nc").write_bytes(b"CDF\1" + bytes(28))
    np.save(files / "objects.npy", np.array([[None]]))
    with pytest.raises(InputError, match=cause):
        open_raster(files / name)


def test_readers_load_lazily_and_a_missing_one_is_named(files):
    code = f"""
import sys
from nlm_stream.engine.output import choice
from nlm_stream.formats import registry
registry.open_raster({str(files / "a.npy")!r})
assert not {{"zarr", "h5py", "nibabel", "tifffile", "fsspec"}} & set(sys.modules)
sys.modules["h5py"] = None
registry.open_raster({str(files / "a.h5")!r})
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install h5py" in result.stderr.splitlines()[-1]


@settings(max_examples=100)
@given(st.data(), st.sampled_from("CF"), st.sampled_from([">i2", "f4", "bool"]), st.integers(1, 99))
def test_any_region_of_a_raw_file(files, data, order, dtype, size):
    shape = data.draw(st.lists(st.integers(1, 6), min_size=1, max_size=4))
    values = np.asarray(noise(shape, dtype), order=order)
    region = tuple(slice(*sorted(data.draw(st.integers(0, n)) for _ in "ab")) for n in shape)
    axes = data.draw(st.permutations(range(len(shape))))
    np.save(files / "raw.npy", values)
    with pytest.MonkeyPatch.context() as patch:
        for limit in ("_SKIPPED_BYTES", "_RUN_BYTES", "_SLAB_BYTES"):
            patch.setattr(raw, limit, size)
        np.testing.assert_array_equal(open_raster(files / "raw.npy").pixels[region], values[region])
        slabs = list(raw.slabs(InMemory(values), axes, values.dtype))
    np.testing.assert_array_equal(np.concatenate(slabs), values.transpose(axes).ravel())
    assert max(slab.nbytes for slab in slabs) <= max(size, values.itemsize)


def test_units():
    spellings = ["um", "µm", "\u03bcm", "\\u00B5m", "Microns", "micrometre"]
    assert set(map(normalise_unit, spellings)) == {"micrometer"}
    others = ["mm", "Mm", "ms", "inches", "pixel", 3]
    names = ["millimeter", "megameter", "millisecond", "inch", None, None]
    assert list(map(normalise_unit, others)) == names
    assert convert(0.1, "micrometer", "nanometer") == 100
    assert convert(1, "second", "meter") is None


def test_which_members_of_a_folder_are_images(files, tmp_path):
    for name in ("a.OME.TIF", "b.czi", "._a.tif", "b.xml", "b.raw", "old.mat", "Thumbs.db"):
        (tmp_path / name).write_bytes(b"content")
    (tmp_path / "scan").mkdir()
    (tmp_path / "empty").mkdir()
    for name in ("IM1", "DICOMDIR", "scan/IM1"):
        (tmp_path / name).write_bytes(bytes(128) + b"DICM")
    shutil.copytree(files / "a.zarr", tmp_path / "c.zarr")
    shutil.copytree(files / "a.zarr", tmp_path / "d.zarr.partial")
    shutil.copy(files / "a.zip", tmp_path / "e.zip")
    shutil.make_archive(str(tmp_path / "notes"), "zip", tmp_path / "scan")
    found = {path.name: suffix_of(path) for path in tmp_path.iterdir() if is_image(path)}
    named = {"a.OME.TIF": ".ome.tif", "b.czi": ".czi", "c.zarr": ".zarr", "e.zip": ".zip"}
    assert found == named | {"IM1": "", "scan": ""}


@pytest.mark.parametrize(
    ("name", "module", "package", "extra"),
    [
        ("a.czi", "czifile", "czifile", "czi"),
        ("a.nd2", "nd2", "nd2", "nd2"),
        ("a.lif", "liffile", "liffile", "lif"),
        ("a.nrrd", "nrrd", "pynrrd", "nrrd"),
        ("a.fits", "astropy", "astropy", "fits"),
        ("a.dcm", "pydicom", "pydicom", "dicom"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, package, extra):
    (tmp_path / name).write_bytes(b"content")
    for loaded in [each for each in sys.modules if each.startswith(f"nlm_stream.formats.{extra}")]:
        monkeypatch.delitem(sys.modules, loaded)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install {package}`.*\[{extra}\]"):
        open_raster(tmp_path / name)
