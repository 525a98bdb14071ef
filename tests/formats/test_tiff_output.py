import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import open_raster
from nlm_stream.formats.tiff.writing import directories
from tests.formats.support import PROVENANCE, noise, pixels_of, raster_of, save

MICRONS = ("micrometer",) * 3
TYPES = ["uint8", "int8", "uint16", "int32", "uint64", "float16", "float32", "float64"]


@st.composite
def arrays(draw):
    axes = draw(st.permutations(["y", "x", *draw(st.sets(st.sampled_from("tczs")).map(sorted))]))
    lengths = {"y": [1, 3, 32, 37], "x": [1, 4, 16, 21], "s": [1, 2, 3, 4, 5]}
    shape = [draw(st.sampled_from(lengths.get(axis, [1, 2, 3]))) for axis in axes]
    return noise(shape, draw(st.sampled_from(TYPES))), "".join(axes)


@settings(max_examples=80)
@given(arrays(), st.sampled_from([None, "none", "lzw", "zstd", "gzip"]), st.booleans())
def test_any_array_keeps_its_pixels_and_axes(tmp_path_factory, array, compression, as_slices):
    (values, axes), path = array, tmp_path_factory.mktemp("out") / ("a" if as_slices else "a.tif")
    scale = tuple(0.1 * (i + 1) if axis in "tzyx" else None for i, axis in enumerate(axes))
    save(raster_of(values, axes, scale=scale), path, default_side=64, compression=compression)
    files = sorted(path.iterdir()) if as_slices else [path]
    stored = np.stack([tifffile.imread(file) for file in files])
    np.testing.assert_array_equal(stored.reshape(values.shape), values, strict=True)
    back = open_raster(files[0] if stored.shape[1:] == values.shape else path)
    np.testing.assert_array_equal(pixels_of(back), values, strict=True)
    assert (back.axes, back.scale, back.warnings) == (axes, scale, ())


@pytest.mark.parametrize("planes", [3, 4])
def test_a_short_grey_stack_does_not_turn_into_colour(tmp_path, planes):
    values = noise((planes, 40, 50))
    save(raster_of(values, "zyx"), tmp_path / "a.tif")
    with Image.open(tmp_path / "a.tif") as image:
        assert image.n_frames == planes
        image.seek(2)
        np.testing.assert_array_equal(image, values[2])


def test_a_hyperstack_is_described_for_imagej(tmp_path):
    scale, units = (500, 300, None, 0.1, 0.65), ("millisecond", "nanometer", None, *MICRONS[:2])
    names = ("é", '<a&b>"')
    values = noise((3, 4, 2, 20, 30))
    raster = raster_of(values, "tzcyx", scale=scale, units=units, channel_names=names)
    assert not save(raster, tmp_path / "a.tif").warnings
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert len(tiff.pages[0].tags.getall(270)) == 1
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("imagej", "TZCYX")
        assert tiff.pages[0].tags["XResolution"].value == (20, 13)
        assert json.dumps(PROVENANCE) in tiff.pages[0].description
        stated = tiff.imagej_metadata
    assert (stated["unit"], stated["spacing"]) == ("micron", 0.3)
    assert (stated["finterval"], stated["tunit"]) == (500, "ms")
    assert stated["Labels"] == list(names) * 12
    back = open_raster(tmp_path / "a.tif")
    assert (back.scale, back.units, back.channel_names) == (scale, units, names)


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif"])
@pytest.mark.parametrize(
    ("count", "interleave", "crs", "shear", "nodata"),
    [
        (1, "band", "EPSG:32618", 0, -3.4028234663852886e38),
        (3, "pixel", "EPSG:4326", 0.5, float("nan")),
        (5, "band", "+proj=sinu +R=6371007.181 +units=m", 0, -32767),
    ],
)
def test_a_map_stays_where_it_is(tmp_path, name, count, interleave, crs, shear, nodata):
    values = noise((count, 40, 50), "float32")
    with rasterio.open(
        tmp_path / "a.tif", "w", width=50, height=40, count=count, dtype="float32", nodata=nodata,
        crs=crs, transform=rasterio.Affine(30, shear, 17, 0, -20, 60), interleave=interleave,
    ) as file:  # fmt: skip
        file.write(values)
        file.set_band_description(1, "près d'ici")
        file.scales = [0.5] * count
        file.update_tags(1, STATISTICS_MEAN=60)
    assert not save(open_raster(tmp_path / "a.tif"), tmp_path / name).warnings
    with rasterio.open(tmp_path / "a.tif") as before, rasterio.open(tmp_path / name) as after:
        assert after.crs == before.crs
        assert after.transform == before.transform
        for what in ("nodata", "descriptions", "scales", "colorinterp"):
            np.testing.assert_equal(getattr(after, what), getattr(before, what))
        assert "STATISTICS_MEAN" not in after.tags(1)
        np.testing.assert_array_equal(after.read(), values)


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif", "b"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40, 50), {"photometric": "miniswhite"}),
        ((40, 50), {"colormap": np.outer([0, 256, 0], range(256)).astype("u2"), "imagej": True}),
        ((40, 50), {"resolution": (300, 300), "extratags": [(274, 3, 1, 3)]}),
        ((40, 50, 2), {"photometric": "minisblack", "extrasamples": ["unassalpha"]}),
        ((40, 50, 3), {"photometric": "rgb", "iccprofile": b"any bytes"}),
        ((40, 50, 4), {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        ((40, 50, 4), {"photometric": "separated"}),
    ],
)
def test_a_picture_looks_the_same_to_another_reader(tmp_path, name, shape, options):
    tifffile.imwrite(tmp_path / "a.tif", noise(shape, "uint8"), **options)
    assert not save(open_raster(tmp_path / "a.tif"), tmp_path / name).warnings
    written = tmp_path / name if "." in name else next((tmp_path / name).iterdir())
    with Image.open(tmp_path / "a.tif") as before, Image.open(written) as after:
        for what in ("dpi", "icc_profile"):
            assert after.info.get(what) == before.info.get(what)
        assert after.mode == before.mode
        np.testing.assert_array_equal(after.convert("RGBA"), before.convert("RGBA"))


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
@pytest.mark.parametrize("limit", [2**20, 2**22])
def test_bigtiff_is_written_only_when_needed(tmp_path, monkeypatch, name, limit):
    monkeypatch.setattr(directories, "CLASSIC_LIMIT", limit)
    raster = raster_of(np.zeros((4, 512, 512), "int8"), "zyx")
    save(raster, tmp_path / name, default_side=512, compression="none")
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert tiff.is_bigtiff == (limit == 2**20)


def test_a_hyperstack_over_4_gb_has_one_directory_and_contiguous_planes(tmp_path, monkeypatch):
    monkeypatch.setattr(directories, "CLASSIC_LIMIT", 1000)
    for axes, shape in ("zcyx", (3, 2, 70, 9)), ("tzyx", (1, 3, 70, 9)):
        save(raster_of(noise(shape), axes), tmp_path / "a.tif")
        with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
            assert (tiff.is_bigtiff, len(tiff.pages)) == (False, 1)
        np.testing.assert_array_equal(
            tifffile.memmap(tmp_path / "a.tif"), noise(shape), strict=True
        )
        back = open_raster(tmp_path / "a.tif")
        np.testing.assert_array_equal(pixels_of(back), noise(shape), strict=True)
        assert (back.axes, back.warnings) == (axes, ())
        (tmp_path / "a.tif").unlink()


@pytest.mark.parametrize(
    ("storage", "tile", "codec"),
    [
        ({}, None, "NONE"),
        ({"compression": "lzw"}, None, "LZW"),
        ({"chunks": (1, 20, 500)}, (32, 48), "ADOBE_DEFLATE"),
        ({"chunks": (1, 16, 16), "compression": "none"}, (16, 16), "NONE"),
    ],
)
def test_chunks_give_tiles_and_compression_a_codec(tmp_path, storage, tile, codec):
    save(raster_of(noise((2, 70, 40)), "zyx"), tmp_path / "a.tif", **storage)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.pages[1].tile, tiff.pages[1].compression.name) == (tile, codec)
        np.testing.assert_array_equal(tiff.asarray(), noise((2, 70, 40)))


@pytest.mark.parametrize(("axes", "dtype"), [("czyx", "uint8"), ("zcyx", "float64")])
def test_what_imagej_lacks_is_an_ordinary_tiff_and_points_to_ome_tiff(tmp_path, axes, dtype):
    (warning,) = save(raster_of(noise((2, 3, 9, 8), dtype), axes), tmp_path / "a.tif").warnings
    assert ".ome.tif" in warning
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_imagej, tiff.pages[0].is_tiled) == (False, False)
        assert tiff.series[0].axes == axes.upper()


@pytest.mark.parametrize(
    ("storage", "cause"),
    [
        ({"compression": "jpeg"}, "deflate"),
        ({"shards": (9, 9)}, "shards"),
    ],
)
def test_storage_that_tiff_lacks_is_refused(tmp_path, storage, cause):
    with pytest.raises(InputError, match=cause):
        save(raster_of(noise((9, 9)), "yx"), tmp_path / "a.tif", **storage)


def test_provenance_is_in_the_description(tmp_path):
    save(raster_of(noise((9, 9)), "yx"), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        record = json.loads(tiff.imagej_metadata["attributes"])["nlm_stream"]
    assert (record["format_version"], record["provenance"]) == (1, PROVENANCE)


@pytest.mark.parametrize("name", ["version1.tif", "version1.ome.tif", "version1", "version1.png"])
def test_the_stored_samples_of_version_1(name):
    raster = open_raster(Path(__file__).parent / "samples" / "tiff" / name)
    values = np.arange(48, dtype="uint8").reshape(2, 4, 6)
    first = 1 if name.endswith(".png") else 0
    np.testing.assert_array_equal(pixels_of(raster), values[0] if first else values, strict=True)
    assert (raster.axes, raster.scale) == ("zyx"[first:], (0.3, 0.1, 0.1)[first:])
    assert (raster.units, raster.nodata, raster.warnings) == (MICRONS[first:], 7, ())
