"""What an earlier run left: trusted only as far as it can be checked."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.engine.job.identity import Identity
from nlm_stream.engine.job.job import Job
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.output.staging import manifest
from nlm_stream.engine.output.staging.staging import staging_for
from nlm_stream.engine.request import Request
from tests.engine.support import CLASSIC, interrupt, noisy, read, snapshot, stored
from tests.fuzzing import fuzz

IMAGE = noisy((64, 96), "uint16")
OPTIONS = {"method": CLASSIC, "sigma": 10, "tile": 32, "workers": 1}
SAMPLES = Path(__file__).parent


def interrupted(source, out, stage="denoising", after=4, **options):
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(source, out, progress=interrupt(stage, after), **OPTIONS | options)
    return Path(f"{out}.partial")


def pixels(out):
    return nlm.open_image(out).data.compute()


def a_chunk(folder):
    return min(path for path in folder.glob("tiles-*/levels/**/*") if path.is_file())


DAMAGE = {
    "gone": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "bit": lambda path: path.write_bytes(
        bytes(byte ^ (at == 200) for at, byte in enumerate(path.read_bytes()))
    ),
    "stale": lambda path: path.write_bytes(max(path.parent.iterdir()).read_bytes()),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("name", "storage"),
    [("out.zarr", {}), ("out.zarr", {"zarr_format": 2, "compression": "none"}), ("out.tif", {})],
)
def test_a_damaged_tile_is_done_again(tmp_path, name, storage, damage):
    out = tmp_path / name
    DAMAGE[damage](a_chunk(interrupted(IMAGE, out, **storage)))
    report = nlm.denoise_file(IMAGE, out, **OPTIONS | storage)
    assert report.tiles_computed == 3 and "1 finished tile" in report.warnings[-1]
    assert np.array_equal(pixels(out), nlm.denoise(IMAGE, CLASSIC, sigma=10))


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif"])
def test_a_chunk_that_is_purged_during_a_run_is_missed(tmp_path, name):
    def purge(stage, done, total):
        if (stage, done) == ("denoising", total):
            a_chunk(tmp_path / f"{name}.partial").unlink()

    with pytest.raises(nlm.ProcessingError, match="will resume"):
        nlm.denoise_file(IMAGE, tmp_path / name, progress=purge, **OPTIONS)
    assert nlm.denoise_file(IMAGE, tmp_path / name, **OPTIONS).tiles_computed == 1
    assert np.array_equal(pixels(tmp_path / name), nlm.denoise(IMAGE, CLASSIC, sigma=10))


@pytest.mark.parametrize(
    ("changed", "pixel", "stage", "redone"),
    [
        ("source", (0, 0), ("denoising", 2), 1),
        ("source", (256, 20), ("denoising", 2), 1),  # Only in the halo of a finished tile.
        ("mask", (0, 0), ("denoising", 2), 1),
        ("source", (0, 0), ("writing", 1), 1),
        (None, (0, 0), ("denoising", 2), 0),
    ],
)
def test_any_change_to_the_input_of_a_finished_tile_is_noticed(
    tmp_path, changed, pixel, stage, redone
):
    inputs = {"source": noisy((512, 512), "uint16"), "mask": np.ones((512, 512), bool)}
    options = {"tile": 256, "sample": 1e-6, "levels": 2}
    out = tmp_path / "out.ome.zarr"
    interrupted(inputs["source"], out, *stage, mask=inputs["mask"], **options)
    if changed:
        inputs[changed][pixel] = 0
    # A copy in another place and other chunks is the same input.
    copy = stored(tmp_path / "copy.zarr", inputs["source"], (100, 100))
    report = nlm.denoise_file(copy, out, mask=inputs["mask"], **OPTIONS | options)
    assert report.tiles_computed == redone + 2 * (stage[0] == "denoising")
    nlm.denoise_file(destination=tmp_path / "calm.ome.zarr", **inputs | OPTIONS | options)
    for level in "01":
        assert np.array_equal(read(out / level), read(tmp_path / "calm.ome.zarr" / level))


def test_missing_tiles_come_before_the_check_of_the_others(tmp_path):
    interrupted(IMAGE, tmp_path / "out.zarr")
    calls = []
    nlm.denoise_file(IMAGE, tmp_path / "out.zarr", progress=lambda *c: calls.append(c), **OPTIONS)
    expected = [("denoising", n, 6) for n in (4, 5, 6)] + [("checking", n, 4) for n in range(5)]
    assert calls[:8] == expected


def test_stray_files_neither_stop_a_job_nor_enter_its_output(tmp_path):
    out = tmp_path / "out.zarr"
    partial = interrupted(IMAGE, out)
    for folder in [partial, *(path for path in partial.rglob("*") if path.is_dir())]:
        for name in ".DS_Store", "._0", "Thumbs.db":
            (folder / name).write_text("clutter")
    (partial / "notes.txt").write_text("the only copy")
    assert nlm.denoise_file(IMAGE, out, **OPTIONS).tiles_computed == 2
    assert all(re.fullmatch(r"\d|c|zarr\.json", path.name) for path in out.rglob("*"))
    assert (partial / "notes.txt").exists()


def test_an_old_output_does_not_pass_for_one_that_was_lost(tmp_path, monkeypatch):
    out = tmp_path / "out.zarr"
    nlm.denoise_file(IMAGE[::-1], out, sigma=0)
    with monkeypatch.context() as patch, pytest.raises(nlm.ProcessingError):
        patch.setattr(Path, "rename", lambda *_: 1 / 0)
        nlm.denoise_file(IMAGE, out, sigma=0, overwrite=True)
    (tiles,) = tmp_path.glob("*.partial/tiles-*")
    tiles.rename(tmp_path / "purged")
    nlm.denoise_file(IMAGE, out, sigma=0, overwrite=True)
    assert np.array_equal(read(out), IMAGE)


@pytest.mark.parametrize("name", ["new/out.ome.zarr", "new/out.tif", "new/slices"])
def test_an_output_is_on_the_disk_before_it_has_its_name(tmp_path, monkeypatch, name):
    out, synced = tmp_path / name, {False: set(), True: set()}
    monkeypatch.setattr(os, "fsync", lambda file: synced[out.exists()].add(os.fstat(file).st_ino))
    nlm.denoise_file(noisy((3, 20, 30)), out, sigma=0, tile=10)
    assert {path.stat().st_ino for path in (out, *out.rglob("*"))} <= synced[False]
    assert {path.stat().st_ino for path in (out.parent, tmp_path)} <= synced[True]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("change", "release"),
    [
        ({}, "nlm-stream 0.1.0"),
        (json.loads((SAMPLES / "job_v2.json").read_text()), "nlm-stream 0.2.0"),
        ({"format_version": 7, "identity": {"release": "3.1"}}, "nlm-stream 3.1"),
        ({"format_version": 7, "identity": None}, "a later nlm-stream"),
    ],
)
def test_the_job_of_another_release_is_left_alone(tmp_path, change, release, overwrite):
    partial = tmp_path / "out.zarr.partial"
    job = json.loads((SAMPLES / "job_v1.json").read_text())
    stored(partial / f"tiles-{job['token']}/levels", IMAGE, (32, 32))
    (partial / "job.json").write_text(json.dumps(job | change))
    (partial / "lock").touch()
    before = snapshot(tmp_path)
    with pytest.raises(nlm.InputError, match=f"only {release}.* can finish it"):
        nlm.denoise_file(IMAGE, tmp_path / "out.zarr", overwrite=overwrite, **OPTIONS)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("sample", ["job_v2.json", "job_v3.json"])
def test_a_stored_manifest_is_read(sample):
    record = manifest.decode((SAMPLES / sample).read_bytes())
    assert (record.phase, record.identity["axes"], record.identity["sigma"]) == (
        "tiles",
        "yx",
        [10],
    )


def test_a_damaged_manifest_is_refused_until_it_is_overwritten(tmp_path):
    out = tmp_path / "out.zarr"
    path = interrupted(IMAGE, out) / "job.json"
    intact = json.loads(path.read_bytes())

    def plan():
        nlm.denoise_file(IMAGE, out, dry_run=True, **OPTIONS)
        assert json.loads(path.read_bytes()) == intact

    def with_checksum(content):
        with suppress(ValueError, TypeError, AttributeError):
            document = json.loads(content)
            document.pop("checksum", None)
            return json.dumps(document | {"checksum": manifest._checksum_of(document)}).encode()
        return content

    def recognise():
        spec = JobSpec(Request(IMAGE, CLASSIC, {"sigma": 10, "tile": 32}), out)
        staging = staging_for(str(out), overwrite=False)
        staging.look()
        with spec.request.runner() as runner:
            spec.plan(Job(spec, staging, runner, Identity(spec, runner)).recognise()[0], runner)

    assert fuzz(path, plan, 40) > 30
    assert fuzz(path, recognise, 60, mend=with_checksum) > 30
    path.write_bytes(b"")
    with pytest.raises(nlm.InputError, match=r"damaged.*--overwrite"):
        nlm.denoise_file(IMAGE, out, **OPTIONS)
    assert nlm.denoise_file(IMAGE, out, overwrite=True, **OPTIONS).tiles_computed == 6
