"""The search under other instruction sets than this machine's."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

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
