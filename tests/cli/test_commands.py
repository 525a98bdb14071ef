import json
import logging
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import nlm_stream as nlm
from nlm_stream import api


def test_denoise_writes_the_pixels_of_the_library_and_says_what_it_did(run, noisy):
    code, out, err = run("denoise in.tif out.zarr --method classic --tile 40,48")
    assert (code, out) == (0, "")
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], nlm.denoise(noisy, "classic"))
    for words in "80 x 96", "axes yx", "sigma", "classic", "Workers", "Tiles: 4", "4 of 4":
        assert words in err
    assert "\r" not in err


def test_json_is_alone_on_stdout(run, noisy):
    report = json.loads(run("denoise in.tif out.tif --method classic --tile 40,96 --json").out)
    assert (report["tiles"], report["tiles_computed"]) == (2, 2)


def test_quiet_says_nothing_but_warnings(run, noisy):
    assert run("denoise in.tif out.tif --sigma 0 --quiet") == (0, "", "")
    code, _, err = run("denoise in.tif out.nii --sigma 0 --nodata 0 --quiet")
    assert code == 0
    assert all(line.startswith("Warning: ") for line in err.splitlines())


def test_a_dry_run_prints_the_plan_and_writes_nothing(run, noisy, tmp_path):
    code, out, _ = run("denoise in.tif out.zarr --method classic --dry-run --quiet")
    assert code == 0
    assert all(word in out.lower() for word in ("tiles", "memory", "time"))
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


def test_an_existing_output_is_kept_unless_overwritten(run, refusal, noisy):
    Path("out.tif").write_text("precious")
    assert "overwrite" in refusal("denoise in.tif out.tif --sigma 0")
    assert run("denoise in.tif out.tif --sigma 0 --overwrite").code == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), noisy)


def test_a_fitted_model_gives_the_same_pixels(run, noisy):
    document = json.loads(run("fit in.tif models/a.json --method classic --json").out)
    assert document == json.loads(Path("models/a.json").read_text())
    assert run("denoise in.tif out.tif --model models/a.json").code == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), nlm.denoise(noisy, "classic"))


def test_fit_replaces_a_file_only_when_asked(run, refusal, noisy):
    Path("model.json").write_text("precious")
    assert "--overwrite" in refusal("fit in.tif model.json")
    assert run("fit in.tif model.json --method classic --sigma 3 --overwrite").code == 0
    assert nlm.Model.load("model.json").sigma == (3,)


def test_fit_and_preview_never_touch_an_input(refusal, noisy):
    zarr.create_array("in.zarr", data=noisy)
    Image.fromarray(noisy.astype(np.uint8)).save("in.png")
    Path("link.json").symlink_to("in.tif")
    Path("hard.png").hardlink_to("in.png")
    Path("links").mkdir()
    Path("links/0.png").symlink_to("../in.png")
    assert ".json" in refusal("fit in.tif in.tif --overwrite")
    for line in (
        "fit in.tif link.json",
        "fit in.zarr in.zarr/zarr.json",
        "fit in.tif in.zarr/zarr.json --mask in.zarr",
        "preview in.png in.png",
        "preview in.png hard.png",
        "preview i*.png in.png",
        "preview links in.png",
    ):
        assert "input" in refusal(f"{line} --overwrite")
    assert "not a writable folder" in refusal("fit in.tif in.png/model.json")


def test_info_prints_what_was_understood(run):
    metadata = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    metadata |= {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("in.ome.tif", np.zeros((5, 2, 40, 50), np.uint16), metadata=metadata)
    out = run("info in.ome.tif").out
    for words in "5 x 2 x 40 x 50", "zcyx", "uint16", "z 0.3 micrometer", "chunks", "'GFP'":
        assert words in out
    assert json.loads(run("info in.ome.tif --json").out)[0]["shape"] == [5, 2, 40, 50]


def test_info_lists_the_series(run):
    group = zarr.create_group("in.zarr")
    group.create_array("first", shape=(20, 30), dtype="u1")
    group.create_array("second", shape=(7, 40, 50), dtype="f4")
    out = run("info in.zarr").out
    assert all(words in out for words in ("'first'", "20 x 30", "'second'", "guessed", "--series"))
    assert "20 x 30" not in run("info in.zarr --series second").out


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such file names")
def test_names_stay_text(run, noisy):
    name = "[bold]é{0}%s\x1b[31m\x9b\r\u202e.tif"
    Path("in.tif").rename(name)
    for line in ["info", name], ["info", f"no{name}"], ["fit", name, f"{name}.json", "--sigma", 1]:
        _, out, err = run(line)
        assert r"[bold]é{0}%s\x1b[31m\x9b\r\u202e.tif" in out + err
        assert all(part.isprintable() for part in (out + err).split("\n"))


def test_compiling_is_announced_once(run, monkeypatch):
    def describe(*arguments, **options):
        for name in "search", "sums":
            logging.getLogger("nlm_stream.kernels.compiler").info("Compiling %s", name)
        raise nlm.ProcessingError("stop")

    monkeypatch.setattr(api, "denoise_file", describe)
    assert run("denoise in.tif out.tif").err.count("Compiling") == 1


def test_a_failure_while_running_exits_with_1(run, noisy):
    zarr.create_array("in.zarr", data=noisy, chunks=(40, 48))
    Path("in.zarr/c/1/1").write_bytes(b"damaged")
    code, out, err = run("denoise in.zarr out.zarr --method classic --sigma 5 --quiet")
    assert (code, out) == (1, "")
    assert "in.zarr" in err
    assert "Traceback" not in err


def test_a_fault_of_our_own_has_a_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr("nlm_stream.describe.describe", lambda *arguments, **options: 1 / 0)
    code, _, err = run("info in.tif")
    assert (code, len(err.splitlines())) == (1, 1)
    assert "--debug" in err
    assert "Traceback" in run("info in.tif --debug").err


def test_an_unreachable_scheduler_is_refused(refusal, noisy):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert address in refusal(f"denoise in.tif out.zarr --scheduler {address}")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGINT to send")
def test_ctrl_c_exits_with_130_and_says_how_to_resume(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**5, 10**4), chunks=(500, 500), dtype="f4")
    line = "-m nlm_stream denoise in.zarr out.zarr --method classic --sigma 1 --tile 500"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        # A shell has background jobs, such as CI's, ignore the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        next(line for line in job.stderr if line.startswith("Tiles"))
        job.send_signal(signal.SIGINT)
        rest = job.stderr.read()
    assert job.returncode == 130
    assert "resume" in rest
    assert "Traceback" not in rest
    assert not (tmp_path / "out.zarr").exists()


def test_the_demo_gains_and_draws(run):
    code, out, err = run("demo --debug")
    assert code == 0, err
    before, after = map(float, re.findall(r"([\d.]+) dB", out))
    assert after > before + 10
    assert "megavoxels/s" in out
    with Image.open("nlm-stream-demo/demo.png") as picture:
        assert picture.width > 1000


def test_the_demo_leaves_a_folder_of_other_files_alone(refusal, noisy):
    assert "other files" in refusal("demo .")
