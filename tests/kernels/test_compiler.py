"""The compile cache, from processes of their own."""

import os
import subprocess
import sys

PROGRAM = """
import logging, numpy as np
from nlm_stream import kernels
logging.basicConfig(level=logging.INFO)
ramp = np.arange(60, dtype="f4").reshape(1, 3, 20)
print(kernels.stencils.smooth(ramp, [2], [1, 1, 1], False)[0, 1, 5])
"""


def start(cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment, text=True, **pipes)


def compiled(process):
    printed, logged = process.communicate()
    assert printed.strip() == "75.0", logged
    return "Compiling" in logged


def test_processes_share_an_empty_cache_and_mend_a_damaged_one(tmp_path):
    assert any([compiled(process) for process in [start(tmp_path) for _ in range(6)]])  # noqa: C419
    assert not compiled(start(tmp_path))
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-100] + bytes(100))
    assert compiled(start(tmp_path))
    assert not compiled(start(tmp_path))


def test_runs_where_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert compiled(start(tmp_path / "file" / "cache"))
