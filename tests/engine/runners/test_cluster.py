"""Jobs on real `dask scheduler` and `dask worker` processes."""

import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.engine.runners import cluster
from nlm_stream.engine.runners.cluster import connect
from tests.engine import support
from tests.engine.support import CLASSIC, interrupt, noisy, read, running, stored

IMAGE = noisy((110, 130))

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    file = tmp_path_factory.mktemp("cluster") / "scheduler.json"
    commands = support.scheduler_command, support.worker_command, support.worker_command
    with ExitStack() as stack:
        for command in commands:
            stack.enter_context(running(*command("127.0.0.1", file), stderr=subprocess.DEVNULL))
        support.wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        client = stack.enter_context(connect(file))
        client.wait_for_workers(2, timeout=120)
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_every_kind_of_source_gives_the_pixels_of_one_thread(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relative, mask = stored("in [é].zarr", IMAGE, (32, 32)), IMAGE > 90
    expected = nlm.denoise(IMAGE, CLASSIC, mask=mask, workers=1)
    options = {"tile": 25, "chunks": 25, "shards": 50, "mask": mask, "levels": 2, "client": client}
    for number, source in enumerate([relative, IMAGE, da.from_array(IMAGE, 40)]):
        report = nlm.denoise_file(source, f"{number}.ome.zarr", CLASSIC, **options)
        assert (report.plan["workers"], report.plan["memory_limit"]) == (2, 1.5e9)
        assert np.array_equal(read(f"{number}.ome.zarr/0"), expected)


def test_the_current_client_runs_both_passes_and_the_client_reads_nothing(
    client, tmp_path, monkeypatch
):
    source = nlm.open_image(stored(tmp_path / "in.zarr", IMAGE, (32, 32)))
    model = nlm.fit(IMAGE, CLASSIC)
    monkeypatch.setattr(type(source._raster.pixels), "__getitem__", None)
    before = tasks_run(client)
    with client.as_current():
        assert nlm.fit(source, CLASSIC) == model
        nlm.denoise_file(source, tmp_path / "out.zarr", CLASSIC, tile=50)
        assert nlm.denoise_file(source, tmp_path / "dry.zarr", CLASSIC, dry_run=True).plan[
            "seconds_forecast"
        ]
    assert tasks_run(client) > before + 9
    assert np.array_equal(read(tmp_path / "out.zarr"), nlm.denoise(IMAGE, model))


def test_the_scheduler_holds_few_tasks_and_a_laptop_can_resume(client, tmp_path):
    held, stop = [], interrupt("denoising", 12)

    def progress(*call):
        held.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        stop(*call)

    out = tmp_path / "out.zarr"
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(IMAGE, out, CLASSIC, tile=16, client=client, progress=progress)
    assert max(held) <= 8 + 2 * 12  # Four for each thread, and two for each that has just ended.
    support.wait_until(
        lambda: not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())
    )
    assert nlm.denoise_file(IMAGE, out, CLASSIC, tile=16).tiles_computed <= 63 - 12
    assert np.array_equal(read(out), nlm.denoise(IMAGE, CLASSIC))


def test_a_damaged_chunk_is_named(client, tmp_path):
    source = stored(tmp_path / "in.zarr", IMAGE, (32, 32))
    (source / "c/1/2").write_bytes(b"damaged")
    with pytest.raises(nlm.ProcessingError, match=r"\[32:64, 64:96\]"):
        nlm.denoise_file(source, tmp_path / "out.zarr", client=client)


def test_another_version_is_refused(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "VERSION", "99.0")
    with pytest.raises(
        nlm.InputError, match=r"worker tcp://.* has nlm-stream .* Install version 99"
    ):
        nlm.denoise_file(IMAGE, tmp_path / "out.zarr", client=client)


def test_a_worker_without_the_package_is_refused(client, tmp_path):
    def hide(hidden):
        if hidden:
            sys.hidden, sys.modules["nlm_stream"] = sys.modules.get("nlm_stream"), None
        elif (module := sys.hidden) is None:
            del sys.modules["nlm_stream"]
        else:
            sys.modules["nlm_stream"] = module

    worker = min(client.nthreads())
    client.run(hide, True, workers=[worker])
    try:
        with pytest.raises(nlm.InputError, match=f"{worker} cannot import nlm-stream"):
            nlm.denoise_file(IMAGE, tmp_path / "out.zarr", client=client)
    finally:
        client.run(hide, False, workers=[worker])
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(
    not Path("/proc/self/cwd").exists(), reason="needs a path that differs by process"
)
def test_paths_that_workers_cannot_see_are_refused(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = stored(tmp_path / "in.zarr", IMAGE, (32, 32))
    with pytest.raises(nlm.InputError, match="cannot see the input"):
        nlm.denoise_file("/proc/self/cwd/in.zarr", "out.zarr", client=client)
    with pytest.raises(nlm.InputError, match="cannot see the output"):
        nlm.denoise_file(source, "/proc/self/cwd/out.zarr", client=client)
    assert list(tmp_path.iterdir()) == [source]


def test_an_unreachable_scheduler_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    (tmp_path / "empty.json").write_text("{}")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        cases = {
            f"tcp://127.0.0.1:{closed.getsockname()[1]}": "Cannot reach",
            "nonsense://127.0.0.1:1": "Cannot reach",
            tmp_path / "missing.json": "No such file",
            tmp_path / "empty.json": "no address",
        }
        for scheduler, cause in cases.items():
            with pytest.raises(nlm.InputError, match=cause), connect(scheduler):
                pass


def test_workers_on_separate_networks_with_one_killed_midway(tmp_path):
    isolated = "unshare", "--map-root-user", "--net"
    trial = *isolated, "ip", "link", "add", "one", "type", "veth", "peer", "name", "two"
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not tools or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("network namespaces are not permitted")
    command = *isolated, sys.executable, "-m", "tests.engine.runners.separate_networks", tmp_path
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3])
    image = read(tmp_path / "in.zarr")
    for method in "adaptive", "reduced":
        expected = nlm.denoise(image, method, sample=1, workers=1)
        assert np.array_equal(read(tmp_path / f"{method}.zarr"), expected)
    assert np.array_equal(read(tmp_path / "lazy.zarr"), expected)
