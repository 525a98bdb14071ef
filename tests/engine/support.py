"""Images, jobs and processes that the engine's tests share."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zarr

import nlm_stream as nlm

# Every test that does not need another uses these radii, so that few kernels are compiled.
CLASSIC = nlm.Classic(patch_radius=1, search_radius=3)


def noisy(shape, dtype="float32", seed=0):
    """Blocks of two levels, under noise of 10."""
    ramps = np.meshgrid(*map(np.arange, shape), indexing="ij", sparse=True)
    levels = 100 + 60 * (sum(ramp // 17 for ramp in ramps) % 2)
    return (levels + np.random.default_rng(seed).normal(0, 10, shape)).astype(dtype)


def stored(path, values, chunks, **options):
    zarr.create_array(str(path), data=values, chunks=chunks, overwrite=True, **options)
    return path


def read(path):
    return zarr.open_array(str(path), mode="r")[...]


def snapshot(folder):
    """Every file and folder below this one, with its content."""
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def interrupt(stage, after):
    """A progress callback that acts as Ctrl-C."""

    def progress(name, done, total):
        if name == stage and done >= after:
            raise KeyboardInterrupt

    return progress


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


@contextmanager
def running(*command, **options):
    process = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def scheduler_command(host, file):
    options = "--port", 0, "--no-dashboard", "--dashboard-address", f"{host}:0"
    return (
        sys.executable,
        "-m",
        "dask",
        "scheduler",
        "--host",
        host,
        "--scheduler-file",
        file,
        *options,
    )


def worker_command(host, file):
    options = "--nthreads", 1, "--memory-limit", "2GB", "--no-nanny", "--no-dashboard"
    places = "--dashboard-address", f"{host}:0", "--local-directory", Path(file).parent
    command = sys.executable, "-m", "dask", "worker", "--host", host, "--scheduler-file", file
    return *command, *options, *places
