"""Jobs that write to S3, against a server on this machine."""

import json
import time

import numpy as np
import pytest

import nlm_stream as nlm
from tests.engine.support import CLASSIC, interrupt, noisy, read

IMAGE = noisy((40, 60))


@pytest.fixture(scope="module")
def s3():
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        s3fs.S3FileSystem.clear_instance_cache()
        system = s3fs.S3FileSystem(use_listings_cache=False)
        system.mkdir("jobs")
        yield system
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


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
