import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import list_series, open_raster
from nlm_stream.formats.tiff import reader
from nlm_stream.formats.tiff.dialects import imagej
from tests.formats.support import noise, pixels_of

GREY = {"photometric": "minisblack"}
LAYOUTS = {
    "raw": ((5, 37, 45), GREY),
    "raw big-endian": ((5, 37, 45), {**GREY, "byteorder": ">", "bigtiff": True}),
    "raw tiles": ((5, 37, 45), {**GREY, "tile": (16, 32), "byteorder": ">"}),
    "one-row strips": ((5, 37, 45), {**GREY, "rowsperstrip": 1, "compression": "packbits"}),
    "lzw": ((2, 3, 37, 45), {**GREY, "rowsperstrip": 8, "compression": "lzw", "predictor": True}),
    "big-endian deflate": ((37, 45), {"byteorder": ">", "compression": "zlib", "predictor": True}),
    "zstd tiles": ((2, 37, 45, 3), {"photometric": "rgb", "tile": (16, 16), "compression": "zstd"}),
    "planar": ((2, 3, 37, 45), {"photometric": "rgb", "planarconfig": 2, "tile": (16, 16)}),
    "volume tiles": ((9, 37, 45), {**GREY, "tile": (4, 16, 16), "volumetric": True}),
    "jpeg 2000": ((37, 45), {"tile": (32, 32), "compression": "jpeg2000"}),
    "12 bits": ((37, 45), {"bitspersample": 12, "rowsperstrip": 5}),
    "axes of length 1": ((1, 5, 1, 37, 45, 1), {**GREY, "compression": "zlib"}),
}


@pytest.mark.parametrize(("shape", "options"), LAYOUTS.values(), ids=LAYOUTS)
def test_any_region_is_read_from_many_threads(tmp_path, shape, options):
    values = noise(shape) * 30
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    pixels = open_raster(tmp_path / "a.tif").pixels
    rng = np.random.default_rng(0)
    regions = [tuple(slice(*sorted(rng.integers(0, n + 1, 2))) for n in shape) for _ in range(40)]
    regions.append(tuple(slice(0, n) for n in shape))
    with ThreadPoolExecutor(4) as pool:
        for region, found in zip(regions, pool.map(pixels.__getitem__, regions), strict=True):
            np.testing.assert_array_equal(found, values[region], strict=True)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "tiff_adobe_deflate", "jpeg"])
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_what_libtiff_writes(tmp_path, mode, compression):
    Image.fromarray(noise((40, 50, 3), "uint8")).convert(mode).save(
        tmp_path / "a.tif", compression=compression
    )
    with Image.open(tmp_path / "a.tif") as expected:
        np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif")), expected)


def test_another_process_reads_a_file_opened_by_relative_path(tmp_path, monkeypatch):
    values = noise((200, 20, 30))
    tifffile.imwrite(tmp_path / "é [1] a.tif", values, compression="zlib")
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(open_raster("é [1] a.tif").pixels)
    assert len(sent) < 1000
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[(slice(3, 9),) * 3].sum())"
    done = subprocess.run(
        [sys.executable, "-c", code], input=sent, cwd=tmp_path.parent, capture_output=True
    )
    assert int(done.stdout) == values[3:9, 3:9, 3:9].sum()


def test_a_file_is_parsed_once_and_a_rewritten_one_anew(tmp_path, monkeypatch):
    path, parsed, parse = tmp_path / "a.tif", [], reader.read_entries
    monkeypatch.setattr(reader, "read_entries", lambda path: parsed.append(path) or parse(path))
    tifffile.imwrite(path, noise((9, 20, 30)), compression="zlib")
    old = open_raster(path)
    for _ in range(3):
        pixels_of(pickle.loads(pickle.dumps(old)))
    assert len(parsed) == 1
    tifffile.imwrite(path, np.ones((9, 20, 30), "uint16"), compression="zlib")
    assert pixels_of(open_raster(path)).max() == 1
    with pytest.raises(InputError, match="has changed"):
        pixels_of(old)


@pytest.mark.parametrize("metadata", [{}, None], ids=["contiguous", "pages apart"])
def test_one_raw_strip_is_not_read_whole(tmp_path, metadata):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for _ in range(1 if metadata == {} else 2):
            tiff.write(np.ones((3000, 3000), "uint8"), rowsperstrip=3000, metadata=metadata)
    pixels = open_raster(tmp_path / "a.tif").pixels
    tracemalloc.start()
    found = pixels[(slice(1, 2),) * (len(pixels.shape) - 2) + (slice(0, 3000), slice(5, 15))]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.sum() == 30000
    assert set(pixels.chunks) == {1}
    assert peak < 2e6


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((3, 40, 50), GREY, "?yx"),
        ((4, 40, 50), {**GREY, "metadata": {"axes": "TYX"}}, "tyx"),
        (
            (4, 40, 50),
            {"photometric": "rgb", "planarconfig": 2, "metadata": {"axes": "ZYX"}},
            "zyx",
        ),
        ((40, 50, 3), {}, "yxs"),
        ((40, 50, 2), {}, "???"),
        ((2, 5, 6, 40, 50), {"metadata": {"axes": "AEZYX"}}, "tczyx"),
    ],
)
def test_axes_come_from_the_metadata(tmp_path, shape, options, axes):
    tifffile.imwrite(tmp_path / "a.tif", noise(shape), **options)
    raster = open_raster(tmp_path / "a.tif")
    assert (raster.axes, raster.pixels.shape, raster.alpha) == (axes, shape, ())


def test_a_big_endian_hyperstack_with_one_directory(tmp_path):
    values = noise((3, 4, 2, 20, 30))
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "\\u00B5m", "finterval": 2.5}
    tifffile.imwrite(
        tmp_path / "a.tif",
        values,
        imagej=True,
        truncate=True,
        byteorder=">",
        resolution=(10, 5),
        metadata=metadata | {"Labels": ["DAPI", "GFP"] * 12},
    )
    raster = open_raster(tmp_path / "a.tif")
    np.testing.assert_array_equal(pixels_of(raster), values, strict=True)
    assert (raster.axes, raster.channel_names) == ("tzcyx", ("DAPI", "GFP"))
    assert raster.scale == (2.5, 0.3, None, 0.2, 0.1)
    assert raster.units == ("second", "micrometer", None, "micrometer", "micrometer")


VALUES = st.one_of(st.text(), st.floats(), st.integers(), st.lists(st.text()), st.just("um"))
KEYS = st.sampled_from(["unit", "yunit", "zunit", "tunit", "spacing", "finterval", "Labels"])


@given(st.dictionaries(KEYS, VALUES), st.integers(0, 3))
def test_any_imagej_description_gives_a_sound_calibration(metadata, channels):
    found = imagej.read_calibration(metadata, {"x": 0.5}, {"c": channels})
    assert all(0 < step < np.inf for step in found.scale.values())
    assert set(found.units) <= set(found.scale)
    assert len(found.channel_names) <= channels


@pytest.mark.parametrize(
    ("resolution", "unit", "step"),
    [(72, "inch", None), (300, "inch", None), (1, "none", None), (4e4, "centimeter", 0.25)],
)
def test_only_a_resolution_too_fine_for_print_is_a_pixel_size(tmp_path, resolution, unit, step):
    tifffile.imwrite(
        tmp_path / "a.tif", noise((9, 9)), resolution=(resolution,) * 2, resolutionunit=unit
    )
    assert open_raster(tmp_path / "a.tif").scale == (step, step)


def test_a_page_of_another_type_is_not_taken_for_a_plane(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in range(12):
            tiff.write(noise((20, 30), "int16" if page == 3 else "uint16"), metadata=None)
    assert [series.shape for series in list_series(tmp_path / "a.tif")] == [(11, 20, 30), (20, 30)]


def test_thumbnails_and_lower_levels_do_not_stand_in_the_way(tmp_path):
    values = noise((128, 128, 3), "uint8")
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for step in (1, 2, 4):
            tiff.write(values[::step, ::step], tile=(16, 16), metadata=None)
        tiff.write(values[:9, :20], metadata=None)
        tiff.write(values[:5, :30], subfiletype=1, metadata=None)
    assert [series.auxiliary for series in list_series(tmp_path / "a.tif")] == [False, True, True]
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif")), values)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif", 1)), values[:9, :20])


@pytest.mark.parametrize("compress", ["none", "deflate"])
@pytest.mark.parametrize("nodata", [None, -32767, float("nan"), -3.4028234663852886e38])
def test_tiles_that_a_sparse_file_leaves_out(tmp_path, nodata, compress):
    profile = {"width": 48, "height": 40, "count": 1, "dtype": "float32", "nodata": nodata}
    tiling = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": compress}
    transform = rasterio.Affine(30, 0, 0, 0, -30, 0)
    with rasterio.open(
        tmp_path / "a.tif", "w", sparse_ok=True, transform=transform, **profile, **tiling
    ) as file:
        file.write(noise((16, 16), "float32"), 1, window=((16, 32), (0, 16)))
    raster = open_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(pixels_of(raster), file.read(1))
        np.testing.assert_equal(raster.nodata, file.nodata)
    assert ("leaves out 8" in " ".join(raster.warnings)) == (nodata is None)


@pytest.mark.parametrize(("mode", "cause"), [("P", "palette"), ("1", "bilevel"), ("LAB", "Lab")])
def test_what_is_no_intensity_is_refused_with_the_cure(tmp_path, mode, cause):
    Image.new(mode, (20, 20)).save(tmp_path / "a.tif")
    with pytest.raises(InputError, match=rf"a\.tif is .*{cause}.*[Cc]onvert"):
        open_raster(tmp_path / "a.tif")


def test_imagej_grey_with_a_lookup_table_opens_unlike_its_indexed_colour(tmp_path):
    values, green = noise((20, 30), "uint8"), np.outer([0, 256, 0], range(256)).astype("uint16")
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, colormap=green)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif")), values)
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, colormap=noise((3, 256)) * 500)
    with pytest.raises(InputError, match="palette"):
        open_raster(tmp_path / "a.tif")


def test_a_plane_saved_with_its_stacks_description_opens_with_a_warning(tmp_path):
    description = "ImageJ=1.54f\nimages=9\nslices=9\n"
    Image.fromarray(noise((40, 50))).save(tmp_path / "a.tif", description=description)
    raster = open_raster(tmp_path / "a.tif")
    assert raster.pixels.shape == (40, 50)
    assert "does not fit its pages" in raster.warnings[0]


def test_pages_beyond_an_imagej_description_are_reported(tmp_path):
    description = "ImageJ=1.54f\nimages=5\nslices=5\n"
    tifffile.imwrite(tmp_path / "a.tif", noise((7, 9, 9)), description=description, metadata=None)
    assert "does not fit its pages" in open_raster(tmp_path / "a.tif").warnings[0]


def test_only_a_stack_has_imagejs_default_spacing(tmp_path):
    metadata = {"unit": "um", "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 9, 9)), imagej=True, metadata=metadata)
    assert open_raster(tmp_path / "a.tif").scale == (1, 1, 1)
    for name in ("1.tif", "2.tif"):
        tifffile.imwrite(tmp_path / name, noise((9, 9)), imagej=True, metadata={"unit": "um"})
    assert open_raster(tmp_path / "[12].tif").scale == (None, 1, 1)


def test_a_slides_pixel_size_is_not_its_thumbnails(tmp_path):
    description = "Aperio Image Library v12\n64x64|AppMag = 20|MPP = 0.499"
    options = {"description": description, "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.svs") as tiff:
        tiff.write(noise((64, 64, 3), "uint8"), tile=(16, 16), **options)
        tiff.write(noise((9, 9, 3), "uint8"), **options)
    assert open_raster(tmp_path / "a.svs").scale == (0.499, 0.499, None)
    assert open_raster(tmp_path / "a.svs", 1).scale == (None, None, None)


@pytest.mark.parametrize("endianness", ["little", "big"])
@pytest.mark.parametrize("predictor", [1, 2, 3])
def test_floats_as_gdal_predicts_them(tmp_path, predictor, endianness):
    with rasterio.open(
        tmp_path / "a.tif", "w", width=50, height=40, count=2, dtype="float32", compress="lzw",
        predictor=predictor, endianness=endianness, transform=rasterio.Affine.scale(2, -2),
    ) as file:  # fmt: skip
        file.write(noise((2, 40, 50), "float32"))
    found = pixels_of(open_raster(tmp_path / "a.tif"))
    np.testing.assert_array_equal(found.transpose(2, 0, 1), noise((2, 40, 50), "float32"))


def test_many_pages_saved_one_by_one_are_a_stack(tmp_path):
    values = noise((6, 9, 8))
    for count, plane in enumerate(values, 1):
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
        if count == 2:
            with pytest.raises(InputError, match="holds 2 images"):
                open_raster(tmp_path / "a.tif")
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif")), values)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif", 4)), values[4])


def test_pages_that_are_compressed_in_different_ways(tmp_path):
    values = noise((4, 9, 8))
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for plane, compression in zip(values, (None, "zlib", None, "lzw"), strict=True):
            tiff.write(plane, metadata=None, compression=compression)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif")), values)


def test_jpeg_band_by_band(tmp_path):
    with rasterio.open(
        tmp_path / "a.tif", "w", width=50, height=40, count=3, dtype="uint8", compress="jpeg",
        interleave="band", transform=rasterio.Affine.scale(2, -2),
    ) as file:  # fmt: skip
        file.write(noise((3, 40, 50), "uint8"))
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_allclose(pixels_of(open_raster(tmp_path / "a.tif")), file.read(), atol=1)
