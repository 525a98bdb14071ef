"""What checksums, receipts and syncing cost a job from zarr to zarr, against an earlier release.

`scripts/benchmark safeguards FOLDER`, where FOLDER holds that release's `nlm_stream`. The copy
(sigma 0) does all the reading and writing and no filtering, so its difference is the storage's
alone, whatever has become of the kernels. `--quick` takes smaller images.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from common import print_table

JOB = """
import json, shutil, sys, time, nlm_stream as nlm
source, out, sigma = sys.argv[1:]
def job(image):
    nlm.denoise_file(image, out, "classic", sigma=float(sigma), workers=1)
    return time.perf_counter(), time.process_time()
job(nlm.open_image(source).data[..., :64, :64].compute())  # Imports and compiles.
shutil.rmtree(out)
start = time.perf_counter(), time.process_time()
print(json.dumps([after - before for before, after in zip(start, job(source))]))
shutil.rmtree(out)
"""


def seconds(package, source, sigma):
    """By the clock, and of the CPU."""
    command = sys.executable, "-P", "-c", JOB, source, source.with_name("out.zarr"), sigma
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output(list(map(str, command)), env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    packages = arguments.earlier.resolve(), Path(__file__).parents[2]
    side, depth, turns = (8192, 128, 1) if arguments.quick else (16384, 512, 5)
    rows = []
    for shape, chunks in ((side, side), (1024, 1024)), ((depth, 512, 512), (64, 128, 128)):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "in.zarr")
            chunk = np.random.default_rng(0).normal(1000, 20, chunks).astype("uint16")
            values = np.tile(chunk, np.floor_divide(shape, chunks))
            zarr.create_array(source, data=values, chunks=chunks)
            for job, sigma in ("copy", 0), ("Classic", 20):
                runs = [[seconds(each, source, sigma) for each in packages] for _ in range(turns)]
                best = np.min(runs, axis=0)
                rows.append([" x ".join(map(str, shape)), job, *best[:, 0], *best[:, 1]])
    print_table(["Image", "Job", "Earlier, seconds", "Now", "Earlier, CPU seconds", "Now"], rows)


if __name__ == "__main__":
    main()
