"""Peak memory and CPU time for large TIFF files of each layout. It needs 7 GB of scratch space."""

import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import print_table

DEFLATE = {"compression": "zlib", "compressionargs": {"level": 1}, "maxworkers": 1}
LAYOUTS = {
    "deflate tiles": {"tile": (256, 256), **DEFLATE},
    "one-row deflate strips": {"rowsperstrip": 1, **DEFLATE},
    "one raw strip": {"rowsperstrip": 16384},
    "one deflate strip": {"rowsperstrip": 16384, **DEFLATE},
}
LIGHT = ["--method", "classic", "--patch-radius", "1", "--search-radius", "1"]


def write_input(path, layout):
    rng = np.random.default_rng(0)
    if layout in LAYOUTS:
        values = np.tile(rng.normal(100, 10, (16384, 512)).astype("uint8"), (1, 32))
        tifffile.imwrite(path, values, **LAYOUTS[layout])
    else:
        tiles = [rng.normal(1000 + 100 * i, 30, (512, 512)).astype("uint16") for i in range(7)]
        tiles = itertools.islice(itertools.cycle(tiles), 64 * 64)
        tifffile.imwrite(path, tiles, shape=(32768, 32768), dtype="uint16", tile=(512, 512))


def measure(layout, output, memory):
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.tif")
        # In a process of its own, since a child's peak starts at its parent's.
        writer = multiprocessing.Process(target=write_input, args=(source, layout))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "nlm_stream", "denoise", source, Path(folder, output)]
        job = subprocess.Popen([*command, *LIGHT, "--memory", memory, "--quiet"])
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        return output, memory, "refused", ""
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return output, memory, round(peak / 1e6), round(usage.ru_utime + usage.ru_stime)


def main():
    cases = [("16384² uint8", layout, "out.tif", "400MB") for layout in LAYOUTS]
    cases.append(("16384² uint8", "one deflate strip", "out.tif", "2GB"))
    cases.append(("32768² uint16", "raw tiles", "out.ome.tif", "1GB"))
    rows = [(f"{size}, {layout}", *measure(layout, *job)) for size, layout, *job in cases]
    print_table(["Input", "Output", "`--memory`", "Peak, MB", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
