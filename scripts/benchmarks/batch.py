"""A batch of small files beside a loop that denoises the same images in memory.

`--quick` takes 20 images in place of 200. `--suffix` picks the outputs' format.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import print_table

import nlm_stream as nlm

SIDE = 512
ROUNDS = 3


def make_image(seed):
    """Photon counts of some discs on a background."""
    rng = np.random.default_rng(seed)
    y, x = np.ogrid[:SIDE, :SIDE]
    truth = np.full((SIDE, SIDE), 50.0)
    for row, column, radius in rng.uniform((0, 0, 10), (SIDE, SIDE, 60), (20, 3)):
        truth += 100 * (np.hypot(y - row, x - column) < radius)
    return rng.poisson(truth).astype(np.uint16)


def timed(function):
    """The result, the seconds on the clock, and the seconds of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    return function(), time.perf_counter() - clock, time.process_time() - cpu


def measure(images, folder, method, suffix):
    def batch():
        return nlm.denoise_files(folder / "in", folder / "out", method, suffix=suffix)

    times = []
    for _ in range(ROUNDS):
        shutil.rmtree(folder / "out", ignore_errors=True)
        expected, *in_memory = timed(lambda: [nlm.denoise(image, method) for image in images])
        reports, *in_batch = timed(batch)
        times.append([*in_memory, *in_batch, timed(batch)[1]])
    for report, image in zip(reports, expected, strict=True):
        result = nlm.open_image(report.plan["destination"]).data.compute()
        assert np.array_equal(result, image), report.plan["destination"]
    memory, memory_cpu, files, files_cpu, again = np.min(times, axis=0)
    return memory, files, files / memory, files_cpu / memory_cpu, again


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--suffix", default=".tif")
    arguments = parser.parse_args()
    images = [make_image(seed) for seed in range(20 if arguments.quick else 200)]
    methods = {"auto": "auto", "one model": nlm.fit(images[0])}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        for number, image in enumerate(images):
            tifffile.imwrite(folder / "in" / f"{number:03}.tif", image)
        rows = [(k, *measure(images, folder, v, arguments.suffix)) for k, v in methods.items()]
    print(f"{len(images)} images of {SIDE} x {SIDE} to {arguments.suffix}, best of {ROUNDS}\n")
    print_table(["Method", "In memory, s", "Batch, s", "Ratio", "CPU ratio", "Again, s"], rows)


if __name__ == "__main__":
    main()
