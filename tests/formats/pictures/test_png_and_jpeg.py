import json

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import ExifTags, Image, PngImagePlugin

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import open_raster
from tests.formats.support import PROVENANCE, noise, pixels_of, raster_of, save

PHOTO = Image.fromarray(noise((40, 50, 4), "uint8"))


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        *(("a.png", mode, {}) for mode in ("L", "LA", "RGB", "RGBA")),
        ("a.png", "L", {"transparency": 5}),
        ("a.png", "RGB", {"transparency": (1, 2, 3)}),
        *(("a.jpg", mode, {}) for mode in ("L", "RGB", "CMYK")),
        ("a.jpg", "RGB", {"progressive": True}),
        ("a.jpg", "RGB", {"keep_rgb": True}),
    ],
)
def test_pixels_are_those_that_pillow_finds(tmp_path, name, mode, options):
    PHOTO.convert(mode).save(tmp_path / name, **options)
    raster = open_raster(tmp_path / name)
    with Image.open(tmp_path / name) as image:
        np.testing.assert_array_equal(pixels_of(raster), np.asarray(image), strict=True)
    assert raster.alpha == ((len(mode) - 1,) if mode.endswith("A") else ())


@pytest.mark.parametrize(("mode", "cause"), [("P", "palette"), ("1", "bilevel")])
def test_what_is_no_intensity_is_refused(tmp_path, mode, cause):
    PHOTO.convert(mode).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=cause):
        open_raster(tmp_path / "a.png")


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png_is_written_exactly(tmp_path, dtype, samples):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (33, 21, *samples), dtype)
    save(raster_of(values, "yxs"[: values.ndim]), tmp_path / "a.png")
    np.testing.assert_array_equal(imagecodecs.imread(tmp_path / "a.png"), values, strict=True)
    np.testing.assert_array_equal(pixels_of(open_raster(tmp_path / "a.png")), values, strict=True)


def test_png_of_many_bands_with_its_pixel_size_and_provenance(tmp_path):
    values = np.add.outer(np.arange(2100), np.arange(2100)).astype("uint8")
    raster = raster_of(values, "yx", scale=(0.2, 0.1), units=("micrometer",) * 2)
    assert not save(raster, tmp_path / "a.png", default_side=1000).warnings
    with Image.open(tmp_path / "a.png") as image:
        np.testing.assert_array_equal(image, values)
        assert image.info["dpi"] == pytest.approx((254000, 127000))
        assert json.loads(image.text["nlm_stream"])["provenance"] == PROVENANCE


def test_a_plane_cut_from_a_volume_keeps_its_origin(tmp_path):
    raster = raster_of(noise((1, 9, 8), "uint8"), "zyx", origin=(4.0, 2.0, 3.0))
    save(raster, tmp_path / "a.png")
    assert open_raster(tmp_path / "a.png").origin == (2, 3)


def test_planar_colour_is_interleaved_with_a_warning(tmp_path):
    values = noise((1, 3, 20, 30), "uint8")
    assert "(20, 30, 3)" in save(raster_of(values, "zsyx"), tmp_path / "a.png").warnings[0]
    with Image.open(tmp_path / "a.png") as image:
        np.testing.assert_array_equal(image, values[0].transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("shape", "axes", "dtype", "cause"),
    [
        ((3, 9, 9), "zyx", "uint8", "one plane"),
        ((9, 9, 5), "yxs", "uint8", "up to 4"),
        ((9, 9), "yx", "float32", "--dtype"),
    ],
)
def test_what_png_cannot_hold_is_refused(tmp_path, shape, axes, dtype, cause):
    with pytest.raises(InputError, match=cause):
        save(raster_of(noise(shape, dtype), axes), tmp_path / "a.png")


def test_colours_never_change_their_meaning_silently(tmp_path):
    PHOTO.convert("CMYK").save(tmp_path / "a.jpg")
    with pytest.raises(InputError, match="CMYK"):
        save(open_raster(tmp_path / "a.jpg"), tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", noise((9, 9)), photometric="miniswhite")
    assert "inverted" in save(open_raster(tmp_path / "a.tif"), tmp_path / "a.png").warnings[-1]


def test_a_photos_orientation_and_profile_travel(tmp_path):
    exif, profile = Image.Exif(), bytes(range(256)) * 400
    exif[274] = 6
    PHOTO.convert("RGB").save(tmp_path / "a.jpg", exif=exif, icc_profile=profile)
    raster = open_raster(tmp_path / "a.jpg")
    assert not save(raster, tmp_path / "a.tif").warnings
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.pages[0].tags[274].value, tiff.pages[0].iccprofile) == (6, profile)
    assert not save(raster, tmp_path / "a.png").warnings
    with Image.open(tmp_path / "a.png") as image:
        assert (image.getexif()[274], image.info["icc_profile"]) == (6, profile)
    assert open_raster(tmp_path / "a.png").native == raster.native


def with_table(values, table):
    picture = Image.fromarray(values)
    picture.putpalette(np.asarray(table, "uint8").tobytes())
    return picture


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_palettes_that_hold_intensities(tmp_path, suffix):
    values, path = noise((20, 30), "uint8"), tmp_path / f"a.{suffix}"
    with_table(values, np.outer(range(256), (1, 1, 1))).save(path)
    np.testing.assert_array_equal(pixels_of(open_raster(path)), values, strict=True)
    assert not open_raster(path).native

    with_table(values, np.outer(range(256), (1, 0, 1))).save(path)
    np.testing.assert_array_equal(pixels_of(open_raster(path)), values)
    assert "colour table" in save(open_raster(path), tmp_path / "a.nii").warnings[0]

    # An optimiser lists only the greys that occur, in any order.
    greys = np.random.default_rng(0).permutation(256)[:120]
    with_table(values, np.outer(greys, (1, 1, 1))).save(path)
    np.testing.assert_array_equal(pixels_of(open_raster(path)), greys[values])

    with_table(values, noise((256, 3))).save(path)
    with pytest.raises(InputError, match="palette"):
        open_raster(path)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_bmp_is_read_unless_it_is_cut_off(tmp_path, mode):
    path = tmp_path / "a.bmp"
    PHOTO.convert(mode).save(path)
    np.testing.assert_array_equal(pixels_of(open_raster(path)), PHOTO.convert(mode))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="ends before"):
        open_raster(path)


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp"])
def test_a_resolution_is_a_pixel_size_or_is_carried_along(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    PHOTO.convert("L").save(path, dpi=(12700, 25400))
    assert open_raster(path).scale == pytest.approx((1, 2), rel=1e-4)
    PHOTO.convert("L").save(path, dpi=(300, 300))
    assert not save(open_raster(path), tmp_path / "b.png").warnings
    with Image.open(tmp_path / "b.png") as image:
        assert image.info["dpi"] == pytest.approx((300, 300), rel=1e-4)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_a_cameras_metadata_is_reported_as_lost(tmp_path, suffix):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: 6400}
    exif[ExifTags.IFD.GPSInfo] = {1: "S"}
    PHOTO.convert("RGB").save(tmp_path / f"a.{suffix}", exif=exif.tobytes())
    (warning,) = save(open_raster(tmp_path / f"a.{suffix}"), tmp_path / "b.png").warnings
    assert "EXIF, GPS position" in warning


def test_texts_of_a_png_are_reported_as_lost(tmp_path):
    texts = PngImagePlugin.PngInfo()
    texts.add_text("Software", "any")
    texts.add_text("Copyright", "someone", zip=True)
    PHOTO.save(tmp_path / "a.png", pnginfo=texts)
    assert list(open_raster(tmp_path / "a.png").native) == ["PNG text 'Copyright'"]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_transparent_colour_is_missing_data(tmp_path):
    PHOTO.convert("L").save(tmp_path / "a.png", transparency=60)
    save(open_raster(tmp_path / "a.png"), tmp_path / "b.png")
    with rasterio.open(tmp_path / "b.png") as file:
        assert file.nodata == 60
    values = noise((9, 8, 3), "uint8")
    values[2:4] = (1, 2, 3)
    Image.fromarray(values).save(tmp_path / "a.png", transparency=(1, 2, 3))
    valid = open_raster(tmp_path / "a.png").valid[0:9, 0:8, 0:3]
    assert np.flatnonzero(~valid.any(axis=(1, 2))).tolist() == [2, 3]
    assert valid[4:].all()


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_what_is_no_intensity_still_serves_as_a_mask(tmp_path, suffix):
    inside, path = noise((20, 30)) > 60, tmp_path / f"a.{suffix}"
    for picture in Image.fromarray(inside), with_table(inside.astype("uint8"), [9, 0, 0, 0, 0, 99]):
        picture.save(path)
        np.testing.assert_array_equal(pixels_of(open_raster(path, role="mask")) != 0, inside)
        with pytest.raises(InputError, match=r"bilevel|palette"):
            open_raster(path)


@pytest.mark.parametrize("shape", [(64, 64), (64, 64, 3)])
def test_a_jpeg_whose_middle_is_lost_is_not_filled_with_grey(tmp_path, shape):
    Image.fromarray(noise(shape, "uint8")).save(tmp_path / "a.jpg", quality=95)
    content = (tmp_path / "a.jpg").read_bytes()
    (tmp_path / "a.jpg").write_bytes(content[:1200] + content[-2:])
    with pytest.raises(InputError, match="ends before its pixels"):
        pixels_of(open_raster(tmp_path / "a.jpg"))
