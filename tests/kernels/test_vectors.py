"""The kernels under other instruction sets than this machine's."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nlm_stream.kernels.simd.vectors import LANES
from tests.kernels.fences import denoised
from tests.methods import reference

PROGRAM = """
import sys, numpy as np
from nlm_stream.kernels import search
image = np.load(sys.argv[1])
padded = np.pad(image, ((0, 0), (7, 7), (7, 7)), "reflect")[:, None]
change = search.mean_change(padded, padded, (0, 2, 2), (0, 5, 5), 0.8, offset=True, centre=1.0)
np.save(sys.argv[1], image + change[:, 0])
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 CPU")
def test_a_cpu_without_wide_vectors_or_fused_multiplication_agrees(tmp_path):
    image = np.random.default_rng(0).normal(0, 1, (1, 30, 45)).astype(np.float32)
    np.save(tmp_path / "image.npy", image)
    old_cpu = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-c", PROGRAM, tmp_path / "image.npy"]
    subprocess.run(command, env=os.environ | old_cpu, check=True)
    assert np.abs(np.load(tmp_path / "image.npy") - reference.classic(image, 2, 5)).max() < 0.002


# LLVM splits vectors that are wider than the CPU's, so any CPU can run either width.
OTHER_WIDTH = """
import sys, numpy as np
from unittest import mock
from numba import config
with mock.patch.object(config, "CPU_FEATURES", sys.argv[2]):
    from nlm_stream.kernels.simd.vectors import LANES
from tests.kernels.fences import denoised, fences
from tests.kernels.test_vectors import CASES
results = [denoised(*case) for case in CASES]
with fences():
    for case, result in zip(CASES, results):
        np.testing.assert_array_equal(denoised(*case), result)
np.savez(sys.argv[1], *results, lanes=LANES)
"""
CASES = [
    ("auto", (37, 53)),
    ("auto", (9, 12, 19)),
    ("bayes", (29, 43)),
    ("edge", (23, 11)),
    ("adaptive", (40, 67)),
]


def test_the_other_width_of_vector_agrees_and_stays_inside_its_arrays(tmp_path):
    features, lanes = ("+avx512f", 16) if LANES == 8 else ("", 8)
    # Unoptimised code compiles faster. It must not get into the cache of this CPU's own width.
    settings = {"NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", OTHER_WIDTH, tmp_path / "results.npz", features]
    subprocess.run(command, env=os.environ | settings, cwd=Path(__file__).parents[2], check=True)
    with np.load(tmp_path / "results.npz") as results:
        assert results["lanes"] == lanes
        for number, case in enumerate(CASES):
            np.testing.assert_allclose(results[f"arr_{number}"], denoised(*case), atol=1e-3)
