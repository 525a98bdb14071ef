"""Jobs that write to S3, against a server on this machine."""

import json
import os
import threading
import time
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
from werkzeug import Response

import nlm_stream as nlm
from nlm_stream.storage import remote
from tests.engine.support import CLASSIC, interrupt, noisy, read, stored
from tests.servers import bucket_server, cut_short, failure, hang_up, web_server

IMAGE, OTHER = noisy((40, 40)), noisy((40, 40), seed=1)
OPTIONS = {"method": CLASSIC, "sigma": 10, "tile": 20, "workers": 1}


def clean(image):
    return nlm.denoise(image, CLASSIC, sigma=10)


@pytest.fixture(scope="module")
def server():
    with bucket_server() as server:
        yield server


@pytest.fixture
def s3(server, monkeypatch):
    monkeypatch.setattr(remote, "PATIENCE", 0.3)
    monkeypatch.setattr(remote, "_FIRST_WAIT", 0.001)
    yield server
    server.mend()
    for key in server.objects():
        server.client.delete_object(Bucket=server.name, Key=key)


def put(s3, key, content=b"the only copy"):
    s3.client.put_object(Bucket=s3.name, Key=key, Body=content)


def interrupted(source, out, after=2, **options):
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(source, out, progress=interrupt("denoising", after), **OPTIONS | options)


def test_resuming_and_replacing(s3):
    out = f"{s3.bucket}/out.zarr"
    interrupted(IMAGE, out)
    with pytest.raises(FileNotFoundError):
        read(out)
    with pytest.raises(nlm.InputError, match="sigma"):
        nlm.denoise_file(IMAGE, out, **OPTIONS | {"sigma": 3})
    assert nlm.denoise_file(IMAGE, out, **OPTIONS).tiles_computed <= 2
    assert np.array_equal(read(out), clean(IMAGE))

    with pytest.raises(nlm.InputError, match="already exists"):
        nlm.denoise_file(IMAGE, out)
    with pytest.raises(nlm.InputError, match="is the input"):
        nlm.denoise_file(out, out, overwrite=True)
    put(s3, "out.zarr2/kept")
    nlm.denoise_file(IMAGE, out, sigma=0, overwrite=True)
    assert list(s3.objects()) == ["out.zarr/c/0/0", "out.zarr/zarr.json", "out.zarr2/kept"]


@pytest.mark.parametrize(
    ("name", "neighbour"),
    [
        ("a[1].zarr", "a1.zarr"),
        ("a*.zarr", "ab.zarr"),
        ("a?/b.zarr", "ab/b.zarr"),
        ("a::b.zarr", "a"),
    ],
)
def test_a_name_is_no_pattern(s3, name, neighbour):
    for key in "zarr.json", "c/0/0", "c/7/7":
        put(s3, f"{name}/{key}")
        put(s3, f"{neighbour}/{key}")
    before = s3.objects(f"{neighbour}/")
    nlm.denoise_file(IMAGE, f"{s3.bucket}/{name}", sigma=0, overwrite=True)
    assert s3.objects().keys() - before.keys() == {f"{name}/zarr.json", f"{name}/c/0/0"}
    assert s3.objects(f"{neighbour}/") == before
    assert np.array_equal(nlm.open_image(f"{s3.bucket}/{name}").data.compute(), IMAGE)


def test_what_is_not_ours_is_not_replaced(s3):
    put(s3, "papers.zarr/thesis")
    with pytest.raises(nlm.InputError, match="all that overwrite replaces"):
        nlm.denoise_file(IMAGE, f"{s3.bucket}/papers.zarr", overwrite=True)
    out = f"{s3.bucket}/out.zarr"
    interrupted(IMAGE, out)
    stored(out, OTHER, (20, 20))
    with pytest.raises(nlm.InputError, match="already exists"):
        nlm.denoise_file(IMAGE, out, **OPTIONS)
    assert np.array_equal(read(out), OTHER)


def test_the_input_is_known_by_its_web_address_too(s3, tmp_path):
    stored(tmp_path / s3.name / "in.zarr", IMAGE, (20, 20))
    with web_server(tmp_path) as web, pytest.raises(nlm.InputError, match="is the input"):
        nlm.denoise_file(f"{web.url}/{s3.name}/in.zarr", f"{s3.bucket}/in.zarr", overwrite=True)


def test_a_missing_bucket_is_refused(s3):
    with pytest.raises(nlm.InputError, match="Cannot write s3://missing"):
        nlm.denoise_file(IMAGE, "s3://missing/out.zarr")


def test_old_chunks_that_cannot_be_deleted_stop_the_job(s3):
    out = stored(f"{s3.bucket}/out.zarr", OTHER, (10, 10))

    def keep_chunks(request, answer):
        if request.method == "POST":  # As S3 does, it reports the failures with status 200.
            error = "<Error><Key>out.zarr/c/0/0</Key><Code>AccessDenied</Code></Error>"
            return Response(f"<DeleteResult>{error}</DeleteResult>")
        refused = request.method == "DELETE" and "/c/" in request.path
        return failure(403, "AccessDenied") if refused else answer()

    s3.spoil = keep_chunks
    with pytest.raises(nlm.ProcessingError, match="AccessDenied"):
        nlm.denoise_file(IMAGE, out, overwrite=True, **OPTIONS)
    s3.mend()
    assert "out.zarr/zarr.json" not in s3.objects()
    nlm.denoise_file(IMAGE, out, overwrite=True, **OPTIONS)
    assert np.array_equal(read(out), clean(IMAGE))
    assert len(s3.objects()) == 5


def test_a_store_without_conditional_writes_is_written_too(s3):
    s3.spoil = lambda request, answer: (
        failure(501, "NotImplemented") if "If-None-Match" in request.headers else answer()
    )
    nlm.denoise_file(IMAGE, f"{s3.bucket}/out.zarr", **OPTIONS)
    assert np.array_equal(read(f"{s3.bucket}/out.zarr"), clean(IMAGE))


def test_the_lease_of_release_0_1_holds_until_it_expires(s3):
    def lock(age):
        holder = {"format_version": 1, "host": "elsewhere", "pid": 1, "renewed": time.time() - age}
        put(s3, "out.zarr.partial/lock", json.dumps(holder).encode())

    lock(age=0)
    with pytest.raises(nlm.InputError, match=r"Another run.*on elsewhere.*seconds"):
        nlm.denoise_file(IMAGE, f"{s3.bucket}/out.zarr", sigma=0)
    lock(age=1000)
    assert nlm.denoise_file(IMAGE, f"{s3.bucket}/out.zarr", sigma=0).tiles_computed == 1
    assert not s3.objects("out.zarr.partial")


def test_of_two_runs_that_start_together_one_goes_on(s3):
    out, outcomes = f"{s3.bucket}/out.zarr", {}
    leases, together, refused = count(), threading.Barrier(2), threading.Event()

    def hold_both_leases(request, answer):
        response = answer()
        if request.method == "PUT" and "/lock" in request.path and next(leases) < 2:
            together.wait(60)
        return response

    def run(image):
        try:
            nlm.denoise_file(image, out, progress=lambda *_: refused.wait(60), **OPTIONS)
            outcomes["winner"] = image
        except nlm.InputError as error:
            outcomes["loser"] = str(error)
            refused.set()

    s3.spoil = hold_both_leases
    runs = [threading.Thread(target=run, args=(image,)) for image in (IMAGE, OTHER)]
    for step in threading.Thread.start, threading.Thread.join:
        list(map(step, runs))
    assert "Another run" in outcomes["loser"]
    assert np.array_equal(read(out), clean(outcomes["winner"]))


def test_a_write_that_arrives_after_the_next_job_changes_nothing(s3):
    out, held = f"{s3.bucket}/out.zarr", []

    def hold_one_chunk(request, answer):
        if request.method == "PUT" and request.path.endswith("c/0/1") and not held:
            held.append(request)
            # Meanwhile the lease ends, and another job runs from start to end.
            (lease,) = s3.objects("out.zarr.partial/lock")
            s3.client.delete_object(Bucket=s3.name, Key=lease)
            nlm.denoise_file(IMAGE, out, overwrite=True, **OPTIONS)
            held.append(s3.objects())
        return answer()

    s3.spoil = hold_one_chunk
    with pytest.raises(nlm.ProcessingError, match="another run has taken this job over"):
        nlm.denoise_file(OTHER, out, **OPTIONS)
    assert s3.objects() == held[1]
    assert np.array_equal(read(out), clean(IMAGE))


class Weather:
    """Spoils requests at random, and refuses all after `lifetime`, as if the run had died."""

    def __init__(self, seed, lifetime):
        self._rng, self._left, self._lock = np.random.default_rng(seed), lifetime, threading.Lock()

    def __call__(self, request, answer):
        with self._lock:
            self._left -= 1
            dead, kind = self._left < 0, self._rng.integers(40)
        if dead:
            return failure(400, "Gone")
        if kind < 2:
            return failure((500, 503)[kind])
        if kind == 2:
            return hang_up(request)
        time.sleep(0.01 * (kind == 3))
        response = answer()
        if kind == 4:  # The request takes effect, and only its answer is lost.
            return hang_up(request)
        spoilable = request.method == "GET" and response.status_code in (200, 206)
        return cut_short(response, kind == 5) if kind in (5, 6) and spoilable else response


@pytest.mark.parametrize("seed", range(3 * int(os.environ.get("NLM_STREAM_FUZZ", 1))))
def test_faults_and_kills_never_leave_a_wrong_output_that_opens(s3, tmp_path, seed):
    rng, expected = np.random.default_rng(seed), clean(IMAGE)
    name, storage = [
        ("out.zarr", {"shards": 20, "chunks": 10}),
        ("out.ome.zarr", {"levels": 2, "zarr_format": 2}),
        ("out.tif", {}),
    ][seed % 3]
    stored(tmp_path / "in.zarr", IMAGE, (10, 20), shards=(20, 40) if seed % 2 else None)
    out = tmp_path / name if name == "out.tif" else f"{s3.bucket}/{name}"
    nlm.denoise_file(OTHER, out, sigma=0)
    with web_server(tmp_path) as web:
        for run in count(1):
            assert run < 30
            web.spoil = s3.spoil = Weather(rng.integers(2**32), rng.integers(3 * run**2))
            report = None
            with suppress(nlm.InputError, nlm.ProcessingError):
                options = OPTIONS | storage | {"workers": 2, "overwrite": True}
                report = nlm.denoise_file(f"{web.url}/in.zarr", out, **options)
            s3.mend()
            try:
                found = nlm.open_image(out).data.compute()
            except nlm.InputError:
                assert report is None
                continue
            assert np.array_equal(found, expected) or (not report and np.array_equal(found, OTHER))
            if report:
                break
    assert run > 1
