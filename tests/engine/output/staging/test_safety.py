"""What a job may replace, and when."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from tests.engine.support import CLASSIC, interrupt, noisy, read, snapshot, stored


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = noisy((20, 30), "uint8")
    stored("data/in.zarr", image, (10, 10))
    stored("mask.zarr", image, (10, 10))
    stored("job.zarr.partial", image, (10, 10))
    for name in "slices", "papers", "notes.zarr", "taken.tif.partial":
        (tmp_path / name).mkdir()
    for name in "slices/1.tif", "slices/2.tif", "in.tif":
        tifffile.imwrite(name, image)
    for name in "papers", "notes.zarr", "taken.tif.partial":
        (tmp_path / name / "thesis.txt").write_text("the only copy")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "data/in.zarr")
    os.link("in.tif", "twin.tif")
    return tmp_path


@pytest.mark.parametrize(
    ("source", "destination", "cause"),
    [
        ("data/in.zarr", "data/../data/in.zarr", "is the input"),
        ("data/in.zarr", "link.zarr", "is the input"),
        ("link.zarr", "data/in.zarr", "is the input"),
        ("in.tif", "twin.tif", "is the input"),
        ("data/in.zarr", "data", "holds the input"),
        ("link.zarr", "data", "holds the input"),
        ("slices/1.tif", "slices", "holds the input"),
        ("slices/*.tif", "slices", "the input"),
        ("job.zarr.partial", "job.zarr", "is the input"),
        ("data/in.zarr", "link.zarr/c/out.zarr", "inside the input"),
        ("slices", "slices/3.tif", "inside the input"),
        ("in.tif", "mask.zarr", "is the input"),
        ("in.tif", "papers", "all that overwrite replaces"),
        ("in.tif", "notes.zarr", "all that overwrite replaces"),
        ("in.tif", "taken.tif", "in the way"),
        ("in.tif", "papers/thesis.txt/out.zarr", "not a folder"),
    ],
)
def test_refused_before_anything_is_deleted(folder, source, destination, cause):
    before = snapshot(folder)
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise_file(source, destination, sigma=0, mask="mask.zarr", overwrite=True)
    assert snapshot(folder) == before


def test_an_opened_image_still_protects_its_file(folder):
    with pytest.raises(nlm.InputError, match="is the input"):
        nlm.denoise_file(nlm.open_image("data/in.zarr"), "data/in.zarr", overwrite=True)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out"])
def test_an_output_is_replaced_only_on_request_and_only_when_complete(tmp_path, name):
    old, new, out = noisy((3, 20, 30), "uint8"), noisy((2, 40, 30), "uint8"), tmp_path / name
    nlm.denoise_file(old, out, sigma=0)
    with pytest.raises(nlm.InputError, match="already exists"):
        nlm.denoise_file(new, out, sigma=0)
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(new, out, sigma=0, overwrite=True, progress=interrupt("writing", 1))
    assert np.array_equal(nlm.open_image(out).data.compute(), old)
    assert nlm.denoise_file(new, out, sigma=0, overwrite=True).tiles_computed == 0
    assert np.array_equal(nlm.open_image(out).data.compute(), new)
    assert list(tmp_path.iterdir()) == [out]


def test_what_appears_at_the_destination_during_a_job_is_kept(tmp_path):
    out = tmp_path / "out.tif"
    with pytest.raises(nlm.ProcessingError, match="already exists"):
        nlm.denoise_file(noisy((20, 30)), out, sigma=0, progress=lambda *_: out.write_text("new"))
    assert out.read_text() == "new"


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_run_is_refused_while_the_first_goes_on(tmp_path, overwrite):
    image, out, refusals = noisy((40, 40)), tmp_path / "out.zarr", []

    def second_run(stage, done, total):
        with pytest.raises(nlm.InputError, match="Another run"):
            nlm.denoise_file(image, out, CLASSIC, tile=20, overwrite=overwrite)
        refusals.append(stage)

    nlm.denoise_file(image, out, CLASSIC, tile=20, progress=second_run)
    assert {"first pass", "denoising", "writing"} <= set(refusals)
    assert np.array_equal(read(out), nlm.denoise(image, CLASSIC))


@pytest.mark.parametrize("linked", ["c", "c/1", "c/1/2"])
def test_a_store_that_holds_the_inputs_chunks_through_links_is_kept(folder, linked):
    shutil.copytree("data/in.zarr", "view.zarr")
    Path("view.zarr", linked).rename("unused")
    Path("view.zarr", linked).symlink_to(folder / "data/in.zarr" / linked)
    before = snapshot(folder)
    with pytest.raises(nlm.InputError, match="holds the input"):
        nlm.denoise_file("view.zarr", "data/in.zarr", sigma=0, overwrite=True)
    assert snapshot(folder) == before


@pytest.mark.parametrize("name", ["res.h5/data", "res.nxs/entry/data", "in.tif/0", "mask.zarr/b"])
def test_a_path_inside_a_file_or_a_store_is_no_folder_of_slices(folder, name):
    before = snapshot(folder)
    with pytest.raises(nlm.InputError, match="no output goes inside"):
        nlm.denoise_file("data/in.zarr", name, sigma=0)
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("region", "names"),
    [
        (np.s_[1:3, :, :, :], ["t1.tif", "t2.tif"]),
        (np.s_[:, :1, :5, :], ["t0.tif", "t1.tif", "t2.tif", "t3.tif"]),
        (np.s_[3, :, :, :], [f"t0000_z000{plane}.tif" for plane in range(4)]),
    ],
)
def test_a_slice_has_the_name_of_no_file_but_its_own(tmp_path, region, names):
    image = noisy((4, 4, 8, 9), "uint8")
    (tmp_path / "in").mkdir()
    for time, volume in enumerate(image):
        tifffile.imwrite(tmp_path / f"in/t{time}.tif", volume, photometric="minisblack")
    nlm.denoise_file(tmp_path / "in", tmp_path / "out", sigma=0, region=region)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == names
    found = [tifffile.imread(tmp_path / "out" / name) for name in names]
    assert np.array_equal(np.ravel(found), image[region].ravel())
