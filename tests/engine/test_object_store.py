"""Jobs that write to S3, against a server on this machine."""

import json
import time

import numpy as np
import pytest

import nlm_stream as nlm
from tests.engine.support import CLASSIC, interrupt, noisy, read

IMAGE = noisy((40, 60))


@pytest.fixture(scope="module")
def s3(s3_server):
    s3_server.mkdir("jobs")
    return s3_server


def test_resuming_and_replacing(s3):
    out, options = "s3://jobs/out.zarr", {"tile": 20, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(IMAGE, out, CLASSIC, progress=interrupt("denoising", 2), **options)
    with pytest.raises(FileNotFoundError):
        read(out)
    with pytest.raises(nlm.InputError, match="sigma"):
        nlm.denoise_file(IMAGE, out, CLASSIC, sigma=3, **options)
    assert nlm.denoise_file(IMAGE, out, CLASSIC, **options).tiles_computed == 4
    assert np.array_equal(read(out), nlm.denoise(IMAGE, CLASSIC))

    with pytest.raises(nlm.InputError, match="already exists"):
        nlm.denoise_file(IMAGE, out)
    with pytest.raises(nlm.InputError, match="is the input"):
        nlm.denoise_file(out, out, overwrite=True)
    s3.pipe_file("jobs/out.zarr2/kept", b"")
    nlm.denoise_file(IMAGE, out, sigma=0, overwrite=True)
    assert s3.find("jobs") == [
        "jobs/out.zarr/c/0/0",
        "jobs/out.zarr/zarr.json",
        "jobs/out.zarr2/kept",
    ]


def test_other_objects_are_not_replaced(s3):
    s3.pipe_file("jobs/papers.zarr/thesis", b"the only copy")
    with pytest.raises(nlm.InputError, match="all that overwrite replaces"):
        nlm.denoise_file(IMAGE, "s3://jobs/papers.zarr", overwrite=True)
    s3.rm_file("jobs/papers.zarr/thesis")


def test_a_lock_holds_until_it_expires(s3):
    def lock(age):
        holder = {"format_version": 1, "host": "elsewhere", "pid": 1, "renewed": time.time() - age}
        s3.pipe_file("jobs/locked.zarr.partial/lock", json.dumps(holder).encode())

    lock(age=0)
    with pytest.raises(nlm.InputError, match="Another run"):
        nlm.denoise_file(IMAGE, "s3://jobs/locked.zarr", sigma=0)
    lock(age=1000)
    assert nlm.denoise_file(IMAGE, "s3://jobs/locked.zarr", sigma=0).tiles_computed == 1
    s3.rm("jobs/locked.zarr", recursive=True)


def test_a_missing_bucket_is_refused(s3):
    with pytest.raises(nlm.InputError, match="Cannot write s3://missing"):
        nlm.denoise_file(IMAGE, "s3://missing/out.zarr")
