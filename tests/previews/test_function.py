import io

import dask.array as da
import numpy as np
import pytest
import zarr
from PIL import Image

import nlm_stream as nlm
from nlm_stream import preview


def noisy(*shape, sigma=5):
    squares = (np.indices(shape) // 16).sum(axis=0) % 2
    return np.random.default_rng(0).normal(100 + 80 * squares, sigma).astype(np.float32)


def picture(view):
    with Image.open(io.BytesIO(view._repr_png_())) as file:
        return np.asarray(file)


@pytest.mark.parametrize(
    ("shape", "options", "region", "expected"),
    [
        ((90, 80), {}, None, np.s_[0:90, 0:80]),
        ((300, 280), {"workers": 3}, np.s_[-250:, :], np.s_[50:300, 0:280]),
        ((60, 50, 3), {"dtype": "uint8"}, "5:40,:30", np.s_[5:40, 0:30, 0:3]),
        ((3, 2, 40, 50), {"axes": "tcyx"}, np.s_[3:, :9], np.s_[0:1, 0:2, 3:40, 0:9]),
        ((3, 2, 40, 50), {"axes": "tcyx"}, np.s_[-1, 1, :, :], np.s_[2:3, 1:2, 0:40, 0:50]),
        ((9, 30, 40), {}, np.s_[:, 7, :], np.s_[0:9, 7:8, 0:40]),
        ((9, 30, 40), {"slicewise": True}, np.s_[4, :, :], np.s_[4:5, 0:30, 0:40]),
        (
            (3, 2, 40, 50),
            {"axes": "tcyx", "channels": 1},
            np.s_[2, ...],
            np.s_[2:3, 0:2, 0:40, 0:50],
        ),
        ((6, 40, 50), {"axes": "tyx", "time_radius": 2}, "4,9:,:", np.s_[4:5, 9:40, 0:50]),
        ((60, 50), {"hot_pixels": True}, "20:40,20:40", np.s_[20:40, 20:40]),
        ((40, 50), {"mask": np.tri(40, 50)}, None, np.s_[0:40, 0:50]),
    ],
)
def test_the_results_are_the_pixels_of_denoise(shape, options, region, expected):
    image = noisy(*shape)
    image.flat[::211] += 150
    view = preview(image, "classic", region=region, **options)
    whole = nlm.denoise(image, "classic", **options)
    assert view.region == expected
    assert np.array_equal(view.original, image[expected])
    assert not np.shares_memory(view.original, image)
    assert view.results["classic"].dtype == whole.dtype
    assert np.array_equal(view.results["classic"], whole[expected])


def test_each_method_runs_at_each_strength_in_order():
    image = noisy(64, 72)
    results = preview(image, ["classic", "auto"], strength=[1.3, 0.7]).results
    methods = [kind(strength=s) for kind in (nlm.Classic, nlm.Auto) for s in (1.3, 0.7)]
    assert list(results) == [f"{m}, strength {s}" for m in ("classic", "auto") for s in (1.3, 0.7)]
    for pixels, method in zip(results.values(), methods, strict=True):
        assert np.array_equal(pixels, nlm.denoise(image, method))


def test_models_need_no_first_pass_and_keep_a_label_each():
    image, stages = noisy(64, 72), set()
    models = [nlm.fit(image, "classic", sigma=sigma) for sigma in (3, 9)]
    view = preview(image, models, strength=1.1, progress=lambda stage, *_: stages.add(stage))
    assert stages == {"previewing"}
    assert list(view.results) == ["classic, strength 1.1", "classic, strength 1.1 (2)"]
    for pixels, sigma in zip(view.results.values(), (3, 9), strict=True):
        assert np.array_equal(pixels, nlm.denoise(image, nlm.Classic(strength=1.1), sigma=sigma))


def test_a_large_region_of_a_volume_is_denoised_when_it_is_asked_for():
    image, read = noisy(66, 130, 128), set()

    def recorded(chunk, block_id=None):
        read.add(block_id)
        return chunk

    lazy = da.from_array(image, chunks=(22, 44, 43)).map_blocks(recorded, meta=image[:0, :0, :0])
    method = nlm.Classic(patch_radius=1, search_radius=1)
    view = preview(lazy, method, sigma=5, region=np.s_[:, :, :])
    assert len(read) == 27 - 8  # No plane through the middle meets a corner.
    (result,) = view.results.values()
    assert np.array_equal(result, nlm.denoise(image, method, sigma=5))
    assert np.array_equal(view.original, image)


def test_a_huge_volume_is_only_sampled(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**5,) * 3, chunks=(16, 256, 256), dtype="u1")
    view = preview(tmp_path / "a.zarr", "classic", sigma=0)
    assert view.results["classic"].shape == view.original.shape == (96, 192, 192)


@pytest.mark.parametrize(("shape", "axes"), [((5, 40, 40), "cyx"), ((40, 40, 5), "yxs")])
def test_every_channel_is_drawn(shape, axes, monkeypatch):
    monkeypatch.setattr("nlm_stream.previews.figure.forecast", lambda trial: "")
    image = np.zeros(shape, np.uint8)
    blank = picture(preview(image, "classic", axes=axes, sigma=0, contrast=(0, 255)))
    np.moveaxis(image, shape.index(5), 0)[-1] = 77
    drawn = picture(preview(image, "classic", axes=axes, sigma=0, contrast=(0, 255)))
    rows = np.flatnonzero((drawn != blank).any(axis=(1, 2)))
    assert rows.min() > 0.8 * len(drawn)
    assert (drawn[rows] == 77).all(-1).sum() >= 2 * 40 * 40


def test_what_was_removed_fills_the_greys_at_low_noise():
    drawn = picture(preview(noisy(100, 100, sigma=0.01), "classic"))
    original, removed = drawn[200:600, 100:500, 0], drawn[200:600, 1350:1750, 0]
    assert set(np.unique(original)) == {0, 255}
    assert removed.mean() == pytest.approx(127.5, abs=3)
    assert 30 < removed.std() < 55


@pytest.mark.parametrize(
    "image",
    [
        noisy(2, 5),
        noisy(40, 40).astype(float) * 1e200,
        noisy(40, 40).astype(float) * 1e-200,
        noisy(40, 40).astype(float) + 1e9,
        np.where(np.eye(40), np.inf, noisy(40, 40)),
        np.full((40, 40), np.nan),
        np.eye(40, dtype=np.uint8),
    ],
)
@pytest.mark.filterwarnings("error")
def test_odd_values_are_drawn(image):
    drawn = picture(preview(image, "classic"))
    assert drawn.shape[1] > 3 * 512


def test_only_the_agreed_attributes_are_public():
    view = preview(noisy(20, 20), "classic", sigma=5)
    assert {name for name in dir(view) if name[0] != "_"} == {
        "region",
        "original",
        "results",
        "save",
    }
    assert repr(view) == "<Preview of [0:20,0:20]: classic>"


def test_save_writes_what_a_notebook_shows_and_spares_the_input(tmp_path):
    Image.fromarray(noisy(20, 20).astype(np.uint8)).save(tmp_path / "in.png")
    before = (tmp_path / "in.png").read_bytes()
    view = preview(tmp_path / "in.png", "classic", sigma=5)
    view.save(tmp_path / "new" / "out.png")
    assert (tmp_path / "new" / "out.png").read_bytes() == view._repr_png_()
    for name, words in ("in.png", "input"), ("out.jpg", ".png"), ("new/out.png/a.png", "write"):
        with pytest.raises(nlm.InputError, match=words):
            view.save(tmp_path / name)
    assert (tmp_path / "in.png").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"region": np.s_[:, :, :]}, "one index of t"),
        ({"region": np.s_[0, ::2, :]}, "no step"),
        ({"region": np.s_[3, :, :]}, "0:3"),
        ({"region": np.s_[0, 1.5, :]}, "1.5"),
        ({"region": 7}, "tyx"),
        ({"contrast": (9, 1)}, "rising"),
        ({"contrast": 9}, "rising"),
        ({"strength": []}, "empty"),
        ({"strength": [1, -1]}, "strength"),
        ({"strength": range(1, 10)}, "fewer"),
        ({"strength": 1, "method": nlm.Classic(strength=2)}, "twice"),
        ({"method": ["classic", "clasic"]}, "classic"),
    ],
)
def test_a_refusal_comes_before_any_work(arguments, words):
    def no_work(*_):
        raise AssertionError("work began")

    with pytest.raises(nlm.InputError, match=words):
        preview(noisy(3, 30, 30), axes="tyx", progress=no_work, **arguments)
