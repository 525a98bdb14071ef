"""The options that pick a part of the work, or change one number of it."""

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.checks import check_region
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.axes import Layout
from tests.engine.support import CLASSIC, interrupt, noisy, read


def test_strength_is_short_for_the_methods_field():
    image = noisy((40, 50))
    gentle = nlm.Classic(patch_radius=1, search_radius=3, strength=0.6)
    expected = nlm.denoise(image, gentle)
    assert not np.array_equal(expected, nlm.denoise(image, CLASSIC))
    assert np.array_equal(nlm.denoise(image, CLASSIC, strength=0.6), expected)

    model = nlm.fit(image, CLASSIC, strength=1.5)
    assert np.array_equal(nlm.denoise(image, model, strength=0.6), expected)
    assert nlm.fit(np.zeros_like(image), model, strength=0.6) == nlm.fit(image, gentle)
    with pytest.raises(nlm.InputError, match="strength is given twice"):
        nlm.denoise(image, gentle, strength=0.6)


@pytest.mark.parametrize("channels", [[2, 0], (0, -1), np.array([0, 2, 2])])
def test_chosen_channels_are_as_in_a_run_on_all_and_the_others_are_copied(channels):
    image = noisy((3, 40, 50)) * np.float32([1, 2, 3])[:, None, None]
    expected = nlm.denoise(image, CLASSIC, axes="cyx")
    expected[1] = image[1]
    for method in CLASSIC, nlm.fit(image, CLASSIC, axes="cyx"):
        assert np.array_equal(nlm.denoise(image, method, axes="cyx", channels=channels), expected)


def test_a_model_that_lacks_a_chosen_channel_says_so(caplog):
    image = noisy((2, 40, 50))
    model = nlm.fit(image, CLASSIC, axes="cyx", channels=0)
    assert np.array_equal(nlm.denoise(image, model, channels=1), image)
    assert "no noise for channel 1" in caplog.text


@pytest.mark.parametrize(
    ("axes", "shape", "region", "part"),
    [
        ("yx", (70, 90), np.s_[5:61, -40:], np.s_[5:61, 50:]),
        ("tyx", (3, 40, 50), "10:30,7", np.s_[:, 10:30, 7:8]),
        ("tyx", (3, 40, 50), np.s_[-1, ...], np.s_[2:3]),
        ("yxs", (40, 50, 3), np.s_[:20, 9:, 1:], np.s_[:20, 9:, 1:]),
        ("cyx", (2, 40, 50), np.s_[1, 3:999, :], np.s_[1:, 3:]),
    ],
)
def test_a_region_is_that_part_of_the_whole_result(tmp_path, axes, shape, region, part):
    image = noisy(shape)
    out = tmp_path / "part.zarr"
    report = nlm.denoise_file(image, out, CLASSIC, axes=axes, region=region, tile=16)
    assert np.array_equal(read(out), nlm.denoise(image, CLASSIC, axes=axes)[part])
    assert report.tiles_computed == report.tiles


def test_a_region_knows_its_origin_and_its_channels(tmp_path):
    names = {"axes": "CYX", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", noisy((2, 40, 50)), metadata=names)
    options = {"sigma": 10, "region": "1,8:,20:", "voxel_size": "0.5,0.25um"}
    nlm.denoise_file(tmp_path / "a.ome.tif", tmp_path / "b.ome.zarr", CLASSIC, **options)
    ome = zarr.open_group(tmp_path / "b.ome.zarr").attrs["ome"]
    scale, shift = ome["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([1, 0.5, 0.25], [0, 4, 5])
    assert [channel["label"] for channel in ome["omero"]["channels"]] == ["b"]


def test_a_job_resumes_only_with_the_same_region_however_it_is_spelled(tmp_path):
    image, out = noisy((64, 96)), tmp_path / "out.zarr"
    options = {"sigma": 10, "tile": 16, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        stop = interrupt("denoising", 3)
        nlm.denoise_file(image, out, CLASSIC, region="7:55,:", progress=stop, **options)
    with pytest.raises(nlm.InputError, match="region"):
        nlm.denoise_file(image, out, CLASSIC, region="8:56,:", **options)
    report = nlm.denoise_file(image, out, CLASSIC, region=np.s_[7:-9, 0:96], **options)
    assert 0 < report.tiles_computed < report.tiles == 18
    assert np.array_equal(read(out), nlm.denoise(image, CLASSIC, sigma=10)[7:55])


ENDS = st.none() | st.integers(-9, 9)


@given(st.tuples(*[st.integers(-7, 7) | st.builds(slice, ENDS, ENDS)] * 2))
def test_a_region_picks_what_numpy_picks(parts):
    image = np.arange(30).reshape(5, 6)
    try:
        expected = np.ravel(image[parts])
    except IndexError:
        expected = ()
    if len(expected):
        region = Layout(image.shape, "yx").region(check_region("region", parts))
        assert np.array_equal(image[region].ravel(), expected)
    else:
        with pytest.raises(nlm.InputError, match="holds no pixel"):
            Layout(image.shape, "yx").region(check_region("region", parts))


def test_the_voxel_size_guides_the_filter_and_keeps_the_files_unit(tmp_path):
    volume = np.zeros((8, 20, 30), "uint8")
    model = nlm.fit(volume, "classic", sigma=1, voxel_size=(2, 0.5, 0.5))
    assert model.statistics["search_radius"] == (1, 3, 3)
    turned = nlm.fit(volume.T, "classic", sigma=1, axes="xyz", voxel_size="0.5,0.5,2")
    assert turned.statistics == model.statistics

    image = nlm.Image(volume, "zyx", (None, 7.0, 7.0), (None, "nanometer", "nanometer"))
    for size, unit in ((3, 2, 1), "nanometer"), ("3,2,1 mm", "millimeter"):
        nlm.denoise_file(image, tmp_path / "a.zarr", sigma=0, voxel_size=size, overwrite=True)
        result = nlm.open_image(tmp_path / "a.zarr")
        assert (result.scale, result.units) == ((3, 2, 1), (unit,) * 3)


def test_a_dark_alone_is_subtracted():
    image, darks = noisy((2, 40, 50), "uint16"), noisy((4, 40, 50), "uint16", seed=1)
    result = nlm.denoise(image, CLASSIC, axes="tyx", dark=darks)
    expected = nlm.denoise((image - darks.mean(axis=0)).astype("float32"), CLASSIC, axes="tyx")
    assert result.dtype == np.float32 and result.min() < 0
    assert np.array_equal(result, expected)


@pytest.mark.parametrize(
    "options", [{"sigma": 10}, {"sigma": 0.05, "flat": np.full((40, 50), 200.0)}]
)
def test_flats_and_darks_within_a_scan_are_copied_and_touch_nothing(options):
    scan = noisy((6, 40, 50))
    scan[[0, 3]] *= np.float32([0.01, 9])[:, None, None]
    raster = Raster(scan, "tyx", (None,) * 3, (None,) * 3, copied=(0, 3))
    result = nlm.denoise(raster, CLASSIC, **options)
    assert np.array_equal(result[[0, 3]], scan[[0, 3]])
    expected = nlm.denoise(scan[[1, 2, 4, 5]], CLASSIC, axes="tyx", **options)
    np.testing.assert_allclose(result[[1, 2, 4, 5]], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"strength": 0}, "strength must be"),
        ({"channels": []}, "channels must be"),
        ({"channels": [True, False]}, "channels must be"),
        ({"channels": 2}, "has 2 channel"),
        ({"channels": 0, "axes": "tyx"}, "along c"),
        ({"region": np.s_[::2, :]}, "no step"),
        ({"region": "a:b,:"}, "region must be"),
        ({"region": np.s_[:5]}, "region has 1 part"),
        ({"region": np.s_[20, :]}, "20 for y"),
        ({"voxel_size": (1, 1, 1)}, "voxel_size has 3"),
        ({"voxel_size": (1, 0)}, "positive"),
        ({"voxel_size": "1um,1um"}, "voxel_size must be"),
        ({"voxel_size": "1,1s"}, "no unit of length"),
    ],
)
def test_what_names_no_part_of_the_image_is_refused(tmp_path, options, cause):
    with pytest.raises(nlm.InputError, match=cause):
        nlm.denoise_file(noisy((2, 20, 30)), tmp_path / "a.zarr", **{"axes": "cyx"} | options)
    assert not list(tmp_path.iterdir())
