"""Seconds to open a folder of many slices, and to plan a job on it, first pass included."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import print_table

import nlm_stream as nlm


def seconds(action):
    start = time.perf_counter()
    action()
    return f"{time.perf_counter() - start:.1f}"


def measure(count):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "slices")
        folder.mkdir()
        for number in range(count):
            plane = rng.normal(1000, 30, (128, 128)).astype("uint16")
            tifffile.imwrite(folder / f"rec_{number:05}.tif", plane, rowsperstrip=8)
        opening = seconds(lambda: nlm.open_image(folder))
        output = Path(scratch, "clean.zarr")
        return (
            f"{count:,}",
            opening,
            seconds(lambda: nlm.denoise_file(folder, output, dry_run=True)),
        )


if __name__ == "__main__":
    measure(50)  # Imports and compiles.
    counts = (500,) if "--quick" in sys.argv else (1000, 10_000)
    print_table(("Slices", "Open, s", "Dry run, s"), [measure(count) for count in counts])
