"""The same model and pixels, however the work is split."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.engine.tiles import in_memory
from tests.engine.support import CLASSIC, noisy, read, stored


def rising_noise(shape):
    noise = np.random.default_rng(0).normal(0, np.linspace(2, 30, shape[-1]), shape)
    return (noisy(shape) + noise).astype("float32")


@pytest.mark.parametrize("method", [CLASSIC, "auto"])
def test_every_tile_and_entry_point_gives_the_same(tmp_path, method):
    image = rising_noise((150, 170))
    expected, model = nlm.denoise(image, method, workers=1), nlm.fit(image, method)
    source = stored(tmp_path / "in.zarr", image, (40, 64))
    sources = source, image, da.from_array(image, 45), nlm.open_image(source)
    for side, each in zip((32, 50, 77, 170), sources, strict=True):
        out = tmp_path / f"{side}.zarr"
        report = nlm.denoise_file(each, out, method, tile=(side, side), workers=3)
        assert report.model == model
        assert zarr.open_array(out).chunks == (min(side, 150), side)
        assert np.array_equal(read(out), expected)
        assert np.array_equal(nlm.denoise(da.from_array(image, side), method).compute(), expected)


@st.composite
def chunked_images(draw):
    axes = draw(st.sampled_from(["yx", "zyx", "xtys", "cyzx"]))
    shape = tuple(draw(st.integers(2, 18 if letter in "zyx" else 3)) for letter in axes)
    cuts = [sorted(draw(st.lists(st.integers(0, n), max_size=2))) for n in shape]
    chunks = [tuple(np.diff([0, *cut, n]).tolist()) for cut, n in zip(cuts, shape, strict=True)]
    image = noisy(shape)
    image.flat[:: draw(st.integers(5, 500))] = np.nan
    return image, axes, tuple(chunks)


@given(chunked_images())
def test_any_chunking_gives_the_same(case):
    image, axes, chunks = case
    lazy = nlm.denoise(da.from_array(image, chunks), CLASSIC, sigma=10, axes=axes)
    assert lazy.chunks == chunks
    expected = nlm.denoise(image, CLASSIC, sigma=10, axes=axes)
    assert np.array_equal(lazy.compute(scheduler="sync"), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((2, 5), 1),
        ((1, 64, 64), 20),
        ((3, 64, 64), (2, 32, 32)),
        ((12, 32, 32), (1, 32, 32)),
        ((65, 65), 32),
    ],
)
def test_axes_and_chunks_shorter_than_the_halo(shape, chunks):
    image, method = noisy(shape), nlm.Classic(patch_radius=1, search_radius=7)
    expected = nlm.denoise(image, method, sigma=10)
    assert expected.shape == shape
    assert np.array_equal(
        nlm.denoise(da.from_array(image, chunks), method, sigma=10).compute(), expected
    )


def test_unknown_chunk_sizes_are_refused_with_the_cure():
    image = da.from_array(noisy((20, 20)), 10)
    with pytest.raises(nlm.InputError, match="compute_chunk_sizes"):
        nlm.denoise(image[image[:, 0] > 100])


@pytest.mark.parametrize(
    ("shape", "axes"), [((300, 333), "yx"), ((40, 50, 60), "zyx"), ((90, 20, 30), "tyx")]
)
def test_threads_and_blocks_give_the_same(monkeypatch, shape, axes):
    image = noisy(shape)
    expected = nlm.denoise(image, CLASSIC, axes=axes, workers=1)
    assert np.array_equal(nlm.denoise(image, CLASSIC, axes=axes, workers=5), expected)
    monkeypatch.setattr(in_memory, "block_pixels", lambda *_: 5000)
    assert np.array_equal(nlm.denoise(image, CLASSIC, axes=axes, workers=2), expected)


@pytest.mark.parametrize(
    ("options", "tile"),
    [
        ({"tile": (20, 20), "chunks": (32, 32)}, [32, 32]),
        ({"tile": (25, 60), "chunks": (25, 25), "shards": (50, 50)}, [50, 100]),
    ],
)
def test_tiles_grow_to_whole_chunks_and_shards(tmp_path, options, tile):
    image = noisy((110, 130))
    report = nlm.denoise_file(image, tmp_path / "out.zarr", CLASSIC, workers=4, **options)
    assert report.plan["tile"] == tile
    assert np.array_equal(read(tmp_path / "out.zarr"), nlm.denoise(image, CLASSIC))
