"""Memory, speed and resuming of file jobs at full size. It needs 4 GB of scratch space.

scripts/benchmark scale [--quick] [memory] [planes] [delay] [workers] [scheduler] [lazy] [kills]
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
from itertools import product
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from common import print_table

import nlm_stream as nlm

QUICK = "--quick" in sys.argv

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

# A web server that waits before each answer. It prints its port.
SERVER = """
import functools, http.server, sys, time

class Slow(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def send_head(self):
        time.sleep(0.08)
        return super().send_head()

    def log_message(self, *_):
        pass

http.server.ThreadingHTTPServer.request_queue_size = 256
handler = functools.partial(Slow, directory=sys.argv[1])
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
print(server.server_port, flush=True)
server.serve_forever()
"""


def make_input(folder, shape, chunks=None, only_the_middle=False):
    """A uint16 zarr with zarr's default compression. Every chunk is a link to the first."""
    chunks = chunks or ((1024, 1024) if len(shape) == 2 else (128, 128, 128))
    path = folder / f"{'x'.join(map(str, shape + chunks))}.zarr"
    if not path.exists():
        array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="uint16")
        waves = 300 * sum(np.sin(at * 2 * np.pi / 64) for at in np.indices(chunks, sparse=True))
        array.blocks[(0,) * len(shape)] = np.random.default_rng(0).normal(2000 + waves, 50)
        counts = array.cdata_shape
        places = (range(n // 2 - 2, n // 2 + 3) if only_the_middle else range(n) for n in counts)
        first = path.joinpath("c", *"0" * len(shape))
        for chunk in (path.joinpath("c", *map(str, place)) for place in product(*places)):
            if chunk != first:
                chunk.parent.mkdir(parents=True, exist_ok=True)
                os.link(first, chunk)
    return path


def named(shape):
    return " x ".join(map(str, shape))


def timed(function, *arguments, **options):
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started


def load_kernels(ndim):
    nlm.denoise(np.random.default_rng(0).normal(2000, 50, (64,) * ndim).astype("uint16"))


def start_job(source, destination, **options):
    arguments = source, destination, json.dumps(options)
    return subprocess.Popen([sys.executable, "-c", JOB, *arguments], stdout=subprocess.PIPE)


def run_job(source, destination, **options):
    return json.loads(start_job(source, destination, **options).communicate()[0].splitlines()[-1])


def warm_seconds(folder, shape, **options):
    """The time of a job, after a small one has loaded the kernels."""
    for each in (128, 256, 256), shape:
        job = make_input(folder, each), folder / "out.zarr"
        seconds = timed(nlm.denoise_file, *job, overwrite=True, **options)
    return seconds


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
    """Zarr to zarr, at a tenth of the size and at all of it."""
    rows = []
    sides = {2: (4096, 12952), 3: (256, 552)} if QUICK else {2: (10362, 32768), 3: (475, 1024)}
    for ndim, pair in sides.items():
        load_kernels(ndim)
        for shape in ((side,) * ndim for side in pair):
            job = make_input(folder, shape), folder / "out.zarr"
            forecast = run_job(*job, dry_run=True)["plan"]["seconds_forecast"]
            report = run_job(*job)
            shutil.rmtree(job[1])
            plan = report["plan"]
            megabytes = (round(n / 1e6) for n in (report["peak"], plan["memory_forecast"]))
            sizes = named(shape), named(plan["tile"])
            rows.append(
                (*sizes, plan["decodes_per_chunk"], *megabytes, report["seconds"], forecast)
            )
    header = "Image", "Tile", "Decodes a chunk", "Peak, MB", "Forecast", "Seconds", "Forecast"
    print_table(header, rows)


def planes(folder):
    """A stack of compressed planes under 700 MB, beside the same stack in memory."""
    shape = (96, 512, 1024) if QUICK else (96, 2048, 2048)
    source = make_input(folder, shape, (1, *shape[1:]))
    load_kernels(3)
    report = run_job(source, folder / "out.zarr", memory="700MB")
    in_memory = timed(nlm.denoise, zarr.open_array(source)[...])
    header = "Planes", "Reading", "Peak, MB", "Seconds", "Of in-memory speed"
    share = f"{in_memory / report['seconds']:.0%}"
    row = named(shape), report["plan"]["reading"], round(report["peak"] / 1e6), report["seconds"]
    print_table(header, [(*row, share)])


def delay(folder):
    """From a web server that takes 80 ms for each request, beside the same store on disk."""
    shape, rows = (128, 512, 512) if QUICK else (512, 512, 512), []
    load_kernels(3)
    with subprocess.Popen([sys.executable, "-c", SERVER, folder], stdout=subprocess.PIPE) as server:
        try:
            address = f"http://127.0.0.1:{int(server.stdout.readline())}"
            for chunks in (64,) * 3, (128,) * 3:
                source = make_input(folder, shape, chunks)
                nlm.open_image(f"{address}/{source.name}")  # Loads the client's libraries.
                local, served = (
                    timed(nlm.denoise_file, each, folder / "out.zarr", overwrite=True)
                    for each in (source, f"{address}/{source.name}")
                )
                rows.append((named(shape), named(chunks), local, served, f"{local / served:.0%}"))
        finally:
            server.kill()
    print_table(("Image", "Chunks", "Local, seconds", "Served, seconds", "Of local speed"), rows)


def lazy(folder):
    """The graph of a lazy result."""
    store = zarr.create_array(folder / "in.zarr", shape=(2560,) * 3, chunks=(128,) * 3, dtype="u2")
    model = nlm.fit(np.random.default_rng(0).normal(2000, 50, (64,) * 3))
    started = time.perf_counter()
    (result,) = dask.optimize(nlm.denoise(da.from_zarr(store), model))
    row = result.npartitions, len(result.__dask_graph__()), time.perf_counter() - started
    print_table(("Chunks", "Tasks", "Seconds to build and optimise"), [row])


def workers(folder):
    def on_threads(shape, count):
        return warm_seconds(folder, shape, workers=count)

    def on_processes(shape, count):
        with cluster_of(count) as client:
            return warm_seconds(folder, shape, client=client)

    rows, shape = [], (256, 256, 512) if QUICK else (512, 512, 512)
    for name, seconds in ("threads", on_threads), ("a cluster's processes", on_processes):
        # In turns, so that a slow spell of the machine hits both.
        rounds = [(seconds(shape, 1), seconds(shape, 2)) for _ in range(1 if QUICK else 3)]
        one, two = np.min(rounds, axis=0).tolist()
        rows.append((name, named(shape), one, two, one / two))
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


def kills(folder, count=3 if QUICK else 20, threads=2):
    source, out = make_input(folder, (16384, 4096)), folder / "killed.zarr"
    options = {"method": "classic", "tile": 256, "workers": threads}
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
        # Each run renames the folder, which shuts out the tasks of the run before.
        now = {chunk.parts[-2:]: chunk.stat().st_ino for chunk in chunks}
        rewritten += sum(now.get(chunk) != inode for chunk, inode in written.items())
        written = now
    last = run_job(source, out, **options)["tiles_computed"]
    rewritten += len(written) + last - tiles
    same = np.array_equal(*(zarr.open_array(p)[...] for p in (out, folder / "undisturbed.zarr")))
    header = "Kills", "Tiles", "Left for the last run", "Tiles written twice", "Same pixels"
    print_table(header, [(count, tiles, last, rewritten, "yes" if same else "NO")])


if __name__ == "__main__":
    parts = {p.__name__: p for p in (memory, planes, delay, workers, scheduler, lazy, kills)}
    names = [word for word in sys.argv[1:] if word != "--quick"]
    if not set(names) <= set(parts):
        sys.exit(__doc__)
    for name in names or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
