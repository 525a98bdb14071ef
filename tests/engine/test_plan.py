"""Plans, forecasts, limits, and how often chunks are decoded."""

import logging
import os
import tracemalloc
from collections import Counter

import numpy as np
import pytest
import zarr

import nlm_stream as nlm
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.plan import planner
from nlm_stream.engine.plan.costs import PROCESS_BYTES
from nlm_stream.engine.request import Request
from nlm_stream.engine.runners import machine
from nlm_stream.engine.runners.runner import Call, Threads
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.regions import extent, pieces
from tests.engine.support import CLASSIC, interrupt, noisy, snapshot, stored


class Counted:
    """Pixels in storage that count the decodes of each chunk."""

    dtype = np.dtype("uint16")

    def __init__(self, shape, chunks):
        self.shape, self.chunks, self.decodes = shape, chunks, Counter()

    def __getitem__(self, region):
        self.decodes.update(index for index, _ in pieces(region, self.chunks))
        values = np.zeros(extent(region), self.dtype)
        values[..., ::2] = 1
        return values

    def raster(self):
        unknown = (None,) * len(self.shape)
        return Raster(self, "zyx"[-len(self.shape) :], unknown, unknown)


def empty_store(path, shape, chunks):
    zarr.create_array(path, shape=shape, chunks=chunks, dtype="uint16")
    return path


def test_a_dry_run_plans_what_the_job_does_and_writes_nothing(tmp_path):
    source = stored(tmp_path / "in.zarr", noisy((40, 90, 100)), (16, 32, 32))
    before = snapshot(tmp_path)
    dry = nlm.denoise_file(source, tmp_path / "new/out.ome.zarr", CLASSIC, dry_run=True)
    assert snapshot(tmp_path) == before
    assert dry.tiles_computed == 0 and dry.plan["seconds_forecast"] > 0 and "time:" in str(dry)
    real = nlm.denoise_file(source, tmp_path / "new/out.ome.zarr", CLASSIC)
    assert (real.model, real.plan) == (dry.model, dry.plan | {"seconds_forecast": None})


@pytest.mark.parametrize(
    ("shape", "chunks", "tile"),
    [
        ((2048, 4096), (1, 4096), 256),
        ((2048, 2048), (2048, 2048), 256),
        ((96, 512, 512), (1, 512, 512), None),
        ((128, 384, 384), (64, 128, 128), None),
    ],
)
@pytest.mark.parametrize("cache", [2**27, 2**23])
def test_chunks_are_decoded_about_as_often_as_planned(
    tmp_path, monkeypatch, shape, chunks, tile, cache
):
    monkeypatch.setattr(planner, "usual_budget", lambda *_: cache)
    pixels = Counted(shape, chunks)

    def count_second_pass(stage, done, total):
        if (stage, done) == ("denoising", 0):
            pixels.decodes.clear()

    # A mask of False spares the computing, but not the reading.
    options = {"sigma": 1, "mask": False, "tile": tile, "workers": 2, "progress": count_second_pass}
    plan = nlm.denoise_file(pixels.raster(), tmp_path / "out.zarr", CLASSIC, **options).plan
    decodes = pixels.decodes.total() / np.prod(np.array(shape) // chunks)
    assert decodes <= 1.3 * plan["decodes_per_chunk"]
    assert plan["decodes_per_chunk"] <= (1.3 if cache == 2**27 else 5)


@pytest.mark.parametrize("options", [{}, {"flat": 2.0, "nodata": 0}, {"levels": 3}])
def test_the_forecast_covers_what_a_job_allocates(tmp_path, options):
    source = stored(tmp_path / "in.zarr", noisy((1024, 2048), "uint16"), (512, 512))
    options = {"sigma": 10, "workers": 2, "overwrite": True, **options}
    nlm.denoise_file(noisy((20, 20)), tmp_path / "out.ome.zarr", CLASSIC, **options)
    tracemalloc.start()
    plan = nlm.denoise_file(source, tmp_path / "out.ome.zarr", CLASSIC, **options).plan
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan["memory_forecast"] - PROCESS_BYTES < 5 * peak


def test_the_plan_follows_the_memory_limit_and_not_the_image(tmp_path):
    def forecast(side, memory):
        source = Counted((side,) * 3, (128,) * 3).raster()
        options = {"sigma": 0, "memory": memory, "workers": 2, "dry_run": True, "sample": 1e-9}
        return nlm.denoise_file(source, tmp_path / "out.zarr", **options).plan["memory_forecast"]

    assert forecast(2048, "400MB") <= 400e6
    assert forecast(8192, "100GB") <= 1.15 * forecast(2048, "100GB")


@pytest.mark.parametrize(
    ("shape", "chunks", "options", "message"),
    [
        ((4096, 4096), (512, 512), {"memory": "50MB"}, "needs 2.. MB .* limit is 50 MB"),
        ((16384,) * 2, (16384,) * 2, {"memory": "600MB"}, r"16384 x 16384 \(537 MB\) can only be"),
        ((16384,) * 2, (512, 512), {"memory": "1GB", "tile": 16384}, "tiles of 16384 x 16384"),
        ((4096,) * 3, (64,) * 3, {"tile": 1}, "limit is 100,000,000"),
        ((4096,) * 3, (4096,) * 3, {}, "limit is 16 GB"),
    ],
)
def test_what_cannot_fit_is_refused_before_a_pixel_is_read(
    tmp_path, shape, chunks, options, message
):
    pixels = Counted(shape, chunks)
    with pytest.raises(nlm.InputError, match=message):
        nlm.denoise_file(pixels.raster(), tmp_path / "out.zarr", **options)
    assert not pixels.decodes and not list(tmp_path.iterdir())


def test_millions_of_tiles_are_not_made_ahead_of_time(tmp_path):
    source = empty_store(tmp_path / "in.zarr", (4096,) * 3, (64,) * 3)
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(source, tmp_path / "out.zarr", tile=16, progress=interrupt("denoising", 3))
    assert 3 <= len(list(tmp_path.glob("out.zarr.partial/*/levels/c/*/*/*"))) < 1000


def test_a_large_cluster_gets_large_tiles_within_its_memory(tmp_path):
    request = Request(Counted((17000,) * 3, (128,) * 3).raster(), CLASSIC, {"sigma": 1})
    order = JobSpec(request, tmp_path / "out.zarr")
    cluster = request.threads()
    cluster.workers = [(8, 8 * 10**9)] * 125
    plan = order.plan(request.fit(cluster), cluster)
    assert plan.tiles < 100_000 and plan.memory <= 6e9


def test_tiles_start_in_the_order_of_storage():
    started = []
    calls = (Call("note", started.append, (number,)) for number in range(150))
    Threads(machine.Limit(1, "test")).run(calls, lambda *_: None)
    assert started == list(range(150))


def test_fewer_threads_are_used_when_all_would_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "nlm_stream.engine.request.allowed_cores", lambda: machine.Limit(64, "test")
    )
    source = Counted((8192, 8192), (1024, 1024)).raster()
    options = {"sigma": 1, "memory": "450MB", "dry_run": True}
    assert (
        1 < nlm.denoise_file(source, tmp_path / "a.zarr", CLASSIC, **options).plan["workers"] < 64
    )
    with pytest.raises(nlm.InputError, match="64 thread"):
        nlm.denoise_file(source, tmp_path / "a.zarr", CLASSIC, workers=64, **options)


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
def test_limits_of_any_enclosing_cgroup_count(tmp_path, monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert machine.allowed_cores() == (3, "the cgroup's CPU limit")
    assert machine.allowed_memory() == (1000, "the cgroup's memory limit")
