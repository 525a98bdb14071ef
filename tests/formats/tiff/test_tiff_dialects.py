"""What instruments, ImageJ and GDAL add to TIFF."""

import json
import pickle
import struct
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.windows import Window

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata import appearance
from nlm_stream.formats.registry import open_raster
from tests.formats.files import instrument_tiff, part_of
from tests.formats.support import noise, pixels_of, save

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:Use `@` matmul"
)

PLANES = noise((24, 6, 8))
ON_A_MAP = {"transform": rasterio.Affine(30, 0, 500, 0, -20, 900), "crs": "EPSG:32633"}
FAST = "hFastZ.enable = true|hStackManager.numSlices = 3|hChannels.channelSave = [1;3]"
FLYBACK = f"{FAST}|hFastZ.discardFlybackFrames = true|hFastZ.numDiscardFlybackFrames = 1"


def scanimage(path, planes, settings, prefix="SI."):
    text = "".join(f"{prefix}{line}\n" for line in settings.split("|"))
    instrument_tiff(path, planes, {305 if prefix == "SI." else 270: text}, open_end=True)
    return path


@pytest.mark.parametrize(
    ("prefix", "settings", "axes", "shape"),
    [
        ("SI.", "hStackManager.framesPerSlice = 6", "tyx", (24,)),
        ("SI.", "hStackManager.enable = false|hStackManager.numSlices = 4", "tyx", (24,)),
        ("SI.", f"{FAST}|hStackManager.framesPerSlice = 9", "tzcyx", (4, 3, 2)),
        ("SI.", "hStackManager.numSlices = 4|hStackManager.framesPerSlice = 6", "ztyx", (4, 6)),
        (
            "SI.",
            "hStackManager.numSlices = 24|hStackManager.framesPerSlice = 5"
            "|hScan2D.logAverageFactor = 5",
            "zyx",
            (24,),
        ),
        ("scanimage.SI5.", "channelsSave = [1 2]|acqNumFrames = Inf", "tcyx", (12, 2)),
        ("state.", "acq.numberOfChannelsSave=3|acq.numberOfZSlices=8", "zcyx", (8, 3)),
    ],
)
def test_scanimages_pages_in_their_order(tmp_path, prefix, settings, axes, shape):
    raster = open_raster(scanimage(tmp_path / "a.tif", PLANES, settings, prefix))
    assert (raster.axes, raster.warnings) == (axes, ())
    np.testing.assert_array_equal(pixels_of(raster), PLANES.reshape(*shape, 6, 8))


def test_scanimages_flyback_and_unfinished_volume_are_left_out(tmp_path):
    steps = "hRoiManager.scanFramePeriod = 0.25|hStackManager.zs = [9 7 5]"
    field = "hRoiManager.imagingFovUm = [-8 -3;8 -3;8 3;-8 3]"
    raster = open_raster(scanimage(tmp_path / "a.tif", PLANES[:19], f"{FLYBACK}|{steps}|{field}"))
    np.testing.assert_array_equal(pixels_of(raster), PLANES.reshape(3, 4, 2, 6, 8)[:2, :3])
    assert raster.scale == (1, 2, None, 1, 2)
    assert "flyback" in raster.warnings[0]
    assert "3 more planes" in raster.warnings[1]


def test_a_scanimage_acquisition_split_in_the_middle_of_volumes(tmp_path):
    settings = f"{FAST}|hScan2D.logFramesPerFile = 5"
    paths = [
        scanimage(tmp_path / f"a_00007_{n + 1:05}.tif", PLANES[10 * n : 10 * n + 10], settings)
        for n in range(3)
    ]
    volumes = PLANES.reshape(4, 3, 2, 6, 8)
    np.testing.assert_array_equal(
        pixels_of(pickle.loads(pickle.dumps(open_raster(tmp_path)))), volumes
    )
    np.testing.assert_array_equal(pixels_of(open_raster(paths[1])), volumes[2:3])
    paths[1].unlink()
    with pytest.raises(InputError, match=r"File 2 .* is missing"):
        open_raster(tmp_path)


def test_an_old_scanimage_file_beyond_its_offsets(tmp_path, monkeypatch):
    monkeypatch.setattr("nlm_stream.formats.tiff.dialects.scanimage.LARGEST_LINKED", 1000)
    path = scanimage(tmp_path / "a.tif", PLANES, "acq.numberOfFrames=24", "state.")
    np.testing.assert_array_equal(pixels_of(open_raster(path)), PLANES)


def micro_manager(path, indices, **plan):
    """`indices` are the channel, slice, frame and position of each plane that was taken."""
    summary = json.dumps({"MicroManagerVersion": "2", "Prefix": "a", **plan}).encode().ljust(200)
    places = [0] * len(indices)
    for _ in range(2):
        head = struct.pack("<8I", 54773648, 240, 0, 0, 0, 0, 2355492, 200) + summary
        rows = np.column_stack([indices, places]).astype("<u4")
        head += struct.pack("<2I", 3453623, len(rows)) + rows.tobytes()
        places = instrument_tiff(
            path, PLANES[: len(rows)], {51123: '{"a": 1}'}, head, open_end=True
        )


def test_the_complete_times_of_a_stopped_acquisition(tmp_path):
    indices = [(c, z, t, 0) for t, z, c in np.ndindex(9, 3, 2)]
    plan = {"Frames": 9, "Slices": 3, "Channels": 2, "ChNames": ["a", "b"], "PixelSize_um": 0.5}
    micro_manager(tmp_path / "a_MMStack.tif", indices[:15], **plan)
    raster = open_raster(tmp_path)
    np.testing.assert_array_equal(pixels_of(raster), PLANES[:12].reshape(2, 3, 2, 6, 8))
    assert (raster.axes, raster.scale[-1], raster.channel_names) == ("tzcyx", 0.5, ("a", "b"))
    assert "3 more planes" in raster.warnings[0]
    micro_manager(tmp_path / "a_MMStack.tif", indices[:3] + indices[4:24], **plan)
    with pytest.raises(InputError, match="23 of the 24 planes"):
        open_raster(tmp_path)


def test_positions_that_were_visited_in_turn_until_the_stop(tmp_path):
    indices = [(0, 0, t, position) for t, position in np.ndindex(9, 3)][:14]
    micro_manager(tmp_path / "a_MMStack.tif", indices, Frames=9, Positions=3, TimeFirst=False)
    found = pixels_of(open_raster(tmp_path / "a_MMStack.tif"))
    np.testing.assert_array_equal(found.swapaxes(0, 1), PLANES[:12].reshape(4, 3, 6, 8))


def test_an_ndtiff_dataset_needs_its_index(tmp_path):
    index = bytearray()
    for number, name in enumerate(["a_NDTiffStack.tif", "a_NDTiffStack_1.tif"]):
        head = struct.pack("<5I", 483729, 3, 0, 2355492, 2) + b"{}"
        places = instrument_tiff(
            tmp_path / name, PLANES[3 * number :][:3], {51123: '{"a": 1}'}, head
        )
        for n, place in enumerate(places, 3 * number):
            for text in json.dumps({"time": n // 2, "channel": "ab"[n % 2]}), name:
                index += struct.pack("<I", len(text)) + text.encode()
            index += struct.pack("<8I", place + 162, 8, 6, 1, 0, 0, 0, 0)
    with pytest.raises(InputError, match=r"NDTiff\.index is missing"):
        open_raster(tmp_path)
    (tmp_path / "NDTiff.index").write_bytes(index)
    raster = open_raster(tmp_path)
    assert raster.axes == "tcyx"
    np.testing.assert_array_equal(pixels_of(raster), PLANES[:6].reshape(3, 2, 6, 8))


def meta_series(**properties):
    lines = (
        f'<prop id="spatial-calibration-{key}" type="{kind}" value="{value}"/>'
        for key, (kind, value) in properties.items()
    )
    return f"<MetaData><PlaneInfo>{''.join(lines)}</PlaneInfo></MetaData>"


@pytest.mark.parametrize(
    ("texts", "step", "unit"),
    [
        ({34682: "[Scan]\nPixelWidth=4e-9\nPixelHeight=4e-9\n"}, 0.004, "micrometer"),
        ({34118: "1\nAP_IMAGE_PIXEL_SIZE\nImage Pixel Size = 3.5 nm\n"}, 3.5, "nanometer"),
        (
            {
                305: "MetaSeries",
                270: meta_series(
                    state=("bool", "on"), x=("float", 2), y=("float", 2), units=("string", "um")
                ),
            },
            2,
            "micrometer",
        ),
        ({34682: "[Scan]\nPixelWidth=wide\n"}, None, None),
        ({50431: "PixelSizeX=1e-8"}, None, None),
        ({270: "one pixel is 3 nm"}, None, None),
    ],
)
def test_a_pixel_size_in_an_instruments_tag_is_read_or_reported(tmp_path, texts, step, unit):
    instrument_tiff(tmp_path / "a.tif", PLANES[:1], texts)
    raster = open_raster(tmp_path / "a.tif")
    assert (raster.scale, raster.units) == ((step, step), (unit, unit))
    (warning,) = save(raster, tmp_path / "b.tif").warnings
    assert ("pixel size" in warning) == (step is None)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, None),
        ({"imagej": True, "metadata": {"axes": "ZYX", "unit": "um", "spacing": 2}}, None),
        ({"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 2}}, None),
        ({"extratags": [(33432, "s", 0, "someone", True)]}, "Copyright"),
        ({"metadata": {"exposure": 3}}, "'exposure'"),
        ({"resolution": (4, 4), "resolutionunit": "none"}, "resolution"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "Info": "notes"}}, "'Info'"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "Labels": list("abcde")}}, "labels"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "unit": "1/nm"}}, "unit '1/nm'"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "finterval": 2}}, "time step"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "cf": 0, "c0": 5, "c1": 2}}, "calibration"),
        ({"ome": True, "metadata": {"axes": "TYX", "Plane": {"DeltaT": [0] * 5}}}, "DeltaT"),
    ],
)
def test_all_that_is_not_carried_is_reported_and_nothing_else(tmp_path, options, name):
    tifffile.imwrite(tmp_path / "a.tif", PLANES[:5], **options)
    raster = open_raster(tmp_path / "a.tif")
    warnings = save(
        replace(raster, axes=raster.axes.replace("?", "z")), tmp_path / "b.zarr"
    ).warnings
    assert name in warnings[0] if name else not warnings


def test_imagejs_display_and_origin(tmp_path):
    tables = [np.outer(colour, range(256)).astype("uint8") for colour in ((1, 0, 0), (0, 1, 1))]
    metadata = {"LUTs": tables, "Ranges": (0, 9, 1, 5), "unit": "mm", "xorigin": -6, "axes": "CYX"}
    tifffile.imwrite(
        tmp_path / "a.tif", PLANES[:2], imagej=True, resolution=(2, 2), metadata=metadata
    )
    raster = open_raster(tmp_path / "a.tif")
    assert appearance.colours(raster) == ("FF0000", "00FFFF")
    assert raster.native[appearance.DISPLAY_RANGES] == ((0, 9), (1, 5))
    assert raster.origin == (0, 0, 3)


def geotiff(path, values, mask=None, **options):
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=values.dtype, **options
    ) as f:
        f.write(values)
        if mask is not None:
            f.write_mask(mask)
    return path


def bands_of(raster, pixels):
    values = pixels[tuple(slice(0, n) for n in pixels.shape)]
    return np.moveaxis(values, raster.axes.find("s"), 0) if "s" in raster.axes else values[None]


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("where", ["inside", "beside", "alpha"])
def test_gdals_mask_marks_the_missing_pixels(tmp_path, where, interleave):
    values, mask = noise((4, 40, 50), "uint8"), noise((40, 50)) > 30
    options = {"interleave": interleave, "photometric": "rgb", **ON_A_MAP}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=where == "inside"):
        if where == "alpha":
            values[3] = 255 * mask
            path = geotiff(tmp_path / "a.tif", values, alpha="yes", **options)
        else:
            path = geotiff(tmp_path / "a.tif", values[:3], mask, **options)
    raster = pickle.loads(pickle.dumps(open_raster(path)))
    np.testing.assert_array_equal(bands_of(raster, raster.valid) != 0, [mask])


@pytest.mark.parametrize("stored", [np.finfo("float32").min, np.float32(-3.40282e38)])
def test_nodata_printed_with_few_digits_is_what_the_pixels_hold(tmp_path, stored):
    values = noise((9, 9), "float32")
    values[4] = stored
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(42113, "s", 0, "-3.40282e+38", True)])
    raster = open_raster(tmp_path / "a.tif")
    assert raster.nodata == stored
    np.testing.assert_array_equal(pixels_of(raster), values)


def test_nodata_in_a_side_file_and_a_detectors_gaps(tmp_path):
    path = geotiff(tmp_path / "a.tif", PLANES[:1], nodata=7, profile="baseline")
    assert open_raster(path).nodata == 7
    counts = np.array([[5, -1], [-2, 0]], "int32")
    tifffile.imwrite(tmp_path / "b.tif", counts, software="TVX TIFF v 1.3", description="# Pixel")
    assert open_raster(tmp_path / "b.tif").valid[0:2, 0:2].tolist() == [
        [True, False],
        [False, True],
    ]


@pytest.mark.parametrize("compress", ["lerc", "lerc_zstd"])
@pytest.mark.parametrize(
    ("dtype", "count", "options"),
    [
        ("float32", 1, {"tiled": True, "blockxsize": 16, "blockysize": 16}),
        ("float32", 3, {}),
        ("float64", 2, {"interleave": "band"}),
        ("int16", 2, {"endianness": "big"}),
        ("uint8", 4, {"photometric": "rgb", "alpha": "yes"}),
    ],
)
def test_lerc_as_gdal_reads_it(tmp_path, compress, dtype, count, options):
    values = noise((count, 40, 50), dtype)
    values[-1] = 255 if dtype == "uint8" else values[-1]
    values[-1, 3:9] = np.nan if "float" in dtype else 0
    raster = open_raster(geotiff(tmp_path / "a.tif", values, compress=compress, **options))
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(bands_of(raster, raster.pixels), file.read(), strict=True)


@pytest.mark.parametrize("turn", [0, 30])
def test_a_region_of_a_map_lies_where_gdal_puts_that_window(tmp_path, turn):
    transform = ON_A_MAP["transform"] * rasterio.Affine.rotation(turn)
    raster = open_raster(
        geotiff(tmp_path / "a.tif", PLANES[:1], **ON_A_MAP | {"transform": transform})
    )
    save(part_of(raster, np.s_[2:5, 3:8]), tmp_path / "b.tif")
    save(replace(raster, scale=tuple(2 * step for step in raster.scale)), tmp_path / "c.tif")
    with rasterio.open(tmp_path / "a.tif") as a, rasterio.open(tmp_path / "b.tif") as b:
        assert b.transform.almost_equals(a.window_transform(Window(3, 2, 5, 3)))
        assert b.crs == a.crs
    with rasterio.open(tmp_path / "c.tif") as c:
        assert c.transform.almost_equals(transform * rasterio.Affine.scale(2))
    assert raster.placement.contradicts(open_raster(tmp_path / "b.tif").placement)


def test_a_region_keeps_its_control_points_and_its_bands_metadata(tmp_path):
    points = [GroundControlPoint(n, 2 * n, 10 + n, 50 + n * n) for n in range(3)]
    path = geotiff(tmp_path / "a.tif", PLANES[:3], gcps=points, crs="EPSG:4326")
    with rasterio.open(path, "r+") as file:
        file.scales = (1, 2, 3)
    save(part_of(open_raster(path), np.s_[1:6, 4:8, 1:3]), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert [(p.row, p.col, p.x) for p in file.gcps[0]] == [
            (n - 1, 2 * n - 4, 10 + n) for n in range(3)
        ]
        assert file.scales == (2, 3)


def test_a_last_strip_that_is_short_and_ends_the_file(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for plane in PLANES[:3]:
            tiff.write(plane, rowsperstrip=4, metadata=None)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.tif")), PLANES[:3])


def test_a_raw_mosaic_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANES[0], photometric="cfa")
    with pytest.raises(InputError, match="mosaic"):
        open_raster(tmp_path / "a.tif")
