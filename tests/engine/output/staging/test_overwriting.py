"""Which folders `overwrite` may delete."""

import shutil
from pathlib import Path

import pytest
import tifffile

from nlm_stream.engine.output.staging.guards import is_replaceable
from tests.formats.support import noise, raster_of, save


@pytest.fixture(params=[("zyx", "uint16"), ("tzyx", "float64"), ("zyxs", "uint8")])
def ours(request, tmp_path):
    axes, dtype = request.param
    save(raster_of(noise((3,) * len(axes), dtype), axes), tmp_path / "ours")
    return tmp_path / "ours"


def first(folder):
    return min(folder.iterdir())


def test_our_slices_are_replaced_even_if_some_are_gone_or_clutter_has_come(ours):
    assert is_replaceable(str(ours))
    first(ours).unlink()
    (ours / ".DS_Store").write_text("view settings")
    assert is_replaceable(str(ours))


def test_the_slices_of_the_first_release_and_an_empty_folder_are_replaced(tmp_path):
    assert is_replaceable(
        str(Path(__file__).parents[3] / "formats" / "samples" / "tiff" / "version1")
    )
    assert is_replaceable(str(tmp_path))


def add_file(folder, name):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("{}")


def swap_in_a_slice_of_another_output(folder):
    save(raster_of(noise((4, 3, 3)), "zyx"), folder.parent / "other")
    first(folder.parent / "other").replace(first(folder))


def swap_in_a_whole_output(folder):
    save(raster_of(noise((3, 3)), "yx"), folder.parent / "other.tif")
    (folder.parent / "other.tif").replace(first(folder))


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: add_file(folder, "notes.txt"),
        lambda folder: add_file(folder, "z0003.tif"),
        lambda folder: add_file(folder, "zarr.json"),
        lambda folder: add_file(folder, ".git/config"),
        lambda folder: add_file(folder, ".ipynb_checkpoints/work.ipynb"),
        lambda folder: tifffile.imwrite(max(folder.iterdir()), noise((3, 3)), imagej=True),
        lambda folder: shutil.copy(first(folder), folder / "keep.tif"),
        swap_in_a_slice_of_another_output,
        swap_in_a_whole_output,
    ],
)
def test_a_folder_with_anything_else_in_it_is_kept(ours, change):
    change(ours)
    assert not is_replaceable(str(ours))


def test_numbered_tiffs_of_others_are_kept(tmp_path):
    for n in range(3):
        tifffile.imwrite(tmp_path / f"z{n:04}.tif", noise((3, 3)))
    assert not is_replaceable(str(tmp_path))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_store_is_replaced_under_any_name(tmp_path, zarr_format):
    save(raster_of(noise((3, 3)), "yx"), tmp_path / "a.ome.zarr", zarr_format=zarr_format)
    assert is_replaceable(str(tmp_path / "a.ome.zarr"))
    assert is_replaceable(str((tmp_path / "a.ome.zarr").rename(tmp_path / "renamed")))
