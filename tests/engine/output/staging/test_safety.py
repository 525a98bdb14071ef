"""What a job may replace, and when."""

import os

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
