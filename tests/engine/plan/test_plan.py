"""Plans, their forecasts, and what is refused."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import nlm_stream as nlm
from nlm_stream.engine.plan import forecast
from nlm_stream.engine.plan.costs import PROCESS_BYTES
from nlm_stream.engine.runners import machine
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import extent
from nlm_stream.methods.model.channel import FittedChannel
from tests.engine.planning import Counted, plan_for
from tests.engine.support import CLASSIC, interrupt, noisy, snapshot, stored


def empty_store(path, shape, chunks):
    zarr.create_array(path, shape=shape, chunks=chunks, dtype="uint16")
    return path


def test_a_dry_run_plans_what_the_job_does_and_writes_nothing(tmp_path):
    source = stored(tmp_path / "in.zarr", noisy((40, 90, 100)), (16, 32, 32))
    before = snapshot(tmp_path)
    dry = nlm.denoise_file(source, tmp_path / "new/out.ome.zarr", CLASSIC, dry_run=True)
    assert snapshot(tmp_path) == before
    assert dry.tiles_computed == 0
    assert dry.plan["disk_forecast"] == 40 * 90 * 100 * 4
    assert "disk:    at most 1.44 MB" in str(dry)
    real = nlm.denoise_file(source, tmp_path / "new/out.ome.zarr", CLASSIC)
    assert (real.model, real.plan) == (dry.model, dry.plan | {"seconds_forecast": None})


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


def test_the_forecast_covers_the_default_method_on_a_volume_with_holes(tmp_path):
    volume = noisy((72, 96, 96))
    volume[::9, ::7, ::5] = np.nan
    source, model = stored(tmp_path / "in.zarr", volume, volume.shape), nlm.fit(volume, sigma=10)
    nlm.denoise(volume[:20, :20, :20], model)
    tracemalloc.start()
    plan = nlm.denoise_file(source, tmp_path / "out.zarr", model, workers=1).plan
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan["memory_forecast"] - PROCESS_BYTES < 4 * peak


def test_the_time_forecast_is_the_trial_scaled_to_the_job(tmp_path, monkeypatch):
    reading, computing = 1e-8, 2e-7
    monkeypatch.setattr(forecast, "_trial", lambda *_: (reading, computing))
    source = Counted((1024,) * 3, (128,) * 3).raster()
    model = nlm.fit(noisy((20, 20, 20)), CLASSIC, sigma=1)
    plan = nlm.denoise_file(source, tmp_path / "out.zarr", model, workers=4, dry_run=True).plan
    work = 1024**3 * (computing + reading * plan["decodes_per_chunk"]) / 4
    assert work < plan["seconds_forecast"] < 1.05 * work


def test_the_trial_times_the_method_and_the_reading(tmp_path, monkeypatch):
    """On a clock that only decoding and denoising advance, by so much a value."""
    clock = [0.0]

    class Slow(Counted):
        def __getitem__(self, region):
            clock[0] += 1e-6 * np.prod(extent(region))
            return super().__getitem__(region)

    def denoise_frames(self, stored_at, wanted, count, dtype, alpha):
        for block in map(stored_at, wanted):
            clock[0] += 5e-6 * block.core.size
            yield block, block.core.astype(dtype)

    model = nlm.fit(noisy((20, 20)), CLASSIC, sigma=1)
    monkeypatch.setattr(forecast, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(FittedChannel, "denoise_frames", denoise_frames)
    source = Slow((2048, 2048), (512, 512)).raster()
    plan = nlm.denoise_file(source, tmp_path / "out.zarr", model, workers=1, dry_run=True).plan
    assert plan["seconds_forecast"] == pytest.approx(2048**2 * 6e-6, rel=0.01)


@pytest.mark.parametrize("halo", [4, 18, 24])
@pytest.mark.parametrize("chunks", [(64,) * 3, (128,) * 3, (1, 1024, 1024)])
def test_a_larger_volume_takes_about_the_same_memory(tmp_path, chunks, halo):
    small, large = (
        plan_for(Counted((depth, 1024, 1024), chunks), tmp_path, halo) for depth in (128, 12800)
    )
    assert (large.tile, large.block) == (small.tile, small.block)
    assert large.memory <= 1.1 * small.memory


@pytest.mark.parametrize("memory", [450, 700, 1000])
def test_the_plan_follows_the_memory_limit(tmp_path, memory):
    plan = plan_for(Counted((2048,) * 3, (128,) * 3), tmp_path, 18, memory=f"{memory}MB")
    assert 0.6 * memory < plan.memory / 1e6 <= memory


@pytest.mark.parametrize("radius", [2, 16])
def test_a_movie_gets_tiles_of_many_frames_whatever_its_length(tmp_path, radius):
    short, long = (
        plan_for(Counted((frames, 256, 256), (1, 256, 256), "tyx"), tmp_path, (radius, 48, 48))
        for frames in (2000, 100_000)
    )
    assert long.tile[0] >= 2 * radius and long.run.decodes == 1
    assert long.memory == short.memory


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


def test_a_large_cluster_gets_few_tasks_within_its_memory(tmp_path):
    plan = plan_for(Counted((17000,) * 3, (128,) * 3), tmp_path, 18, [(8, 8 * 10**9)] * 125)
    assert 8 * 1000 <= regions.count((17000,) * 3, plan.run.shape) < 100_000
    assert plan.memory <= 6e9 and plan.run.decodes <= 3


def test_fewer_threads_are_used_when_all_would_not_fit(tmp_path, monkeypatch):
    def many():
        return machine.Limit(64, "test")

    monkeypatch.setattr("nlm_stream.engine.runners.choice.allowed_cores", many)
    monkeypatch.setattr("nlm_stream.engine.plan.budget.allowed_cores", many)
    source = Counted((8192, 8192), (1024, 1024)).raster()
    options = {"sigma": 1, "memory": "450MB", "dry_run": True}
    assert (
        1 < nlm.denoise_file(source, tmp_path / "a.zarr", CLASSIC, **options).plan["workers"] < 64
    )
    with pytest.raises(nlm.InputError, match="64 thread"):
        nlm.denoise_file(source, tmp_path / "a.zarr", CLASSIC, workers=64, **options)
