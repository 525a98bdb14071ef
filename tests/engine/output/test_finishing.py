"""Jobs that are interrupted, or run on a cluster, while many tasks write their TIFF output."""

import numpy as np
import pytest
from distributed import Client, get_task_stream

import nlm_stream as nlm
from nlm_stream.engine.output import packed
from tests.engine.support import CLASSIC, interrupt, noisy

IMAGE = noisy((4, 130, 40), "uint16")
OPTIONS = {"sigma": 10, "tile": (2, 64, 40)}
OUTPUTS = [("a.tif", {}), ("a.ome.tif", {"levels": 2}), ("a", {"compression": "lzw"})]


@pytest.fixture(autouse=True)
def small_sections(monkeypatch):
    monkeypatch.setattr(packed, "_TASK_VALUES", 0)
    monkeypatch.setattr(packed, "_FEWEST_TASKS", 1)


def assert_right(out):
    expected = nlm.denoise(IMAGE, CLASSIC, sigma=10)
    np.testing.assert_array_equal(nlm.open_image(out).data.compute(), expected)
    assert [path.name for path in out.parent.iterdir()] == [out.name]


def stop_while_writing(out, tasks_left, **options):
    def progress(stage, done, total):
        interrupt("writing", total - tasks_left)(stage, done, total)

    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(IMAGE, out, CLASSIC, progress=progress, workers=1, **OPTIONS, **options)
    assert not out.exists()


@pytest.mark.parametrize(("name", "options"), OUTPUTS)
def test_no_tile_is_lost_however_often_the_writing_is_interrupted(tmp_path, name, options):
    for tasks_left in 4, 0, 6:
        stop_while_writing(tmp_path / name, tasks_left, **options)
    report = nlm.denoise_file(IMAGE, tmp_path / name, CLASSIC, **OPTIONS, **options)
    assert report.tiles_computed == 0
    assert_right(tmp_path / name)


def test_a_flipped_bit_in_the_half_written_file_costs_one_tile(tmp_path):
    stop_while_writing(tmp_path / "a.tif", 2)
    (file,) = tmp_path.rglob("finished")
    content = bytearray(file.read_bytes())
    content[100] ^= 1
    file.write_bytes(content)
    assert nlm.denoise_file(IMAGE, tmp_path / "a.tif", CLASSIC, **OPTIONS).tiles_computed == 1
    assert_right(tmp_path / "a.tif")


def test_workers_of_a_cluster_share_the_writing(tmp_path):
    cluster = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp"}
    with (
        Client(**cluster, processes=False, dashboard_address="127.0.0.1:0") as client,
        get_task_stream(client) as stream,
    ):
        nlm.denoise_file(IMAGE, tmp_path / "a.ome.tif", CLASSIC, levels=2, **OPTIONS)
    assert sum("encode" in str(task["key"]) for task in stream.data) == 2 * 2
    assert_right(tmp_path / "a.ome.tif")
