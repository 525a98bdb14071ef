import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import yaozarrs
import zarr

import nlm_stream as nlm
from tests.engine.support import CLASSIC, interrupt, noisy, snapshot, stored

SCENES = [noisy((40, 50), "uint16"), noisy((30, 36), "float32", seed=1)]
FIELDS = "A/2/0", "B/1/3"


@pytest.fixture(autouse=True)
def scenes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tifffile.TiffWriter("scenes.ome.tif") as file:
        for name, scene in zip(["<left>", "right"], SCENES, strict=True):
            file.write(scene, metadata={"axes": "YX", "Name": name})


def write_plate(fields=FIELDS):
    """As version 0.3 had it, with no indices for the wells."""
    rows, columns = ([{"name": name} for name in names] for names in ("AB", "12"))
    wells = [{"path": path[:3]} for path in fields]
    plate = {"name": "p", "rows": rows, "columns": columns, "wells": wells, "version": "0.3"}
    root = zarr.create_group("plate.zarr", zarr_format=2, attributes={"plate": plate})
    for path, scene in zip(fields, SCENES, strict=True):
        root.create_group(path[:3], attributes={"well": {"images": [{"path": path[4:]}]}})
        nlm.denoise_file(scene, "field.ome.zarr", sigma=0, zarr_format=2)
        Path("field.ome.zarr").rename(f"plate.zarr/{path}")


def assert_holds_the_scenes(store, paths):
    root = zarr.open_group(store, mode="r")
    for index, (path, scene) in enumerate(zip(paths, SCENES, strict=True)):
        assert np.array_equal(root[f"{path}/0"][...], nlm.denoise(scene, CLASSIC))
        assert nlm.open_image(store, series=index).data.shape == scene.shape
    return root.attrs.asdict().get("ome", root.attrs.asdict())


def test_a_batch_has_an_output_for_each_series():
    nlm.denoise_files(["scenes.ome.tif"], "clean", CLASSIC, series="all")
    for number, scene in enumerate(SCENES):
        result = tifffile.imread(f"clean/scenes_s{number}.ome.tif")
        assert np.array_equal(result, nlm.denoise(scene, CLASSIC))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_one_output_has_bioformats2raws_layout(zarr_format):
    options = {"series": "all", "zarr_format": zarr_format, "tile": 32}
    report = nlm.denoise_file("scenes.ome.tif", "all.ome.zarr", CLASSIC, **options)
    assert assert_holds_the_scenes("all.ome.zarr", "01")["bioformats2raw.layout"] == 3
    yaozarrs.validate_zarr_store("all.ome.zarr")
    images = ElementTree.parse("all.ome.zarr/OME/METADATA.ome.xml").findall("{*}Image")
    assert [image.get("Name") for image in images] == ["<left>", "right"]
    assert (report.tiles, report.tiles_computed) == (6, 6)
    assert "all.ome.zarr: 2 images in" in str(report) and json.dumps(report.to_dict())
    assert not list(Path().rglob("*.partial"))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_plate_stays_a_plate(zarr_format):
    write_plate()
    nlm.denoise_file("plate.zarr", "b.ome.zarr", CLASSIC, series="all", zarr_format=zarr_format)
    wells = assert_holds_the_scenes("b.ome.zarr", FIELDS)["plate"]["wells"]
    assert [(well["rowIndex"], well["columnIndex"]) for well in wells] == [(0, 1), (1, 0)]
    yaozarrs.validate_zarr_store("b.ome.zarr")


def test_a_plate_cannot_name_a_place_outside_the_output():
    write_plate(["A/2/0", "B/1/../../../outside"])
    with pytest.raises(nlm.InputError):
        nlm.denoise_file("plate.zarr", "b.ome.zarr", sigma=0, series="all")
    assert not list(Path().glob("b.*"))


@pytest.mark.parametrize("remote", [False, True])
def test_the_output_appears_only_when_every_series_is_done(request, remote):
    out = "all.ome.zarr"
    if remote:
        request.getfixturevalue("s3_server").mkdir("series")
        out = f"s3://series/{out}"
    arguments, options = ("scenes.ome.tif", out, CLASSIC), {"series": "all", "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(*arguments, progress=interrupt("images", 1), **options)
    with pytest.raises(FileNotFoundError):
        zarr.open_group(out, mode="r")
    with pytest.raises(nlm.InputError, match=r"differs.*sigma"):
        nlm.denoise_file(*arguments, sigma=3, **options)
    assert nlm.denoise_file(*arguments, **options).tiles_computed == 1
    assert_holds_the_scenes(out, "01")
    with pytest.raises(nlm.InputError, match="already exists"):
        nlm.denoise_file(*arguments, **options)
    assert nlm.denoise_file(*arguments, overwrite=True, **options).tiles_computed == 2


def test_a_dry_run_and_a_refusal_write_nothing():
    before = snapshot(".")
    report = nlm.denoise_file("scenes.ome.tif", "a.ome.zarr", sigma=0, series="all", dry_run=True)
    assert (report.tiles, report.tiles_computed) == (2, 0) and "2 images would" in str(report)
    with pytest.raises(nlm.InputError, match="Only an OME-Zarr"):
        nlm.denoise_file("scenes.ome.tif", "a.ome.tif", series="all")
    with pytest.raises(nlm.InputError, match="35 for y"):
        nlm.denoise_file("scenes.ome.tif", "a.ome.zarr", series="all", region="35,:")
    assert snapshot(".") == before


def test_a_series_that_is_named_all_wins():
    zarr.create_group("two.zarr")
    for name, scene in zip(["a", "all"], SCENES, strict=True):
        stored(f"two.zarr/{name}", scene, (20, 20))
    nlm.denoise_file("two.zarr", "one.tif", sigma=0, series="all")
    assert np.array_equal(tifffile.imread("one.tif"), SCENES[1])
