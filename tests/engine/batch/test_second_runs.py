"""What a batch or `series="all"` keeps of an earlier run, and what it does again."""

import json
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from nlm_stream.engine.batch import running
from tests.engine.support import interrupt, noisy, read, snapshot

VOLUME = noisy((3, 40, 50), "uint16")
COPY = {"sigma": 0, "workers": 1}


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "_WAIT_SECONDS", 0.01)
    Path("scans").mkdir()


def computed(sources="scans", folder="clean", **options):
    reports = nlm.denoise_files(sources, folder, "classic", **COPY | options)
    return [report.tiles_computed > 0 for report in reports]


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def write_scans(names):
    for seed, name in enumerate(names):
        tifffile.imwrite(f"scans/{name}.tif", noisy((20, 30), "uint8", seed))


def write_series(path, images):
    with tifffile.TiffWriter(path, ome=True) as file:
        for image in images:
            file.write(image)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


def blank_the_middle(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 64] = bytes(64)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("suffix", "inside", "damage"),
    [
        (".zarr", "c/0/1/0", Path.unlink),
        (".ome.zarr", "1/c/0/0/0", Path.unlink),
        (".ome.zarr", "1/c/0/0/0", cut_short),
        (".ome.zarr", "1/zarr.json", Path.unlink),
        ("", "z0000.tif", Path.unlink),
        ("", "z0002.tif", Path.unlink),
        *((suffix, "", blank_the_middle) for suffix in (".tif", ".h5", ".nii", ".mrc")),
        *((suffix, "", cut_short) for suffix in (".ome.tif", ".nii.gz")),
    ],
)
def test_an_output_that_has_lost_pixels_is_not_kept(suffix, inside, damage):
    np.save("scans/a.npy", VOLUME)
    options = {"suffix": suffix, "tile": (3, 20, 50)} | ({"levels": 2} if "ome" in suffix else {})
    computed(**options)
    intact, out = snapshot("clean"), Path(f"clean/a{suffix}")
    assert computed(**options) == [False]
    damage(out / inside)
    with pytest.raises(nlm.ProcessingError, match=r"already exists.*--overwrite"):
        computed(**options)
    assert computed(overwrite=True, **options) == [True]
    assert snapshot("clean").keys() == intact.keys()
    assert np.array_equal(np.sort(nlm.open_image(out).data.compute(), None), np.sort(VOLUME, None))


def test_an_output_is_not_kept_once_its_input_says_something_else():
    for left, name, unit in (1, "DAPI", 1), (-1, "GFP", 2):
        nibabel.save(nibabel.Nifti1Image(VOLUME, np.diag([left, 1, 1, 1])), "scans/a.nii")
        names = {"axes": "CYX", "Channel": {"Name": [name, "b", "c"]}}
        tifffile.imwrite("scans/b.ome.tif", VOLUME, metadata=names)
        tifffile.imwrite("scans/c.tif", VOLUME[0], extratags=[(274, 3, 1, unit)])
        assert computed(overwrite=True) == [True] * 3
        assert computed(overwrite=True) == [False] * 3
    assert nibabel.load("clean/a.nii").affine[0, 0] == -1
    assert "GFP" in tifffile.tiffcomment("clean/b.ome.tif")


@pytest.mark.parametrize("suffix", [".ome.zarr", "_clean.tif"])
@pytest.mark.parametrize("listed", [False, True])
def test_a_batch_beside_its_inputs_resumes_and_makes_no_second_copies(suffix, listed):
    write_scans("abc")
    with pytest.raises(KeyboardInterrupt):
        computed(folder="scans", suffix=suffix, progress=interrupt("images", 1))
    with pytest.raises(KeyboardInterrupt):
        stop = interrupt("writing", 0)
        nlm.denoise_file("scans/c.tif", f"scans/c{suffix}", "classic", progress=stop, **COPY)
    sources = sorted(Path("scans").iterdir()) if listed else "scans"
    assert computed(sources, "scans", suffix=suffix) == [False, True, False]
    assert names_in("scans") == sorted(name + end for name in "abc" for end in (".tif", suffix))


def test_an_input_that_is_another_jobs_output_is_never_replaced():
    write_scans("a")
    nlm.denoise_file(VOLUME, "scans/a.zarr", sigma=0)
    with pytest.raises(nlm.ProcessingError, match="is an input too"):
        computed(folder="scans", suffix=".zarr", overwrite=True)
    assert np.array_equal(read("scans/a.zarr"), VOLUME)


def test_all_series_after_a_plain_batch_adds_only_what_that_could_not_do():
    write_scans("a")
    write_series("scans/b.ome.tif", VOLUME[:2])
    with pytest.raises(nlm.ProcessingError, match="holds 2 images"):
        computed()
    assert computed(series="all") == [False, True, True]
    assert names_in("clean") == ["a.tif", "b_s0.ome.tif", "b_s1.ome.tif"]


def test_two_batches_share_a_folder():
    write_scans("abcdefgh")
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: computed(), range(2))
    assert [a + b for a, b in zip(first, second, strict=True)] == [1] * 8
    assert names_in("clean") == names_in("scans")


def test_a_batch_waits_for_an_image_that_another_machine_has():
    write_scans("ab")
    lease = Path("clean/a.tif.partial/lock-0123abcd")
    lease.parent.mkdir(parents=True)
    holder = {"host": f"not-{socket.gethostname()}", "pid": 1, "renewed": time.time()}
    lease.write_text(json.dumps(holder))

    def progress(stage, done, total):
        if done == 1 and lease.exists():
            assert names_in("clean") == ["a.tif.partial", "b.tif"]
            lease.unlink()

    assert computed(progress=progress) == [True, True]
    assert names_in("clean") == ["a.tif", "b.tif"]


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("more", [{}, {"second": VOLUME}])
def test_no_output_replaces_a_file_that_another_input_links_to(broken, more):
    """Even if the job of that input would fail: it has two images, or one of its files has gone."""
    Path("raw").mkdir()
    for path in "raw/a.h5", "raw/b.h5", "scans/a.h5":
        with h5py.File(path, "w") as file:
            file["data"] = VOLUME[0]
    layout = h5py.VirtualLayout((2, 40, 50), "uint16")
    for plane, name in enumerate("ab"):
        layout[plane] = h5py.VirtualSource(f"../raw/{name}.h5", "data", (40, 50))
    with h5py.File("scans/master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
        file.update(more)
    if broken:
        Path("raw/b.h5").unlink()
    before = Path("raw/a.h5").read_bytes()
    with pytest.raises((nlm.InputError, nlm.ProcessingError), match=r"raw/a\.h5 is (the|no) "):
        computed(folder="raw", overwrite=True)
    assert Path("raw/a.h5").read_bytes() == before


@pytest.mark.parametrize(
    "options", [{"compression": "none at all"}, {"axes": "tzyx"}, {"memory": "100MB"}]
)
def test_options_that_suit_no_image_are_refused_once(options):
    write_scans("bc")
    Path("scans/a.tif").write_text("damaged")
    with pytest.raises(nlm.InputError, match=r"No image can be done\. b\.tif"):
        computed(**options)
    assert not Path("clean").exists()


def all_series(**options):
    return nlm.denoise_file("in.ome.tif", "out.ome.zarr", series="all", **COPY | options)


def first_chunk():
    return next(Path().glob("out.ome.zarr.partial/*/store/0/0/c/0/0"))


@pytest.mark.parametrize("change", ["chunk", "image", "pixel"])
def test_all_series_does_a_finished_image_again_that_is_no_longer_right(change):
    images = VOLUME[:2].copy()
    write_series("in.ome.tif", images)
    with pytest.raises(KeyboardInterrupt):
        all_series(progress=interrupt("images", 1))
    if change == "chunk":
        first_chunk().unlink()
    elif change == "image":
        shutil.rmtree(first_chunk().parents[3])
    else:
        images[0, 5, 5] += 1
        write_series("in.ome.tif", images)
    assert all_series().tiles_computed == 2
    assert np.array_equal([read(f"out.ome.zarr/{n}/0") for n in range(2)], images)


def test_all_series_misses_a_chunk_that_is_purged_while_later_images_are_done():
    write_series("in.ome.tif", VOLUME[:2])
    with pytest.raises(nlm.ProcessingError, match="has gone"):
        all_series(progress=lambda _, done, total: done == total and first_chunk().unlink())
    assert not Path("out.ome.zarr").exists()
    assert all_series().tiles_computed == 1


def test_all_series_looks_at_every_image_before_any_work():
    nlm.denoise_file(VOLUME, "out.ome.zarr", sigma=0)
    with h5py.File("out.ome.zarr/raw.h5", "w") as raw, h5py.File("in.h5", "w") as file:
        raw["data"] = file["a"] = VOLUME
        file["b"] = h5py.ExternalLink("out.ome.zarr/raw.h5", "data")
    before = snapshot(".")
    with pytest.raises(nlm.InputError, match="holds the input"):
        nlm.denoise_file("in.h5", "out.ome.zarr", series="all", overwrite=True, **COPY)
    assert snapshot(".") == before
