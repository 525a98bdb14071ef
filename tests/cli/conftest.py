from typing import NamedTuple

import numpy as np
import pytest
import tifffile

from nlm_stream.cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder: text is split at spaces, and a list is not."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split() if isinstance(line, str) else [str(word) for word in line])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(run, tmp_path):
    """Runs a command that must be refused in one line and change nothing. Returns that line."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def refusal(line):
        before = contents()
        code, out, err = run(line)
        assert (code, out, len(err.splitlines())) == (2, "", 1), err
        assert contents() == before
        return err

    return refusal


@pytest.fixture
def noisy(tmp_path):
    """A square on a background, also saved as in.tif."""
    image = np.random.default_rng(0).normal(100, 5, (80, 96)).astype(np.float32)
    image[20:60, 30:70] += 80
    tifffile.imwrite(tmp_path / "in.tif", image)
    return image
