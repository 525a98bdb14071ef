import pickle

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter

import nlm_stream as nlm
from nlm_stream.engine.output.staging.guards import is_replaceable
from nlm_stream.errors import InputError
from nlm_stream.formats.registry import open_raster
from nlm_stream.formats.slices import reader
from nlm_stream.formats.slices.names import arrange
from tests.formats.support import noise, pixels_of, raster_of, save

VOLUME = noise((12, 20, 30), "uint8")
NAMES = [f"{n}.{'tif' if n < 10 else 'TIF'}" for n in range(1, 13)]


def fill(folder, names, planes=VOLUME):
    folder.mkdir(exist_ok=True)
    for name, plane in zip(names, planes, strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        Image.fromarray(plane).save(folder / name)
    return folder


@pytest.fixture
def folder(tmp_path):
    folder = fill(tmp_path / "scan [2] 2024é", NAMES)
    for stray in ("Thumbs.db", "._1.tif", "scan.log"):
        (folder / stray).write_bytes(b"stray")
    return folder


@pytest.mark.parametrize("pattern", ["", "*", "*.[tT]*"])
def test_numeric_order_without_strays(folder, pattern):
    raster = pickle.loads(pickle.dumps(open_raster(folder / pattern)))
    assert (raster.axes, raster.warnings) == ("zyx", ())
    np.testing.assert_array_equal(pixels_of(raster), VOLUME)
    np.testing.assert_array_equal(raster.pixels[8:11, 3:9, 1:5], VOLUME[8:11, 3:9, 1:5])


def test_gaps_and_images_with_other_names_are_reported(folder):
    for name in ("3.tif", "7.tif", "8.tif"):
        (folder / name).unlink()
    fill(folder, ["preview.png", "0 spare.tif"])
    stray, gap = open_raster(folder).warnings
    assert "preview.png" in stray
    assert "missing are 3, 7 to 8." in gap


@pytest.mark.parametrize("name", ["1.tif", "7.tif"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: tifffile.imwrite(path, VOLUME[0, 1:]),
        lambda path: tifffile.imwrite(path, VOLUME[0].astype("uint16")),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
    ],
    ids=["size", "type", "cut off", "empty"],
)
def test_a_bad_slice_is_named_before_any_work(folder, name, spoil):
    spoil(folder / name)
    with pytest.raises(InputError, match=name):
        open_raster(folder)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["flat_1.tif", "flat_2.tif", "p_1.tif", "p_2.tif", "p_3.tif"], r"2 sequences.*p_\*\.tif"),
        (["1.tif", "01.tif", "2.tif"], "same number"),
        (["z0_c0.tif", "z0_c1.tif", "z1_c0.tif"], "only 3 files"),
        ([], "holds no TIFF"),
    ],
)
def test_a_folder_that_is_not_one_stack_is_refused(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        open_raster(fill(tmp_path, names))


@pytest.mark.parametrize(
    ("names", "pattern", "axes", "shape"),
    [
        ([f"a_z{z}_ch0{c}.tif" for z in range(6) for c in range(2)], "", "zcyx", (6, 2)),
        ([f"t{t}/{z}.png" for t in range(3) for z in range(4)], "*/*.png", "tzyx", (3, 4)),
        ([f"T{t}.tif" for t in range(0, 120, 10)], "", "tyx", (12,)),
        ([f"z{n / 4}um.tif" for n in range(12)], "", "zyx", (12,)),
        ([f"p{n}_{n * n}ms.tif" for n in range(12)], "", "zyx", (12,)),
    ],
)
def test_names_give_the_axes_and_are_kept(tmp_path, names, pattern, axes, shape):
    raster = open_raster(fill(tmp_path / "in", names) / pattern)
    assert (raster.axes, raster.warnings) == (axes, ())
    np.testing.assert_array_equal(pixels_of(raster), VOLUME.reshape(*shape, 20, 30))
    save(raster, tmp_path / "out")
    assert pattern or {path.name for path in (tmp_path / "out").iterdir()} == set(names)
    back = open_raster(tmp_path / "out")
    assert back.axes == axes
    np.testing.assert_array_equal(pixels_of(back), pixels_of(raster))


@given(st.sets(st.integers(0, 40), min_size=2), st.sampled_from(["{}", "a7_{:04}", "{}_v2"]))
def test_exactly_the_uneven_numberings_have_gaps(numbers, name):
    paths = [f"/scan3/{name.format(number)}.tif" for number in sorted(numbers)]
    listing = arrange("/scan3/*.tif", paths)
    assert listing.shape == (len(numbers),)
    assert bool(listing.warnings) == (len(set(np.diff(sorted(numbers)))) > 1)


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_colour_pictures_become_tiff_slices_of_the_same_names(tmp_path, suffix):
    folder = fill(tmp_path / "in", [f"f{n}.{suffix}" for n in range(3)], noise((3, 9, 8, 3), "u1"))
    raster = open_raster(folder)
    assert raster.axes == "zyxs"
    save(raster, tmp_path / "out")
    for n in range(3):
        with (
            Image.open(folder / f"f{n}.{suffix}") as a,
            Image.open(tmp_path / f"out/f{n}.tif") as b,
        ):
            np.testing.assert_array_equal(b, a)


def test_a_folder_of_volumes_is_a_time_series(tmp_path):
    values = noise((2, 5, 9, 8))
    for n, volume in enumerate(values):
        tifffile.imwrite(tmp_path / f"v{n}.tif", volume, metadata={"axes": "ZYX"})
    raster = open_raster(tmp_path)
    assert raster.axes == "tzyx"
    save(raster, tmp_path / "out")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out" / "v1.tif"), values[1])


@pytest.mark.parametrize("compression", [None, "deflate", "lzw"])
def test_slices_are_strips_with_imagejs_calibration(tmp_path, compression):
    values = noise((2, 700, 300)) * 500
    raster = raster_of(values, "zyx", scale=(0.3, 0.1, 0.1), units=("micrometer",) * 3)
    assert not save(raster, tmp_path / "out", default_side=256, compression=compression).warnings
    assert is_replaceable(str(tmp_path / "out"))
    with Image.open(tmp_path / "out" / "z0001.tif") as image:
        np.testing.assert_array_equal(image, values[1])
    with tifffile.TiffFile(tmp_path / "out" / "z0001.tif") as tiff:
        assert not tiff.pages[0].is_tiled
        assert (tiff.imagej_metadata["spacing"], tiff.pages[0].resolution) == (0.3, (10, 10))


def test_the_spacing_of_imagej_slices_is_the_step_between_them(tmp_path):
    for n, plane in enumerate(VOLUME[:3]):
        metadata = {"spacing": 2, "unit": "mm"}
        tifffile.imwrite(
            tmp_path / f"{n}.tif", plane, imagej=True, resolution=(4, 4), metadata=metadata
        )
    raster = open_raster(tmp_path)
    assert (raster.scale, raster.units) == ((2, 0.25, 0.25), ("millimeter",) * 3)


@pytest.mark.parametrize("pattern", ["", "*.tif"])
def test_a_job_keeps_the_names_of_its_slices(tmp_path, pattern):
    names = [f"rec_{n}.tif" for n in range(8, 20)]
    nlm.denoise_file(fill(tmp_path / "in", names) / pattern, tmp_path / "out", "classic", sigma=0)
    np.testing.assert_array_equal([tifffile.imread(tmp_path / "out" / n) for n in names], VOLUME)


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_few_files_are_parsed_and_a_bad_one_is_still_named(tmp_path, monkeypatch, suffix):
    fill(tmp_path, [f"{n}.{suffix}" for n in range(200)], noise((200, 4, 5), "uint8"))
    parsed, parse = set(), reader._parse_slice
    monkeypatch.setattr(reader, "_parse_slice", lambda *key: parsed.add(key) or parse(*key))
    assert open_raster(tmp_path).pixels.shape == (200, 4, 5)
    assert len(parsed) < 20
    bad = tmp_path / f"77.{suffix}"
    bad.write_bytes(bad.read_bytes()[:-15])
    with pytest.raises(InputError, match=bad.name):
        open_raster(tmp_path)


def scenes(depth_of_structures, sigma):
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.normal(size=(9, 96, 96)), (depth_of_structures, 4, 4))
    vignette = np.hanning(96)[:, None] * np.hanning(96)
    return (truth / truth.std() + 3 * vignette + rng.normal(0, sigma, truth.shape)).astype("f4")


@pytest.mark.parametrize(
    ("planes", "name", "separate"),
    [
        (scenes(0, sigma=0.5), "cell_{}.tif", True),
        (scenes(0, sigma=0.5), "t{}.tif", False),
        (scenes(0.5, sigma=0.5), "{}.tif", False),
        (scenes(2, sigma=4), "{}.tif", False),
        (noise((9, 96, 96)), "{}.tif", False),
        (np.zeros((9, 96, 96), "uint8"), "{}.tif", False),
    ],
    ids=["separate", "times", "coarse", "noisy", "noise", "blank"],
)
def test_only_separate_images_are_pointed_to_batch(tmp_path, planes, name, separate):
    raster = open_raster(fill(tmp_path, map(name.format, range(9)), planes))
    assert ["nlm-stream batch" in warning for warning in raster.warnings] == [True] * separate


def test_names_that_are_no_slices_point_to_batch(tmp_path):
    fill(tmp_path, ["cat.png", "dog.png", "owl.png", "ant.png", "elk.png"])
    assert "nlm-stream batch" in open_raster(tmp_path).warnings[0]
    fill(tmp_path, ["bee1.png", "bee2.png"])
    with pytest.raises(InputError, match="nlm-stream batch"):
        open_raster(tmp_path)


def test_a_preview_never_stands_for_the_slices(tmp_path):
    fill(tmp_path, ["preview.png", *(f"{n}.bmp" for n in range(1, 12))])
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path)), VOLUME[1:])
    for path in tmp_path.glob("*.bmp"):
        path.rename(path.with_suffix(".raw"))
    with pytest.raises(InputError, match="11 numbered RAW files"):
        open_raster(tmp_path)


def test_positions_are_not_depth(tmp_path):
    names = [f"img_position{p}_time{t}.tif" for p in range(3) for t in range(4)]
    assert open_raster(fill(tmp_path, names)).axes == "ttyx"


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_each_slices_own_mask_and_nodata_count(tmp_path):
    for n, plane in enumerate(VOLUME[:3]):
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
            rasterio.open(tmp_path / f"{n}.tif", "w", "GTiff", 30, 20, 1, dtype="uint8") as file,
        ):
            file.write(plane, 1)
            if n == 1:
                file.write_mask(plane > 60)
            if n == 2:
                file.nodata = 5
    raster = pickle.loads(pickle.dumps(open_raster(tmp_path)))
    valid = raster.valid[0:3, 0:20, 0:30]
    assert valid[::2].all()
    np.testing.assert_array_equal(valid[1], VOLUME[1] > 60)
    assert "differ in nodata value" in raster.warnings[0]


def test_an_output_that_has_lost_its_last_slice(tmp_path):
    save(raster_of(VOLUME, "zyx"), tmp_path / "out")
    (tmp_path / "out" / "z0011.tif").unlink()
    assert "11 of the 12 slices" in open_raster(tmp_path / "out").warnings[0]


def test_an_output_of_one_plane_is_that_plane(tmp_path):
    save(raster_of(VOLUME[0], "yx"), tmp_path / "out")
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "out")), VOLUME[0], strict=True)
