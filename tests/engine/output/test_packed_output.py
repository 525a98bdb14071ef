"""TIFF outputs, which many tasks write: in any order, repeated, cut short, or after damage."""

import mmap
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from nlm_stream.engine.output import packed, section
from nlm_stream.engine.output.choice import plan_output
from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage
from nlm_stream.formats.registry import open_raster
from nlm_stream.formats.tiff.writing import directories
from nlm_stream.geometry.regions import cut, whole
from tests.formats.support import PROVENANCE, in_turn, noise, pixels_of, raster_of, stage

FORMS = [
    ("a.tif", Storage()),
    ("a.tif", Storage(compression="lzw")),
    ("a.ome.tif", Storage(chunks=(32, 32, 32), levels=2)),
    ("a.ome.tif", Storage(chunks=(16, 48, 16), compression="none")),
    ("a", Storage()),
    ("a", Storage(compression="deflate")),
]
each_form = pytest.mark.parametrize(("name", "storage"), FORMS)


@pytest.fixture(autouse=True, scope="module")
def small_sections():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packed, "_TASK_VALUES", 0)
        patch.setattr(packed, "_FEWEST_TASKS", 1)
        patch.setattr(packed, "_FILES_A_TASK", 2)
        patch.setattr(directories, "_SEGMENTS_AT_ONCE", 7)
        patch.setattr(section, "_READ_BYTES", 4000)
        patch.setattr(section, "_RESTORED_BYTES", 4000)
        yield


def staged(folder, name, storage, values, unit=(2, 32, 32), axes="zyx"):
    output = plan_output(folder / name, raster_of(values, axes), storage, unit)
    stage(output, str(folder), values)
    return output


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


class Stopped(Exception):
    pass


def running(after):
    """Runs tasks, and calls `after` with the number of tasks that have ended."""
    ended = []

    def run(name, function, arguments):
        results = []
        for each in arguments:
            results.append(function(*each))
            ended.append(name)
            after(len(ended))
        return results

    return run


def stop(output, folder, tasks):
    def after(ended):
        if ended == tasks:
            raise Stopped

    with pytest.raises(Stopped):
        output.finish(str(folder), PROVENANCE, running(after))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 4
    path.write_bytes(content)


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


DAMAGE = [flip_a_bit, zero, cut_short, Path.unlink]


@each_form
def test_tasks_may_run_in_any_order_and_twice(tmp_path, name, storage):
    def backwards_and_twice(_, function, arguments):
        calls = list(arguments)
        tasks.extend(calls)
        for each in reversed(calls):
            function(*each)
        return [function(*each) for each in calls]

    values, tasks, written = noise((5, 130, 70)), [], []
    for folder, unit, run in (
        (tmp_path / "plain", (5, 130, 70), in_turn),
        (tmp_path / "mixed", (2, 24, 50), backwards_and_twice),
    ):
        output = staged(folder, name, storage, values, unit)
        finished = Path(output.finish(str(folder), PROVENANCE, run))
        written.append([file.read_bytes() for file in files_in(finished) or [finished]])
    assert written[0] == written[1]
    assert len(tasks) == output.task_count > 3
    np.testing.assert_array_equal(pixels_of(open_raster(finished)), values)


@settings(max_examples=25)
@given(st.sampled_from(FORMS), st.sampled_from(["zyx", "xyz", "yxs", "syx"]), st.data())
def test_what_was_packed_is_restored_but_for_what_is_damaged(tmp_path_factory, form, axes, data):
    folder = tmp_path_factory.mktemp("staging")
    values = noise([{"y": 70, "x": 40}.get(axis, 3) for axis in axes])
    unit = tuple({"z": 2, "s": 3}.get(axis, 32) for axis in axes)
    output = staged(folder, *form, values, unit, axes)
    stop(output, folder, data.draw(st.integers(1, output.task_count)))
    if damage := data.draw(st.sampled_from([None, *DAMAGE])):
        damage(data.draw(st.sampled_from(files_in(folder))))
    output.restore(str(folder), in_turn)
    level = output.levels(str(folder))[0]
    for chunk in cut(whole(level.shape), level.unit):
        try:
            np.testing.assert_array_equal(level[chunk], values[chunk])
        except InputError:
            assert damage
    stage(output, str(folder), values)
    finished = open_raster(output.finish(str(folder), PROVENANCE, in_turn))
    back = np.einsum(f"{finished.axes}->{axes}", pixels_of(finished))
    np.testing.assert_array_equal(back, values)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a", "a.h5"])
def test_a_damaged_chunk_is_an_error_and_never_pixels(tmp_path, name, damage):
    output = staged(tmp_path, name, Storage(), noise((2, 200, 200)), unit=(2, 200, 100))
    damage(files_in(tmp_path)[1])
    with pytest.raises(InputError, match="missing or damaged"):
        output.finish(str(tmp_path), PROVENANCE, in_turn)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_part_is_an_error_too(tmp_path, damage):
    output = staged(tmp_path, "a.ome.tif", Storage(), noise((4, 40, 40)))

    def after(ended):
        if ended == 1:
            damage(next(tmp_path.rglob("*.part")))

    with pytest.raises(InputError, match="missing or damaged"):
        output.finish(str(tmp_path), PROVENANCE, running(after))


@pytest.mark.parametrize("before_the_end", [0, 1])
def test_a_slice_that_vanishes_is_not_made_anew_with_holes(tmp_path, before_the_end):
    output = staged(tmp_path, "a", Storage(), noise((2, 128, 9)))

    def after(ended):
        if ended == output.task_count - before_the_end:
            next(tmp_path.rglob("z0001.tif")).unlink()

    with pytest.raises((InputError, FileNotFoundError), match="z0001"):
        output.finish(str(tmp_path), PROVENANCE, running(after))


@pytest.mark.skipif(not hasattr(mmap, "MADV_REMOVE"), reason="needs sparse files, as on Linux")
@pytest.mark.parametrize(
    ("name", "compression"), [("a.tif", None), ("a.ome.tif", "zstd"), ("a", None)]
)
def test_the_disk_holds_the_image_about_once(tmp_path, name, compression):
    values = np.random.default_rng(0).integers(2**32, size=(16, 256, 256), dtype="uint32")
    output = staged(tmp_path, name, Storage(compression=compression), values, (2, 128, 256))
    used = []
    run = running(lambda _: used.append(sum(512 * f.stat().st_blocks for f in files_in(tmp_path))))
    output.finish(str(tmp_path), PROVENANCE, run)
    output.restore(str(tmp_path), run)
    assert values.nbytes == output.disk_bytes < max(used) < 1.15 * values.nbytes


def test_odd_chunks_of_a_large_image_still_give_many_sections(tmp_path):
    raster = raster_of(np.broadcast_to(np.uint8(0), (20_000, 20_000)), "yx")
    output = plan_output(tmp_path / "a.ome.tif", raster, Storage(levels=1), (1000, 1000))
    assert (output.unit, output.task_count) == ((1024, 1024), 2 * 20 * 20 + 1)


def test_a_terabyte_is_packed_by_some_thousand_tasks(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "_TASK_VALUES", 2**18)
    monkeypatch.setattr(packed, "_FEWEST_TASKS", 32)
    raster = raster_of(np.broadcast_to(np.uint16(0), (8192,) * 3), "zyx")
    output = plan_output(tmp_path / "a.ome.tif", raster, Storage(), (64, 128, 128))
    assert 5000 < output.task_count < 50_000
    assert output.task_memory < 40e6


def test_a_long_row_of_tiles_is_never_read_whole(tmp_path, monkeypatch):
    values, sizes = noise((20, 3000)), []
    output = staged(
        tmp_path, "a.ome.tif", Storage(chunks=(16, 16), levels=1), values, (20, 3000), "yx"
    )
    read = section.RawLevel.__getitem__

    def counted(level, region):
        sizes.append(values[region].nbytes)
        return read(level, region)

    monkeypatch.setattr(section.RawLevel, "__getitem__", counted)
    np.testing.assert_array_equal(
        tifffile.imread(output.finish(str(tmp_path), PROVENANCE, in_turn)), values
    )
    assert sum(sizes) == values.nbytes
    assert max(sizes) <= 2 * section._READ_BYTES
