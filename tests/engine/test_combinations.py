"""File jobs with random options give the pixels of `denoise`, however they are run or stopped."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import nlm_stream as nlm
from tests.engine.combinations import READINGS, Combination

SEEDS = range(int(os.environ.get("NLM_STREAM_COMBINATIONS", 12)))


@pytest.fixture(scope="module")
def cluster():
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", **places) as client:
        yield client


def press_ctrl_c():
    raise KeyboardInterrupt


def in_order_of(axes, image):
    """Formats may drop or add axes of length 1, and change the order of the others."""
    values = image.data.compute()
    if values.squeeze().ndim == len(axes) and set(axes) <= set(image.axes):
        return np.einsum(f"{image.axes}->{axes}", values)
    return values


@pytest.mark.parametrize("seed", SEEDS)
def test_a_file_job_gives_the_pixels_of_denoise(tmp_path, request, seed):
    case = Combination(seed, tmp_path)
    client = request.getfixturevalue("cluster") if case.on_cluster else None
    case.write_input()
    expected = nlm.denoise(case.image, case.method, **case.options)
    expected = expected[case.job_options.get("region", ...)]
    if case.stop == "interrupt":
        with pytest.raises(KeyboardInterrupt):
            case.run(press_ctrl_c, client)
    elif case.stop == "kill":
        command = sys.executable, "-m", "tests.engine.combinations", str(seed), tmp_path
        assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    assert not case.out.exists()

    report = case.run(client=client)
    assert report.plan["reading"] == case.reading
    assert (report.tiles_computed < report.tiles) == bool(case.stop)
    assert list(case.out.parent.iterdir()) == [case.out]
    found = in_order_of(case.axes, nlm.open_image(case.out))
    np.testing.assert_array_equal(found.reshape(expected.shape), expected)
    if case.in_batch:
        assert case.run(client=client).tiles_computed == 0


def test_the_seeds_reach_every_way_of_reading_running_and_stopping(tmp_path):
    cases = [Combination(seed, tmp_path) for seed in SEEDS]
    assert {case.reading for case in cases} == set(READINGS)
    assert {case.stop for case in cases} == {None, "interrupt", "kill"}
    assert {case.on_cluster for case in cases} == {case.in_batch for case in cases} == {False, True}
