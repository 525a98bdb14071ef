"""One run at a time on a file system, with or without file locks."""

import errno
import fcntl
import json
import signal
import socket
import subprocess
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.cli.main import main
from nlm_stream.engine.output.staging import lease
from tests.engine.support import CLASSIC, interrupt, noisy, read, running, snapshot, wait_until

IMAGE, OTHER = noisy((40, 40)), noisy((40, 40), seed=1)
OPTIONS = {"method": CLASSIC, "sigma": 10, "tile": 20, "workers": 1}


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


def once_half_done(action):
    return lambda stage, done, total: (stage, done) == ("denoising", 2) and action()


def elsewhere(patch, seconds_later=0):
    now = time.time
    patch.setattr(socket, "gethostname", lambda: "elsewhere")
    patch.setattr(time, "time", lambda: now() + seconds_later)


def test_a_lease_is_renewed_and_keeps_other_machines_out(tmp_path, monkeypatch, no_locks):
    out, refusals = tmp_path / "out.zarr", []
    monkeypatch.setattr(lease, "RENEWAL", 0.01)

    def second_run_an_hour_later():
        (held,) = (path for path in tmp_path.glob("*.partial/lock-*") if not path.suffix)
        with monkeypatch.context() as patch:
            now = time.time
            patch.setattr(time, "time", lambda: now() + 3600)
            wait_until(lambda: json.loads(held.read_bytes())["renewed"] > now() + 3000)
            patch.setattr(lease.Lease, "_write", lambda self: None)
            patch.setattr(socket, "gethostname", lambda: "elsewhere")
            with pytest.raises(nlm.InputError, match="Another run") as refusal:
                nlm.denoise_file(OTHER, out, overwrite=True, **OPTIONS)
        refusals.append(refusal)

    nlm.denoise_file(IMAGE, out, progress=once_half_done(second_run_an_hour_later), **OPTIONS)
    assert refusals and list(tmp_path.iterdir()) == [out]
    assert np.array_equal(read(out), nlm.denoise(IMAGE, CLASSIC, sigma=10))


def test_a_lease_that_was_taken_over_is_not_renewed(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 0)
    looks, held = [], lease.Lease(str(tmp_path))
    monkeypatch.setattr(lease, "read_file", looks.append)
    held.acquire()
    Path(held.location).unlink()
    wait_until(lambda: len(looks) > 3)
    with pytest.raises(nlm.ProcessingError, match="taken this job over"):
        held.check()
    held.release()


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
@pytest.mark.parametrize(("image", "finishes"), [(IMAGE, True), (OTHER, True), (OTHER, False)])
def test_a_run_that_wakes_after_its_lease_ended_touches_nothing(
    tmp_path, monkeypatch, no_locks, name, image, finishes
):
    out, left = tmp_path / name, []

    def take_over():
        with monkeypatch.context() as patch:
            elsewhere(patch, lease.LIFETIME + 1)
            try:
                progress = False if finishes else interrupt("denoising", 1)
                nlm.denoise_file(image, out, overwrite=True, progress=progress, **OPTIONS)
            except KeyboardInterrupt:
                assert not finishes
        left.append(snapshot(tmp_path))

    with pytest.raises(nlm.ProcessingError, match="taken this job over"):
        nlm.denoise_file(IMAGE, out, progress=once_half_done(take_over), **OPTIONS)
    assert snapshot(tmp_path) == left[0]
    if not finishes:
        assert nlm.denoise_file(image, out, **OPTIONS).tiles_computed == 3
    found = nlm.open_image(out).data.compute()
    assert np.array_equal(found, nlm.denoise(image, CLASSIC, sigma=10))


@pytest.mark.parametrize(
    ("holder", "alive"),
    [
        ({"host": "elsewhere"}, True),
        ({"host": "elsewhere", "locked": True}, True),
        ({"host": "elsewhere", "renewed": 0}, False),
        ({}, True),
        ({"started": 0}, False),
        ({"pid": 2**31 - 1}, False),
        ({"pid": "damaged"}, False),
    ],
)
def test_whether_the_holder_of_a_lease_counts_as_alive(tmp_path, holder, alive):
    with running("sleep", 60, stdout=subprocess.DEVNULL) as process:
        usual = {"host": socket.gethostname(), "pid": process.pid, "renewed": time.time()}
        (tmp_path / "lock-0123abcd").write_text(json.dumps(usual | holder))
        ours = lease.Lease(str(tmp_path))
        with pytest.raises(lease.Taken) if alive else nullcontext():
            ours.acquire()
            ours.clear_others()
        ours.release()
    assert [path.name for path in tmp_path.iterdir()] == ["lock-0123abcd"] * alive


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_frees_the_job_for_another_machine(tmp_path, monkeypatch, no_locks, number):
    out, before = tmp_path / "out.zarr", signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit) as end:
            progress = once_half_done(lambda: signal.raise_signal(number))
            nlm.denoise_file(IMAGE, out, progress=progress, **OPTIONS)
    finally:
        assert signal.signal(number, before) == signal.SIG_DFL
    assert end.value.code == 128 + number
    elsewhere(monkeypatch)
    assert nlm.denoise_file(IMAGE, out, **OPTIONS).tiles_computed == 2


def test_the_command_says_how_to_go_on_after_sigterm(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "in.npy", IMAGE)
    monkeypatch.setattr(lease.Lease, "check", lambda _: signal.raise_signal(signal.SIGTERM))
    words = "denoise", tmp_path / "in.npy", tmp_path / "out.zarr", "--sigma", 0
    assert main(list(map(str, words))) == 143
    assert "Terminated. Run the same command again" in capsys.readouterr().err
