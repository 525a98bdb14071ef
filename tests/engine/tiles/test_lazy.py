"""Lazy results, and ordinary ways of using dask."""

import logging
import os
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import Mock

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import nlm_stream as nlm
from nlm_stream.engine.runners import backlog
from tests.engine.planning import Counted
from tests.engine.support import CLASSIC, noisy, read, stored

VOLUME = noisy((24, 40, 48))


def denoised(image, **options):
    return nlm.denoise(image, CLASSIC, sigma=10, **options)


@pytest.mark.parametrize("chunks", [(8, 10, 12), (1, 40, 48), (5, 7, 48), (24, 40, 48)])
@pytest.mark.parametrize(
    "opened",
    [
        zarr.open_array,
        da.from_zarr,
        lambda path: da.from_zarr(path, inline_array=True),
        lambda path: nlm.open_image(path).data,
    ],
)
def test_stored_chunks_need_no_exchange_of_halos(tmp_path, chunks, opened):
    image, mask = opened(stored(tmp_path / "in.zarr", VOLUME, chunks)), VOLUME[0] > 90
    lazy = denoised(image, mask=mask)
    assert isinstance(image, zarr.Array) or lazy.chunks == image.chunks
    assert len(dask.optimize(lazy)[0].__dask_graph__()) <= 3 * lazy.npartitions
    assert np.array_equal(lazy.compute(), denoised(VOLUME, mask=mask))


@pytest.mark.parametrize(
    "changed",
    [lambda image: image.astype("float64"), lambda image: image[5:, 3:-2, 7:], lambda x: x.T + 1],
)
def test_a_computed_array_takes_a_few_tasks_a_chunk(tmp_path, changed):
    image = changed(da.from_zarr(stored(tmp_path / "in.zarr", VOLUME, (8, 10, 12))))
    lazy = denoised(image)
    assert lazy.chunks == image.chunks
    assert len(lazy.__dask_graph__()) <= 10 * lazy.npartitions
    assert np.array_equal(lazy.compute(), denoised(image.compute()))


def test_a_changed_dask_array_is_not_taken_for_its_store(tmp_path):
    image = da.from_zarr(stored(tmp_path / "in.zarr", VOLUME, (8, 20, 24)))
    edited = image.copy()
    edited[3] = 0
    flipped = da.from_array(zarr.open_array(tmp_path / "in.zarr"), 12, getitem=lambda a, at: -a[at])
    for each in image[::-1], edited, flipped:
        assert np.array_equal(denoised(each).compute(), denoised(each.compute()))


def test_a_computation_decodes_each_chunk_once_and_keeps_nothing():
    pixels = Counted((128, 128, 192), (64, 64, 64))
    lazy = denoised(nlm.open_image(pixels.raster()), mask=False)
    for times in 1, 2:
        lazy.compute()
        assert list(pixels.decodes.values()) == [times] * 12


def test_with_query_planning(tmp_path):
    code = """
import sys, dask.array as da, numpy as np, zarr, nlm_stream as nlm
assert da.array_expr_enabled()
method = nlm.Classic(patch_radius=1, search_radius=3)
image = np.random.default_rng(0).normal(100, 10, (3, 40, 50)).astype("float32")
mask = image[0] > 85
expected = nlm.denoise(image, method, axes="tyx", mask=mask)
store = zarr.create_array(sys.argv[1] + "/in.zarr", data=image, chunks=(2, 12, 20))
masks = [mask, da.from_array(mask, 25), mask]
for each in da.from_array(image, (1, 16, 3)), da.from_array(store, 24), store:
    lazy = nlm.denoise(each, method, axes="tyx", mask=masks.pop())
    assert np.array_equal(lazy.compute(), expected)
alike = da.from_array(image, 16), da.from_array(image * mask, 16)
lazy = nlm.denoise(alike[0], method, axes="tyx", mask=alike[1])
assert np.array_equal(lazy.compute(), expected)
out = sys.argv[1] + "/out.zarr"
nlm.denoise_file(da.from_array(image, 16), out, method, axes="tyx", mask=mask, tile=20)
assert np.array_equal(zarr.open_array(out)[...], expected)
"""
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)


@contextmanager
def cluster_in_this_process(**options):
    places = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    quiet = {
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "silence_logs": logging.ERROR,
    }
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with LocalCluster(**places, **quiet, **size) as made, Client(made, **options) as client:
        yield client


def test_a_persisted_array_runs_anywhere(tmp_path):
    image, expected = VOLUME[0], denoised(VOLUME[0])
    with cluster_in_this_process() as holder, cluster_in_this_process() as other:
        held = holder.persist(da.from_array(image, 16) + 0)
        for number, place in enumerate([{"workers": 2}, {"client": holder}, {"client": other}]):
            nlm.denoise_file(held, tmp_path / f"{number}.zarr", CLASSIC, sigma=10, **place)
            assert np.array_equal(read(tmp_path / f"{number}.zarr"), expected)


def test_a_job_inside_a_task_does_not_wait_for_its_own_worker(tmp_path):
    with cluster_in_this_process() as client:
        job = VOLUME[0], tmp_path / "out.zarr", CLASSIC
        client.submit(nlm.denoise_file, *job, sigma=10).result(timeout=120)
    assert np.array_equal(read(tmp_path / "out.zarr"), denoised(VOLUME[0]))


def test_an_adaptive_cluster_is_shown_enough_work_to_grow(monkeypatch):
    clock, adaptive = SimpleNamespace(now=0.0), Mock(minimum=0, maximum=6)
    monkeypatch.setattr(backlog, "time", SimpleNamespace(monotonic=lambda: clock.now))
    queue = backlog.Backlog(1, SimpleNamespace(_adaptive=adaptive))
    assert queue.room(threads=1, pending=0) == 5
    for _ in range(200):
        clock.now += 0.125
        queue.note_end()
    assert queue.room(threads=1, pending=0) * 0.125 == 20
    for workers, pending, wanted in (1, 20, 1), (1, 160, 4), (2, 160, 6):
        queue.ask_for_workers(workers, workers, pending)
        assert adaptive.minimum == wanted
    queue.release_workers()
    assert adaptive.minimum == 0
    queue.bytes_a_call = 2**23
    assert queue.room(threads=1, pending=0) == 16
