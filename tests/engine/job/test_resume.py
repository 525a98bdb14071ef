"""Jobs that are interrupted, killed, or fail."""

import errno
import os
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path
from threading import current_thread, main_thread

import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from nlm_stream.formats.zarr.pixels import ZarrLevel
from tests.engine.support import CLASSIC, interrupt, noisy, read, running, snapshot, stored

IMAGE = noisy((64, 96), "uint16")
IMAGE[:40] = 0
OPTIONS = {"method": CLASSIC, "tile": (16, 32), "workers": 1}
TILES = 12


def interrupted(out, after=5, **options):
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(IMAGE, out, progress=interrupt("denoising", after), **OPTIONS | options)
    return out


@pytest.mark.parametrize(("name", "reader"), [("out.zarr", read), ("out.tif", tifffile.imread)])
def test_only_missing_tiles_are_done_again(tmp_path, name, reader):
    out = interrupted(tmp_path / name)
    assert not out.exists()
    for path in tmp_path.rglob("*"):
        assert path.name not in ("zarr.json", ".zarray") and path.suffix != ".tif"
    report = nlm.denoise_file(IMAGE, out, **OPTIONS | {"workers": 3, "memory": "2GB"})
    assert (report.tiles, report.tiles_computed) == (TILES, TILES - 5)
    assert np.array_equal(reader(out), nlm.denoise(IMAGE, CLASSIC))
    assert list(tmp_path.iterdir()) == [out]


def test_tiles_may_differ_if_the_chunks_stay(tmp_path):
    out = interrupted(tmp_path / "out.zarr", 4, chunks=(16, 32))
    report = nlm.denoise_file(IMAGE, out, CLASSIC, chunks=(16, 32), tile=(16, 96))
    assert (report.tiles, report.tiles_computed) == (4, 3)
    assert np.array_equal(read(out), nlm.denoise(IMAGE, CLASSIC))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"method": nlm.Classic(patch_radius=1, search_radius=3, strength=2)}, "strength"),
        ({"sigma": 11}, "sigma"),
        ({"dtype": "float32"}, "dtype"),
        ({"tile": (32, 32)}, "tile or chunks"),
        ({"compression": "zstd"}, "compression"),
        ({"mask": IMAGE > 90}, "pixels of the input, mask"),
        ({"source": IMAGE + np.eye(64, 96, dtype="uint16")}, "pixels of the input"),
        ({"source": IMAGE.astype("int16"), "dtype": "uint16"}, "input's shape, type"),
    ],
)
def test_another_job_is_refused_or_discarded(tmp_path, change, cause):
    first = {"sigma": 10, "mask": IMAGE > 0}
    out = interrupted(tmp_path / "out.zarr", **first)
    options = {"source": IMAGE, "destination": out} | OPTIONS | first | change
    before = snapshot(tmp_path)
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise_file(**options)
    assert snapshot(tmp_path) == before
    report = nlm.denoise_file(overwrite=True, **options)
    assert report.tiles_computed == report.tiles


def test_a_full_disk_keeps_the_finished_tiles(tmp_path, monkeypatch):
    write, writes = ZarrLevel.write, count()

    def write_until_full(*arguments):
        if next(writes) >= 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(*arguments)

    with (
        monkeypatch.context() as patch,
        pytest.raises(nlm.ProcessingError, match=r"disk is full.*kept"),
    ):
        patch.setattr(ZarrLevel, "write", write_until_full)
        nlm.denoise_file(IMAGE, tmp_path / "out.zarr", **OPTIONS)
    assert nlm.denoise_file(IMAGE, tmp_path / "out.zarr", **OPTIONS).tiles_computed == TILES - 4


def test_a_damaged_chunk_is_named_and_the_job_resumes_once_it_is_mended(tmp_path):
    image = np.tile(noisy((512, 512), "uint16"), (4, 4))
    source, out = stored(tmp_path / "in.zarr", image, (128, 128)), tmp_path / "out.zarr"
    # With no noise to measure, the first pass reads one block, and not this chunk.
    options = {"method": CLASSIC, "sigma": 10, "sample": 1e-6, "tile": 512, "workers": 1}
    chunk = source / "c/13/2"
    intact = chunk.read_bytes()
    chunk.write_bytes(intact[:100])
    with pytest.raises(nlm.ProcessingError, match=r"in\.zarr at \[1664:1792, 256:384\]"):
        nlm.denoise_file(source, out, **options)
    with pytest.raises(nlm.ProcessingError, match=r"in\.zarr at \[1664:1792, 256:384\]"):
        nlm.fit(source, sample=1)
    chunk.write_bytes(intact)
    report = nlm.denoise_file(source, out, **options)
    assert 0 < report.tiles_computed < report.tiles
    assert np.array_equal(read(out), nlm.denoise(image, report.model))


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_run_may_die_at_any_rename_or_removal(tmp_path, monkeypatch, name):
    old, new, out = IMAGE[-8:], IMAGE[-9:], tmp_path / name
    for fatal in count():
        nlm.denoise_file(old, out, sigma=0, overwrite=True)
        steps = count()

        def dying(function, steps=steps, fatal=fatal):
            def step(*arguments, **options):
                # Zarr renames its chunks in a thread of its own.
                if current_thread() is main_thread() and next(steps) >= fatal:
                    raise SystemExit
                return function(*arguments, **options)

            return step

        with monkeypatch.context() as patch:
            for owner, function in (
                (Path, "rename"),
                (Path, "replace"),
                (Path, "unlink"),
                (shutil, "rmtree"),
            ):
                patch.setattr(owner, function, dying(getattr(owner, function)))
            try:
                nlm.denoise_file(new, out, sigma=0, overwrite=True, workers=1)
                break
            except SystemExit:
                pass
        if out.exists():
            found = nlm.open_image(out).data.compute()
            assert np.array_equal(found, old) or np.array_equal(found, new)
        nlm.denoise_file(new, out, sigma=0, overwrite=True)
        assert np.array_equal(nlm.open_image(out).data.compute(), new)
        assert list(tmp_path.iterdir()) == [out]
    assert fatal > 6


KILLED_JOB = """
import sys, time, nlm_stream as nlm

def progress(stage, done, total):
    if stage == "denoising":
        print(done, flush=True)
        time.sleep(0.005)

method = nlm.Classic(patch_radius=1, search_radius=3)
nlm.denoise_file(*sys.argv[1:], method, tile=16, workers=4, progress=progress)
"""


def test_kills_lose_only_the_tiles_in_flight(tmp_path):
    image = noisy((256, 256))
    source, out = stored(tmp_path / "in.zarr", image, (64, 64)), tmp_path / "out.zarr"
    expected = nlm.denoise(image, CLASSIC)
    # Numba's default threading layer aborts if two threads enter it, so it must not be used.
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    for done in 20, 70:
        command = sys.executable, "-c", KILLED_JOB, source, out
        with running(*command, stdout=subprocess.PIPE, text=True, env=environment) as job:
            assert f"{done}\n" in job.stdout
        assert not out.exists()
    report = nlm.denoise_file(source, out, CLASSIC, tile=16)
    assert 0 < report.tiles_computed <= report.tiles - 70
    assert np.array_equal(read(out), expected)
    assert not list(tmp_path.rglob("*.partial"))
