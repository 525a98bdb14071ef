"""Plans that suit the input's layout: windows, runs and rechunking."""

import shutil
import threading
from dataclasses import replace
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.engine.job.execution import run_tiles
from nlm_stream.engine.plan import planner
from nlm_stream.engine.plan.summary import describe_plan, plan_values
from nlm_stream.engine.runners.choice import threads_for
from nlm_stream.engine.source import cache
from nlm_stream.engine.source.cache import ChunkCache, Window
from nlm_stream.geometry import regions
from tests.engine.planning import Counted, Reader, plan_for, values_in
from tests.engine.support import CLASSIC, interrupt, noisy, read, stored


@pytest.fixture(autouse=True)
def free_disk(monkeypatch):
    """Plans must not depend on this machine's disk. A test may change `free`."""
    usage = SimpleNamespace(free=10**12)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    return usage


def carry_out(plan, folder, wanted=lambda _: True):
    """The corners of the tiles that were read."""
    reader, corners = Reader(plan.workload.source.for_tasks(), plan.halo), []
    runner = threads_for(plan.threads)
    run_tiles(plan, reader, lambda each: each, runner, str(folder), corners.append, wanted)
    return sorted(corners)


@st.composite
def tilings(draw):
    shape = draw(st.tuples(*[st.integers(2, 24)] * 3))
    chunks, tile = (draw(st.tuples(*(st.integers(least, n) for n in shape))) for least in (1, 2))
    starts = draw(st.sampled_from([(0, 0, 0), tuple(n // 3 for n in shape)]))
    options = {"tile": tuple(max(n, 4) for n in tile), "region": [slice(n, None) for n in starts]}
    chunks = (*chunks[:2], max(chunks[2], 2))
    return shape, chunks, draw(st.tuples(*[st.integers(0, 6)] * 3)), options


@settings(max_examples=120)
@given(tilings(), st.sampled_from([0, 600, 2000, 6000, "rechunk"]), st.booleans())
def test_any_plan_reads_the_right_pixels_and_keeps_its_forecast(
    tmp_path_factory, tiling, window, on_cluster
):
    shape, chunks, halo, options = tiling
    pixels, folder, held = Counted(shape, chunks), tmp_path_factory.mktemp("plan"), [0]
    claim = Window._claim

    def weighed(self, *arguments):
        claimed = claim(self, *arguments)
        held.append(sum(2 * np.prod(regions.extent(each.box)) for each in self._kept.values()))
        return claimed

    def on_disk(_):
        held.append(sum(file.stat().st_size for file in folder.glob("*/*")))
        return True

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "_SMALLEST_BUNDLE", 64)
        patch.setattr(Window, "_claim", weighed)
        plan = plan_for(pixels, folder, halo, [(1, 10**9)] * on_cluster, workers=1, **options)
        rechunks = window == "rechunk"
        plan = replace(plan, window_limit=0 if rechunks else window, rechunks=rechunks)
        corners = carry_out(plan, folder, on_disk)
    assert corners == list(map(regions.start_of, regions.cut(plan.workload.region, plan.tile)))
    assert max(held) <= (plan.scratch_bytes if rechunks else plan.run.window)
    assert plan.run.window <= plan.window_limit
    assert pixels.decodes.total() / len(pixels.decodes) == pytest.approx(plan.run.decodes)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("halo", [18, 24])
@pytest.mark.parametrize(
    ("shape", "chunks", "memory", "readings"),
    [
        ((96, 2048, 2048), (1, 2048, 2048), 700e6, "rechunk"),
        ((2048, 4096, 4096), (1, 4096, 4096), 2e9, "rechunk"),
        ((2048, 4096, 4096), (256, 256, 256), 2e9, "window or rechunk"),
        ((2048, 4096, 4096), (64, 64, 64), 2e9, "window"),
        ((2048, 512, 512), (1, 512, 512), 2e9, "window"),
    ],
)
def test_the_plan_suits_the_layout(tmp_path, shape, chunks, memory, readings, halo):
    plan = plan_for(Counted(shape, chunks), tmp_path, halo, memory=memory)
    values = plan_values(plan, 2, memory, 1.0)
    assert values["reading"] in readings
    assert values["decodes_per_chunk"] <= 3 and values["memory_forecast"] <= memory
    assert values["disk_forecast"] == 2 * np.prod(shape) + values["scratch_forecast"]
    assert ("for the copy" in describe_plan(values)) == plan.rechunks
    # The copy slides through a large volume, and holds only a part of it.
    assert values["scratch_forecast"] <= max(2 * np.prod(shape) / 4, 1e9)


def test_without_room_for_a_copy_the_window_takes_the_memory(tmp_path, free_disk):
    free_disk.free = 10**9
    plan = plan_for(Counted((2048, 4096, 4096), (1, 4096, 4096)), tmp_path, 18, memory="12GB")
    assert not plan.rechunks and plan.run.decodes <= 3 and plan.memory <= 12e9


@pytest.mark.parametrize(
    ("shape", "chunks", "window", "reading"),
    [
        ((2048, 4096), (1, 4096), 10**6, "window"),
        ((160, 256, 256), (32, 64, 64), 2 * 10**6, "window"),
        ((80, 512, 512), (1, 512, 512), 10**5, "rechunk"),
    ],
)
def test_chunks_are_decoded_as_often_as_planned(
    tmp_path, monkeypatch, shape, chunks, window, reading
):
    monkeypatch.setattr(planner, "_usual_window", lambda _: window)
    pixels = Counted(shape, chunks)
    tile = 256 if len(shape) == 2 else (32, 64, 64)
    plan = replace(plan_for(pixels, tmp_path, 8, tile=tile, workers=3), overlap=2)
    assert plan_values(plan, 3, 0, None)["reading"] == reading
    assert len(carry_out(plan, tmp_path)) == plan.tiles
    # A tile that others overtake decodes again, and these tiles take no time. So use one thread.
    plan = replace(plan, threads=1, overlap=1)
    pixels.decodes.clear()
    carry_out(plan, tmp_path)
    assert pixels.decodes.total() / len(pixels.decodes) == pytest.approx(plan.run.decodes, rel=0.15)


def test_a_cluster_ends_on_short_runs(tmp_path):
    pixels, sizes = Counted((256, 256, 256), (64, 64, 64)), []
    plan = plan_for(pixels, tmp_path, 4, [(1, 10**9)] * 2, tile=32)
    runner, reader = threads_for(2), Reader(plan.workload.source, plan.halo)
    run = runner.run
    runner.run = lambda calls, _: run(calls, lambda _, results: sizes.append(len(results)))
    run_tiles(plan, reader, lambda each: each, runner, str(tmp_path), print)
    assert sum(sizes) == plan.tiles and 4 * sizes[-1] <= sizes[0]
    assert pixels.decodes.total() / 64 == pytest.approx(plan.decodes, rel=0.15)


def test_a_dask_mask_does_not_upset_the_window(tmp_path):
    pixels, mask = Counted((1024, 1024), (512, 256)), da.ones((1024, 1024), chunks=300) > 0
    plan = replace(plan_for(pixels, tmp_path, 8, tile=64, mask=mask, workers=1), window_limit=2e6)
    assert len(carry_out(plan, tmp_path)) == 256
    assert plan.run.window and pixels.decodes.total() == 8 * plan.run.decodes


def test_a_resumed_job_rechunks_only_what_its_missing_tiles_need(tmp_path):
    pixels = Counted((64, 512, 512), (1, 512, 512))
    plan = replace(plan_for(pixels, tmp_path, 2, tile=(8, 64, 64)), window_limit=0, rechunks=True)
    (tmp_path / "copy-killed").mkdir()
    assert len(carry_out(plan, tmp_path, lambda tile: tile[0].start == 56)) == 64
    assert sorted(pixels.decodes) == [(plane, 0, 0) for plane in range(54, 64)]
    assert not list(tmp_path.iterdir())


def test_a_job_that_rechunks_resumes_and_gives_the_same_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr(planner, "_usual_window", lambda _: 1000)
    volume = noisy((20, 70, 90))
    source = stored(tmp_path / "in.zarr", volume, (1, 70, 90))
    mask = stored(tmp_path / "mask.zarr", volume > 90, (2, 70, 90))
    job = source, tmp_path / "out.zarr", CLASSIC
    options = {"sigma": 10, "mask": mask, "tile": (8, 16, 32), "workers": 2}
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(*job, progress=interrupt("denoising", 20), **options)
    assert not list(tmp_path.glob("**/copy-*"))
    report = nlm.denoise_file(*job, **options)
    assert report.plan["reading"] == "rechunk" and 0 < report.tiles_computed <= 45 - 20
    assert np.array_equal(read(job[1]), nlm.denoise(volume, CLASSIC, sigma=10, mask=volume > 90))


def test_a_chunk_that_cannot_be_rechunked_is_named(tmp_path):
    class Damaged(Counted):
        def __getitem__(self, region):
            if region[0].start <= 5 < region[0].stop:
                raise nlm.InputError("Cannot read it.")
            return super().__getitem__(region)

    plan = plan_for(Damaged((16, 64, 64), (1, 64, 64)), tmp_path, 2, tile=16)
    with pytest.raises(nlm.ProcessingError, match=r"chunk \(5, 0, 0\)"):
        carry_out(replace(plan, window_limit=0, rechunks=True), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_server_is_asked_for_all_bundles_at_once():
    together = threading.Barrier(9, timeout=60)

    class Served(Counted):
        remote = True

        def __getitem__(self, region):
            together.wait()
            return super().__getitem__(region)

    region = slice(5, 25), slice(5, 25)
    (values,) = ChunkCache((10, 10), 10**6).read(Served((30, 30), (10, 10)), [region])
    assert np.array_equal(values, values_in(region))
