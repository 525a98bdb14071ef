import json

import numpy as np
import pytest
import tifffile
import zarr
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image


def shows(plane, contrast, zoom):
    """Whether out.png has exactly this plane somewhere, below the corner that a label may cover."""
    black, white = contrast
    levels = np.rint(255 * ((plane.astype(float).clip(black, white) - black) / (white - black)))
    wanted = np.atleast_3d(levels).repeat(zoom, 0).repeat(zoom, 1)[30:]
    with Image.open("out.png") as file:
        picture = np.asarray(file)
    starts = sliding_window_view(picture[..., 0], 4 * zoom, axis=1) == wanted[0, : 4 * zoom, 0]
    windows = sliding_window_view(picture, wanted.shape[:2], axis=(0, 1))
    places = np.argwhere(starts.all(-1)[: windows.shape[0], : windows.shape[1]])
    return any((np.moveaxis(windows[y, x], 0, -1) == wanted).all() for y, x in places)


def test_it_shows_the_original_what_the_job_writes_and_the_difference(run, noisy):
    facts = json.loads(run("preview in.tif out.png --method classic --region 10:70,:50 --json").out)
    run("denoise in.tif out.tif --method classic")
    before, after = noisy[10:70, :50], tifffile.imread("out.tif")[10:70, :50]
    black, white = facts["contrast"]
    assert facts["region"] == "10:70,0:50"
    assert shows(before, (black, white), zoom=10)
    assert shows(after, (black, white), zoom=10)
    removed = before.astype(float) - after
    limit = float(f"{np.percentile(abs(removed[removed != 0]), 99.5):.2g}")
    assert shows(removed, (-limit, limit), zoom=10)
    assert not shows(after[::-1], (black, white), zoom=10)


def test_a_volume_has_three_views_of_the_frame_asked_for(run):
    volume = np.random.default_rng(0).normal(100, 5, (2, 20, 40, 30)).astype(np.float32)
    zarr.create_array("in.zarr", data=volume, dimension_names=list("tzyx"))
    run("preview in.zarr out.png --method classic --region 1,:,:,: --contrast 90,110")
    run("denoise in.zarr out.zarr --method classic")
    result = zarr.open_array("out.zarr")[1]
    for plane in result[10], result[:, 20], result[:, :, 15].T:
        assert shows(plane, (90, 110), zoom=10)


def test_strengths_stand_side_by_side_in_colour(run):
    image = np.random.default_rng(0).normal((60, 120, 180), 9, (60, 60, 3)).astype(np.uint8)
    tifffile.imwrite("in.tif", image)
    line = "preview in.tif out.png --method classic --strength 0.3,1 --contrast 0,255 --json"
    results = json.loads(run(line).out)["results"]
    assert [each["label"] for each in results] == ["classic, strength 0.3", "classic, strength 1.0"]
    for strength in 0.3, 1:
        run(f"denoise in.tif out.tif --method classic --strength {strength} --overwrite")
        assert shows(tifffile.imread("out.tif"), (0, 255), zoom=10)


def test_the_forecast_is_for_the_whole_image(run):
    forecasts = []
    for side in 256, 256_000:
        zarr.create_array(f"{side}.zarr", shape=(side, side), chunks=(256, 256), dtype="u1")
        line = f"preview {side}.zarr {side}.png --method classic --sigma 1 --workers 1 --json"
        forecasts.append(json.loads(run(line).out)["results"][0]["seconds_forecast"])
    # A million times the pixels, with room for a job's fixed costs and for a busy machine.
    assert 1e2 < forecasts[1] / forecasts[0] < 1e8


def test_a_flag_goes_to_the_methods_that_have_it(run, noisy):
    line = "preview in.tif out.png --method classic --method prefiltered --blur 1 --sigma 5 --json"
    labels = [each["label"] for each in json.loads(run(line).out)["results"]]
    assert labels == ["classic", "prefiltered, blur 1.0"]


def test_it_finds_the_structure(run):
    image = np.random.default_rng(0).normal(100, 5, (1024, 1024)).astype(np.float32)
    image[:, :200] = np.nan
    image[520:760, 780:1000] += 20 * np.sin(np.arange(220) / 6)
    zarr.create_array("in.zarr", data=image)
    facts = json.loads(run("preview in.zarr out.png --method classic --sigma 5 --json").out)
    assert facts["region"] == "512:768,768:1024"


@pytest.mark.parametrize("value", [0, 1e9, np.nan])
def test_an_image_with_nothing_in_it_is_drawn(run, value):
    zarr.create_array(
        "in.zarr", shape=(10**5, 10**5), chunks=(256, 256), dtype="f4", fill_value=value
    )
    assert run("preview in.zarr out.png --method classic --sigma 1").code == 0
    with Image.open("out.png") as picture:
        assert picture.width > 3 * 512


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("out.tif", ".png"),
        ("out.png --region 0:10", "each axis"),
        ("out.png --region 0:10,a:b", "a:b"),
        ("out.png --region 90:100,0:10", "0:80"),
        ("out.png --region 5,0:10", "two or three"),
        ("out.png --contrast 9,1", "rising"),
        ("out.png --method classic,ct --alpha 0.1", "--method reduced"),
        ("out.png --method classic,ct,edge --strength 1,2,3", "fewer"),
    ],
)
def test_refusals(refusal, noisy, arguments, words):
    assert words in refusal(f"preview in.tif {arguments}")
