"""Memory, scaling and resuming of file jobs at full size. It needs 4 GB of scratch space.

scripts/benchmark scale [memory] [workers] [scheduler] [kills]
"""

import json
import logging
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zarr
from common import print_table

import nlm_stream as nlm

# A job in a process of its own. It prints a line for each tile, then its report and peak memory.
JOB = """
import json, resource, sys, pathlib, nlm_stream as nlm

def progress(stage, done, total):
    if stage == "denoising":
        print(done, flush=True)

source, destination, options = sys.argv[1:]
report = nlm.denoise_file(source, destination, progress=progress, **json.loads(options))
status = pathlib.Path("/proc/self/status")
if status.exists():  # On Linux, getrusage would include the parent's peak.
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps(report.to_dict() | {"peak": peak}))
"""


def make_input(folder, shape):
    """A uint16 zarr with zarr's default compression. Every chunk is a link to the first."""
    chunks = (1024, 1024) if len(shape) == 2 else (128, 128, 128)
    path = folder / f"{'x'.join(map(str, shape))}.zarr"
    if not path.exists():
        array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="uint16")
        waves = 300 * np.sin(np.indices(chunks) * 2 * np.pi / 64).sum(axis=0)
        array.blocks[(0,) * len(shape)] = np.random.default_rng(0).normal(2000 + waves, 50)
        first, *others = (path.joinpath("c", *map(str, i)) for i in np.ndindex(array.cdata_shape))
        for chunk in others:
            chunk.parent.mkdir(parents=True, exist_ok=True)
            os.link(first, chunk)
    return path


def start_job(source, destination, **options):
    arguments = source, destination, json.dumps({"method": "classic"} | options)
    return subprocess.Popen([sys.executable, "-c", JOB, *arguments], stdout=subprocess.PIPE)


def run_job(source, destination, **options):
    return json.loads(start_job(source, destination, **options).communicate()[0].splitlines()[-1])


def warm_seconds(folder, shape, **options):
    """The time of a job, after a small one has loaded the kernels."""
    for each in (128, 256, 256), shape:
        job = make_input(folder, each), folder / "out.zarr", "classic"
        started = time.perf_counter()
        nlm.denoise_file(*job, overwrite=True, **options)
    return time.perf_counter() - started


@contextmanager
def cluster_of(workers):
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, silence_logs=logging.ERROR, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def memory(folder):
    """Zarr to zarr under a limit of 1 GB, at a tenth of the size and at all of it."""
    rows = []
    for shapes in ((10362,) * 2, (32768,) * 2), ((475,) * 3, (1024,) * 3):
        nlm.denoise(np.random.default_rng(0).random((40,) * len(shapes[0])), "classic")
        for shape in shapes:
            job = make_input(folder, shape), folder / "out.zarr"
            forecast = run_job(*job, memory="1GB", dry_run=True)["plan"]["seconds_forecast"]
            report = run_job(*job, memory="1GB")
            shutil.rmtree(job[1])
            plan = report["plan"]
            sizes = (" x ".join(map(str, each)) for each in (shape, plan["tile"]))
            megabytes = (round(n / 1e6) for n in (report["peak"], plan["memory_forecast"]))
            rows.append(
                (*sizes, plan["decodes_per_chunk"], *megabytes, report["seconds"], forecast)
            )
    header = "Image", "Tile", "Decodes a chunk", "Peak, MB", "Forecast", "Seconds", "Forecast"
    print_table(header, rows)


def workers(folder):
    def on_threads(shape, count):
        return warm_seconds(folder, shape, workers=count)

    def on_processes(shape, count):
        with cluster_of(count) as client:
            return warm_seconds(folder, shape, client=client)

    rows = []
    for name, seconds in ("threads", on_threads), ("a cluster's processes", on_processes):
        for shape in (256, 512, 512), (512, 512, 1024):
            # In turns, so that a slow spell of the machine hits both.
            rounds = [(seconds(shape, 1), seconds(shape, 2)) for _ in range(3)]
            one, two = np.min(rounds, axis=0).tolist()
            rows.append((name, " x ".join(map(str, shape)), one, two, one / two))
    print_table(("Workers", "Image", "One, seconds", "Two, seconds", "Speed-up"), rows)


def scheduler(folder):
    """The cost of a task, from tiles with no work, and the start of a job of 16 million."""
    source, out = folder / "empty.zarr", folder / "empty_out.zarr"
    zarr.create_array(source, shape=(4096,) * 3, chunks=(64,) * 3, dtype="uint16")
    started = time.perf_counter()
    job = start_job(source, out, tile=16)
    assert b"1\n" in job.stdout
    first_tile = time.perf_counter() - started
    job.kill()
    job.communicate()

    job = make_input(folder, (1024, 1024)), folder / "out.zarr"
    with cluster_of(2) as client:
        # The scheduler and the client both live in this process.
        before = time.process_time()
        tiles = nlm.denoise_file(*job, sigma=0, tile=32, client=client, overwrite=True).tiles
        milliseconds = 1e3 * (time.process_time() - before) / tiles
    header = "First of 16 million tiles, seconds", "Scheduler and client, CPU ms a tile"
    print_table(header, [(first_tile, milliseconds)])


def kills(folder, count=20, threads=2):
    source, out = make_input(folder, (16384, 4096)), folder / "killed.zarr"
    options = {"tile": 256, "workers": threads}
    tiles = run_job(source, folder / "undisturbed.zarr", **options)["tiles"]
    chance, written, rewritten = random.Random(0), {}, 0
    for _ in range(count):
        job = start_job(source, out, **options)
        if chance.random() < 0.8:
            assert f"{len(written) + 1}\n".encode() in job.stdout
            time.sleep(chance.uniform(0, 0.04))
        else:  # While it starts, or checks the input.
            time.sleep(chance.uniform(0, 1))
        job.kill()
        job.communicate()
        chunks = (c for c in folder.glob("killed.zarr.partial/*/*/c/*/*") if c.name.isdigit())
        now = {chunk: chunk.stat().st_ino for chunk in chunks}
        rewritten += sum(now.get(chunk) != inode for chunk, inode in written.items())
        written = now
    last = run_job(source, out, **options)["tiles_computed"]
    rewritten += len(written) + last - tiles
    same = np.array_equal(*(zarr.open_array(p)[...] for p in (out, folder / "undisturbed.zarr")))
    header = "Kills", "Tiles", "Left for the last run", "Finished tiles redone", "Same pixels"
    print_table(header, [(count, tiles, last, rewritten, "yes" if same else "NO")])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, workers, scheduler, kills)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
