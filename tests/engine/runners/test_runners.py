"""Threads, and the limits that a process was given."""

import logging
import os
import resource
import threading

import dask.array as da
import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.engine.runners import machine
from nlm_stream.engine.runners.choice import threads_for
from nlm_stream.engine.runners.overlap import on_a_core
from nlm_stream.engine.runners.runner import Call
from tests.engine.support import noisy


@pytest.fixture
def large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_physical_memory", lambda: 2**40)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    for name in list(os.environ):
        if name.startswith("SLURM_") or name in machine._GRANTED_CORES:
            monkeypatch.delenv(name)
    machine._cgroup_values.cache_clear()
    yield
    machine._cgroup_values.cache_clear()


def test_tasks_start_in_the_order_given():
    started = []
    calls = (Call("note", started.append, (n,)) for n in range(150))
    threads_for(1).run(calls, lambda *_: None)
    assert started == list(range(150))


@pytest.mark.parametrize("threads", [1, 3])
def test_calls_inside_calls_come_first(threads):
    calls = [Call("sum", sum, ([Call("abs", abs, (-n,)) for n in range(k)],)) for k in range(9)]
    assert threads_for(threads).gather(calls) == [k * (k - 1) // 2 for k in range(9)]


def test_masked_chunks_keep_their_masks_when_joined():
    values = np.ma.masked_greater(np.arange(12).reshape(3, 4), 8)
    call = Call("count", lambda sent: sent["image"].count(), ({"image": da.from_array(values, 2)},))
    assert threads_for(1).gather([call]) == [9]


def test_a_core_computes_one_task_while_others_wait_for_storage():
    all_reading, computing, most = threading.Barrier(3, timeout=60), [], []

    def compute():
        computing.append(None)
        most.append(len(computing))
        threading.Event().wait(0.002)
        computing.pop()

    def task():
        all_reading.wait()
        on_a_core(compute)

    runner = threads_for(1)
    runner.use_at_most(1, overlap=3)
    runner.gather([Call("task", task, ())] * 9)
    assert most == [1] * 9


def test_no_task_outlives_a_failure():
    started, ended = threading.Event(), []

    def slow():
        started.set()
        threading.Event().wait(0.05)
        ended.append(True)

    def fail():
        started.wait(60)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads_for(2).gather(
            [Call("slow", slow, ()), Call("fail", fail, ()), Call("slow", slow, ())]
        )
    assert ended == [True]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_workers_follow_the_affinity(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        with caplog.at_level(logging.INFO, "nlm_stream"):
            nlm.denoise_file(noisy((20, 20)), tmp_path / "out.zarr", sigma=0)
    finally:
        os.sched_setaffinity(0, allowed)
    assert "1 thread (the CPU affinity)" in caplog.text


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": "1000",
            },
        ),
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "max", "memory.high": "1000"}),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job/step",
            {
                "cpu/job/cpu.cfs_quota_us": "250000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "1000",
            },
        ),
    ],
)
def test_limits_of_any_enclosing_cgroup_count(tmp_path, large_machine, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.allowed_cores() == (3, "the cgroup's CPU limit")
    assert machine.allowed_memory() == (1000, "the cgroup's memory limit")


@pytest.mark.parametrize(
    ("environment", "cores", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "1500"}, 128, 1500),
        ({"SLURM_MEM_PER_NODE": "4G"}, 128, 4096),
        ({"SLURM_MEM_PER_NODE": "0"}, 128, 2**20),
        ({"SLURM_MEM_PER_CPU": "700", "SLURM_CPUS_ON_NODE": "8"}, 8, 5600),
        (
            {"SLURM_MEM_PER_CPU": "700", "SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"},
            2,
            1400,
        ),
        ({"SLURM_MEM_PER_GPU": "900", "SLURM_GPUS_ON_NODE": "2"}, 128, 1800),
        ({"NSLOTS": "6", "SLURM_MEM_PER_CPU": "plenty"}, 6, 2**20),
    ],
)
def test_a_batch_systems_grant_counts(large_machine, monkeypatch, environment, cores, mebibytes):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert machine.allowed_cores().value == cores
    assert machine.allowed_memory().value == mebibytes * 2**20


@pytest.mark.parametrize(("kind", "flag"), [("AS", "v"), ("DATA", "d"), ("RSS", "m")])
def test_ulimit_counts(large_machine, monkeypatch, kind, flag):
    limits = {getattr(resource, f"RLIMIT_{kind}"): (2**37, resource.RLIM_INFINITY)}
    unlimited = (resource.RLIM_INFINITY,) * 2
    monkeypatch.setattr(resource, "getrlimit", lambda asked: limits.get(asked, unlimited))
    value, origin = machine.allowed_memory()
    assert origin == f"ulimit -{flag}" and 0.8 * 2**37 < value <= 2**37
