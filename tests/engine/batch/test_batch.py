import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from distributed import Client
from PIL import Image as Picture

import nlm_stream as nlm
from nlm_stream.cli.main import main
from nlm_stream.engine.batch import running
from nlm_stream.engine.first_pass import sampling
from tests.engine.support import CLASSIC, interrupt, noisy, snapshot, stored

IMAGES = [noisy((40, 50 + seed), "uint8", seed) for seed in range(4)]


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    for name, image in zip("abcd", IMAGES, strict=True):
        tifffile.imwrite(f"scans/{name}.tif", image)


def pixels(path):
    return nlm.open_image(path).data.compute().squeeze()


def computed(reports):
    return [report.tiles_computed for report in reports]


def assert_each_is_its_own_denoise(names, method=CLASSIC):
    assert sorted(path.name for path in Path("clean").iterdir()) == names
    for name, image in zip(names, IMAGES, strict=True):
        assert np.array_equal(pixels(f"clean/{name}"), nlm.denoise(image, method))


def test_a_folder_gives_each_image_its_name_its_format_and_its_own_first_pass():
    for name in "bcd":
        Path(f"scans/{name}.tif").unlink()
    Picture.fromarray(IMAGES[1]).save("scans/b.v2.PNG")
    np.save("scans/c.npy", IMAGES[2])
    stored("scans/d.zarr", IMAGES[3], (20, 20))
    for stray in "notes.txt", "._a.tif", "Thumbs.db":
        Path("scans", stray).write_text("no image")
    Path("scans/older").mkdir()
    calls = []
    reports = nlm.denoise_files("scans", "clean", CLASSIC, progress=lambda *c: calls.append(c))
    assert_each_is_its_own_denoise(["a.tif", "b.v2.PNG", "c.ome.tif", "d.zarr"])
    assert [report.model for report in reports] == [nlm.fit(each, CLASSIC) for each in IMAGES]
    assert calls == [("images", done, 4) for done in range(5)]


def test_an_ome_zarr_stays_one_whatever_its_name():
    nlm.denoise_file(IMAGES[0], "a.ome.zarr", sigma=0)
    Path("a.ome.zarr").rename("a.zarr")
    nlm.denoise_files("a.zarr", "clean", sigma=0)
    assert "multiscales" in Path("clean/a.zarr/zarr.json").read_text()


def test_one_model_serves_all_and_a_large_image_gets_every_worker(monkeypatch):
    monkeypatch.setattr(running, "_MOST_SIDE_BY_SIDE", IMAGES[1].size)
    model = nlm.fit(IMAGES[0], CLASSIC)
    reports = nlm.denoise_files("scans/*.tif", "clean", model, suffix="zarr", workers=2)
    assert_each_is_its_own_denoise(["a.zarr", "b.zarr", "c.zarr", "d.zarr"], model)
    assert [report.plan["workers"] for report in reports] == [1, 1, 2, 2]


def test_a_cluster_does_small_and_large_images(monkeypatch):
    monkeypatch.setattr(running, "_MOST_SIDE_BY_SIDE", IMAGES[2].size)
    settings = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    settings |= {"dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, memory_limit="4GB", **settings) as client:
        reports = nlm.denoise_files("scans", "clean", CLASSIC, client=client)
    assert_each_is_its_own_denoise(["a.tif", "b.tif", "c.tif", "d.tif"])
    assert [report.plan["workers"] for report in reports] == [1, 1, 1, 2]


def test_bad_files_do_not_stop_the_others_and_a_second_run_does_only_them():
    Path("scans/a.tif").write_bytes(Path("scans/a.tif").read_bytes()[:900])
    Path("scans/c.tif").rename("c.tif")
    names = [f"scans/{name}.tif" for name in "abcd"]
    with pytest.raises(nlm.ProcessingError, match=r"(?s)2 of 4.*  a\.tif: .*  c\.tif: .*not exist"):
        nlm.denoise_files(names, "clean", CLASSIC)
    done = Path("clean/b.tif").stat()
    tifffile.imwrite("scans/a.tif", IMAGES[0])
    Path("c.tif").rename("scans/c.tif")
    os.utime("scans/b.tif", (0, 0))
    reports = nlm.denoise_files(names, "clean", CLASSIC, overwrite=True)
    assert computed(reports) == [1, 0, 1, 0]
    assert reports[1].model == nlm.fit(IMAGES[1], CLASSIC)
    assert Path("clean/b.tif").stat().st_mtime_ns == done.st_mtime_ns
    assert_each_is_its_own_denoise(["a.tif", "b.tif", "c.tif", "d.tif"])


def test_an_interrupted_batch_goes_on_where_it_stopped():
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_files("scans", "clean", sigma=0, workers=1, progress=interrupt("images", 2))
    assert computed(nlm.denoise_files("scans", "clean", sigma=0)) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "suffix", [".tif", ".ome.tif", ".zarr", ".ome.zarr", ".png", ".nii.gz", ".mrc", ".h5", ""]
)
def test_every_format_shows_what_made_it(suffix):
    sources, options = ["scans/a.tif"], {"suffix": suffix, "sigma": 0, "dtype": "uint16"}
    nlm.denoise_files(sources, "clean", **options)
    assert computed(nlm.denoise_files(sources, "clean", **options)) == [0]
    with pytest.raises(nlm.ProcessingError, match="already exists"):
        nlm.denoise_files(sources, "clean", strength=2, **options)


def test_an_output_of_other_pixels_or_of_someone_else_needs_overwrite(monkeypatch):
    monkeypatch.setattr(sampling, "_READ_WHOLE_PIXELS", 1)
    image, options = noisy((512, 512), "uint8"), {"sigma": 0, "sample": 0.01}
    tifffile.imwrite("scans/a.tif", image)
    nlm.denoise_files("scans", "clean", **options)
    image[0, 0] += 1
    tifffile.imwrite("scans/a.tif", image)
    tifffile.imwrite("clean/b.tif", IMAGES[1])
    before = snapshot("clean")
    with pytest.raises(nlm.ProcessingError, match=r"(?s)2 of 4.*a\.tif.*overwrite.*b\.tif"):
        nlm.denoise_files("scans", "clean", **options)
    assert snapshot("clean") == before
    assert computed(nlm.denoise_files("scans", "clean", overwrite=True, **options)) == [1, 1, 0, 0]
    assert np.array_equal(pixels("clean/a.tif"), image)

    nlm.denoise_file("scans/a.tif", "single/a.tif", **options)
    (report,) = nlm.denoise_files(["scans/a.tif"], "single", **options)
    assert report.tiles_computed == 0 and "only a sample" in report.warnings[0]


@pytest.mark.parametrize(
    ("sources", "folder", "options", "cause"),
    [
        (["scans/a.tif", "other/a.png"], "clean", {"suffix": ".zarr"}, "would both be written"),
        ("scans", "scans", {"overwrite": True}, "is the input"),
        (["scans"], "scans/clean", {}, "lies in the input"),
        (["scans/a.tif"], "scans/b.tif", {}, "is a file"),
        (["scans/a.tif"], "scans/e.zarr", {}, "a zarr store"),
        (".", "clean", {}, "holds no image"),
        ("nothing", "clean", {}, "does not exist"),
        ([IMAGES[0]], "clean", {}, "list of one path or more"),
        ("scans", "clean", {"suffix": ".jpg"}, "suffix must be"),
        ("scans", "clean", {"noise": "pink"}, "Unknown noise"),
        ("scans", "clean", {"mask": "nothing.tif"}, "does not exist"),
    ],
)
def test_what_is_wrong_with_the_whole_call_is_refused_up_front(sources, folder, options, cause):
    stored("scans/e.zarr", IMAGES[0], (40, 50))
    before = snapshot(".")
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise_files(sources, folder, **options)
    assert snapshot(".") == before


def test_the_command_has_one_summary_and_says_a_shared_warning_once(capsys):
    line = ["batch", "scans", "clean", "--sigma", "0", "--nodata", "-1", "--dtype", "uint16"]
    assert main([*line, "--dry-run"]) == 0
    assert "4 images would go into clean" in capsys.readouterr().out
    assert not Path("clean").exists()

    assert main(line) == 0
    said = capsys.readouterr().err.splitlines()
    assert len([each for each in said if "nodata value -1" in each]) == 2 and len(said) < 12
    assert said[-1].startswith("Wrote clean: 4 images in")

    assert main([*line, "--json"]) == 0
    assert [each["tiles_computed"] for each in json.loads(capsys.readouterr().out)] == [0] * 4
    assert main([*line[:1], "scans/a.tif", "nothing.tif", *line[2:]]) == 1
    assert "nothing.tif: " in capsys.readouterr().err
