"""The parts of the plugin that need neither napari nor a screen."""

import subprocess
import sys
from fnmatch import fnmatch
from importlib.resources import files

import numpy as np
import pytest
import tifffile
import yaml
import zarr

import nlm_stream as nlm
from nlm_stream.formats.registry import SUFFIXES
from nlm_stream.napari.reader import get_reader, read


def counts(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, 200, shape, dtype)


def test_the_manifest_has_a_pattern_for_every_format():
    manifest = yaml.safe_load(files("nlm_stream.napari").joinpath("napari.yaml").read_text())
    (reader,) = manifest["contributions"]["readers"]
    patterns = reader["filename_patterns"]
    assert [s for s in SUFFIXES if not any(fnmatch(f"a{s}", each) for each in patterns)] == []
    assert reader["accepts_directories"]


def test_the_package_and_its_reader_import_no_qt():
    code = "import sys, nlm_stream.napari.reader; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "nlm_stream" in loaded
    assert not {"napari", "qtpy", "PyQt6", "PySide6", "superqt"} & set(loaded)


def test_channels_become_layers_with_their_names_and_voxel_size(tmp_path):
    pixels = counts(4, 2, 20, 30)
    sizes = {"PhysicalSizeZ": 2, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
    channels = {"Name": ["DAPI", "GFP"], "Color": [0x0000FFFF, 0x000000FF]}
    metadata = {"axes": "ZCYX", "Channel": channels, **sizes}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels, metadata=metadata)
    layers = get_reader(str(tmp_path / "a.ome.tif"))(tmp_path / "a.ome.tif")
    assert [settings["name"] for _, settings, _ in layers] == ["a.ome.tif DAPI", "a.ome.tif GFP"]
    assert [settings["colormap"] for _, settings, _ in layers] == ["#0000ff", "magenta"]
    for channel, (data, settings, _) in enumerate(layers):
        assert not isinstance(data, np.ndarray)
        assert np.array_equal(np.asarray(data), pixels[:, channel])
        assert (settings["scale"], settings["units"]) == ([2, 0.5, 0.5], ["micrometer"] * 3)


def test_axes_come_in_the_order_that_napari_draws(tmp_path):
    pixels = counts(3, 30, 20, 2, dtype=np.uint8)
    zarr.create_array(tmp_path / "a.zarr", data=pixels, dimension_names=("z", "x", "y", "t"))
    ((data, settings, _),) = read(tmp_path / "a.zarr")
    assert settings["axis_labels"] == list("tzyx")
    assert np.array_equal(np.asarray(data), pixels.transpose(3, 0, 2, 1))


def test_a_plane_is_read_without_its_neighbours(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint8, (64, 600, 600))
    ((data, _, _),) = read(tmp_path / "a.npy")
    assert data.chunksize[0] == 1


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif"])
def test_a_stored_pyramid_is_used(tmp_path, name):
    pixels = counts(128, 256)
    nlm.denoise_file(pixels, tmp_path / name, "classic", sigma=0, levels=3)
    ((levels, settings, _),) = read(tmp_path / name)
    assert settings["multiscale"]
    assert [level.shape for level in levels] == [(128, 256), (64, 128), (32, 64)]
    assert np.asarray(levels[1]) == pytest.approx(pixels.reshape(64, 2, 128, 2).mean((1, 3)), abs=1)


def test_a_huge_plane_without_a_pyramid_is_never_read_whole(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(2**16, 2**16), dtype="u1", fill_value=7)
    with pytest.warns(UserWarning, match="Zoom in"):
        ((levels, settings, _),) = read(tmp_path / "a.zarr")
    assert [int(level[0, 0]) for level in levels] == [7, 7, 7, 0, 0]
    assert settings["contrast_limits"][0] == 7


def test_each_series_is_a_layer_and_only_the_first_is_visible(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for shape in (20, 30), (40, 50):
            file.write(counts(*shape))
    shown = [
        (data.shape, settings["visible"]) for data, settings, _ in read(tmp_path / "a.ome.tif")
    ]
    assert shown == [((20, 30), True), ((40, 50), False)]


def test_a_region_lies_on_its_image(tmp_path):
    movie = nlm.Image(counts(4, 20, 30), "tyx", (2.5, 0.5, 0.25), ("second", *["micrometer"] * 2))
    region = np.s_[1:3, 4:20, 12:30]
    nlm.denoise_file(movie, tmp_path / "a.ome.zarr", "classic", sigma=0, region=region)
    ((_, settings, _),) = read(tmp_path / "a.ome.zarr")
    assert settings["translate"] == [1, 2, 3]
