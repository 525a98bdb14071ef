"""Random file jobs. Run as a program, it does one until it is killed."""

import os
import random
import signal
import sys
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from nlm_stream.engine.job import spec
from nlm_stream.engine.source import cache
from tests.engine.support import CLASSIC, noisy, stored

READINGS = "direct", "window", "rechunk", "runs"
METHODS = CLASSIC, "auto", "bayes", "adaptive", "ct", "edge", "prefiltered", "reduced"
SHAPES = {
    "yx": (75, 90),
    "yxs": (50, 70, 3),
    "cyx": (2, 60, 50),
    "tyx": (5, 40, 50),
    "zyx": (18, 36, 40),
    "tczyx": (2, 2, 9, 24, 36),
}
SUFFIXES = ".zarr", ".ome.zarr", ".tif", ".ome.tif", ".h5", ".nii.gz", ".mrc", ""


@dataclass
class Combination:
    seed: int
    folder: Path

    def __post_init__(self):
        rng = random.Random(self.seed)
        self.reading = READINGS[self.seed % len(READINGS)]
        # Runs are a cluster's way, and a sliding window that of threads.
        self.on_cluster = self.reading == "runs" or (
            self.reading != "window" and rng.random() < 0.3
        )
        self.method = rng.choice([CLASSIC, rng.choice(METHODS)])
        self.axes = axes = rng.choice(list(SHAPES))
        self.image = noisy(SHAPES[axes], rng.choice(["uint8", "uint16", "float32"]), self.seed)
        self.in_batch = rng.random() < 0.3
        self.stop = rng.choice([None, "interrupt", "interrupt", "kill"])
        self.stop_at = rng.choice([("denoising", 2), ("denoising", 5), ("writing", 1)])
        self.suffix = rng.choice([".zarr", ".tif", ".h5", ""] if "s" in axes else SUFFIXES)
        self.container = (
            ".npy" if self.reading == "direct" else rng.choice([".zarr", ".h5", ".tif"])
        )
        self.chunks = tuple(rng.choice([1, 2, 9] if a in "tcz" else [16, 32]) for a in axes)

        def some(**offered):
            return {name: value for name, value in offered.items() if rng.random() < 0.3}

        self.options = {"axes": axes} | some(
            sigma=9,
            strength=1.3,
            hot_pixels=True,
            conserve=1.5,
            nodata=100,
            dtype="float32",
            mask=noisy(self.image.shape, seed=1) > 95,
            **{"slicewise": True} if "z" in axes else {},
            **{"time_radius": 1} if axes == "tyx" and self.method in (CLASSIC, "auto") else {},
            **{"channels": 1} if "c" in axes else {},
        )
        part = tuple(
            slice(rng.randrange(n // 3), n - 1) if n > 9 else slice(0, n) for n in SHAPES[axes]
        )
        self.job_options = {"tile": rng.choice([16, 20]), "workers": rng.choice([1, 3])}
        self.job_options |= some(region=part, **{"levels": 2} if "ome" in self.suffix else {})
        self.source = self.folder / f"in{self.container}"
        self.out = self.folder / "clean" / f"in{self.suffix}"

    def write_input(self):
        if self.container == ".npy":
            np.save(self.source, self.image)
        elif self.container == ".zarr":
            stored(self.source, self.image, self.chunks)
        elif self.container == ".h5":
            with h5py.File(self.source, "w") as file:
                chunks = tuple(map(min, self.chunks, self.image.shape))
                file.create_dataset("data", data=self.image, chunks=chunks, compression="gzip")
        else:
            colours = "rgb" if "s" in self.axes else "minisblack"
            options = {"tile": (16, 16), "compression": "zlib", "photometric": colours}
            tifffile.imwrite(self.source, self.image, **options)

    def run(self, stop=None, client=None):
        """`stop` is called at `stop_at`."""

        def progress(stage, done, total):
            if stop and stage == self.stop_at[0] and done >= min(self.stop_at[1], total):
                stop()

        options = self.options | self.job_options | {"progress": progress}
        options |= {"client": client, "workers": None} if client else {}
        with self._reading_as_chosen():
            # A batch does not report the tiles of small images, so it takes over a stopped job.
            if self.in_batch and not stop:
                place, suffix = self.out.parent, self.suffix
                return nlm.denoise_files(
                    [self.source], place, self.method, suffix=suffix, **options
                )[0]
            return nlm.denoise_file(self.source, self.out, self.method, **options)

    @contextmanager
    def _reading_as_chosen(self):
        """Left alone, the planner would hold images this small whole."""
        planned, rechunks = spec.plan_tiles, self.reading == "rechunk"

        def plan_tiles(*arguments):
            window = 0 if rechunks else self.image.nbytes * (100 if self.on_cluster else 1) - 1
            return replace(planned(*arguments), window_limit=window, rechunks=rechunks)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cache, "_SMALLEST_BUNDLE", 64)
            patch.setattr(spec, "plan_tiles", plan_tiles)
            yield


if __name__ == "__main__":
    Combination(int(sys.argv[1]), Path(sys.argv[2])).run(
        lambda: os.kill(os.getpid(), signal.SIGKILL)
    )
