"""For each output: how long one task runs alone on a cluster, and how much disk the job takes.

Run it with `scripts/benchmark outputs [--quick]`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from common import print_table
from distributed import Client, get_task_stream

import nlm_stream as nlm

OUTPUTS = [
    ("out.ome.zarr", None),
    ("out.tif", None),
    ("out.tif", "deflate"),
    ("out.ome.tif", None),
    ("slices", None),
    ("out.h5", None),
]


def make_volume(path, shape):
    array = zarr.create_array(path, shape=shape, chunks=(64, 128, 128), dtype="uint16")
    rng = np.random.default_rng(0)
    y, x = np.ogrid[: shape[1], : shape[2]]
    for z in range(0, shape[0], 64):
        plane = 2000 + 500 * np.sin(y / 9 + z) * np.cos(x / 13)
        array[z : z + 64] = plane + rng.normal(0, 50, (64, *shape[1:]))
    return array.nbytes


def time_alone(tasks):
    """The share of all task time in which one task runs alone, and its part after the tiles."""
    steps = [
        (step["start"], step["stop"], "denoise" in str(task["key"]))
        for task in tasks
        for step in task["startstops"]
        if step["action"] == "compute"
    ]
    starts, stops, is_tile = np.transpose(steps)
    moments = np.concatenate([starts, stops])
    order = np.argsort(moments)
    running = np.repeat([1, -1], len(starts))[order].cumsum()
    alone = np.diff(moments[order]) * (running[:-1] == 1) / (stops - starts).sum()
    later = moments[order][:-1] >= stops[is_tile > 0].max()
    return f"{alone.sum():.1%}", f"{alone[later].sum():.1%}"


def disk_used(folder):
    used = 0
    for path in folder.rglob("*"):
        try:
            used += 512 * path.stat().st_blocks
        except FileNotFoundError:
            continue  # A task has just removed it.
    return used


def peak_disk(source, output, **options):
    """In a run of its own, since looking at every file would hold up the tasks."""
    peaks = [0]

    def look(stage, done, total):
        if stage == "writing":
            peaks.append(disk_used(output.parent))

    nlm.denoise_file(source, output, "classic", sigma=0, progress=look, **options)
    return max(peaks)


def main():
    shape = (64, 512, 512) if "--quick" in sys.argv else (256, 1024, 1024)
    rows = []
    cluster = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        tempfile.TemporaryDirectory() as name,
        Client(**cluster, dashboard_address="127.0.0.1:0") as client,
    ):
        source = Path(name, "in.zarr")
        size = make_volume(source, shape)
        # Each worker loads the kernels and the writers, which a large job does not notice.
        nlm.denoise_file(source, Path(name, "warm.ome.tif"), region=np.s_[:64, :512, :512])
        for output, compression in OUTPUTS:
            with tempfile.TemporaryDirectory(dir=name) as folder, get_task_stream(client) as stream:
                nlm.denoise_file(source, Path(folder, output), compression=compression)
            with tempfile.TemporaryDirectory(dir=name) as folder:
                disk = peak_disk(source, Path(folder, output), compression=compression)
            label = f"`{output}`" + (f", {compression}" if compression else "")
            rows.append((label, *time_alone(stream.data), disk / size))
    print(f"{shape} uint16, the default method, two workers of one thread\n")
    print_table(
        ("Output", "One task alone", "Of that, after the tiles", "Peak disk over the pixels' size"),
        rows,
    )


if __name__ == "__main__":
    main()
