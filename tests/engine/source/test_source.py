"""Mirroring, masks, nodata, flats and darks."""

import dask.array as da
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.engine.source.source import Excerpt
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from tests.engine.support import CLASSIC, noisy, read, stored


def denoise(image, **options):
    return nlm.denoise(image, CLASSIC, **{"sigma": 10, **options})


@given(st.data(), st.tuples(*[st.integers(2, 9)] * 3), st.tuples(*[st.integers(0, 20)] * 3))
def test_a_block_is_cut_from_one_reflection_of_the_whole_image(data, shape, halo):
    image = np.arange(np.prod(shape)).reshape(shape)
    starts = [data.draw(st.integers(0, n - 1)) for n in shape]
    box = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, shape, strict=True)
    )
    reach = regions.with_halo(box, halo, shape)
    block = Excerpt(Layout(shape, "zyx"), reach, image[reach], None).block(box, halo)
    padded = np.pad(image, [(h, h) for h in halo], mode="reflect")
    expected = padded[tuple(slice(p.start, p.stop + 2 * h) for p, h in zip(box, halo, strict=True))]
    assert np.array_equal(block.values[0], expected)
    assert block.origin == tuple(starts)


def test_every_kind_of_invalid_pixel_stays_and_spreads_nowhere():
    image = noisy((40, 50))
    bad = np.random.default_rng(1).random(image.shape) < 0.1
    bad[:16, :16] = True
    expected = denoise(image, mask=~bad)
    assert np.array_equal(expected[bad], image[bad])
    assert (expected[~bad] != image[~bad]).mean() > 0.9
    for value in np.nan, np.inf, -32767, -3.4e38:
        holed = np.where(bad, np.float32(value), image)
        result = denoise(da.from_array(holed, 16), nodata=value if value < 0 else None).compute()
        assert np.array_equal(result, np.where(bad, holed, expected), equal_nan=True)
    masked = denoise(np.ma.array(image, mask=bad))
    assert np.array_equal(masked.mask, bad) and np.array_equal(masked.data, expected)


def test_nodata_in_one_colour_spares_the_whole_pixel():
    image = noisy((30, 30, 3), "uint8")
    image[5, 5, 1] = 0
    assert np.array_equal(denoise(image, nodata=0)[5, 5], image[5, 5])


@pytest.mark.parametrize(("nodata", "shift"), [(100, 0), (0, -130), (255, 130)])
def test_a_valid_pixel_never_becomes_nodata(nodata, shift):
    image = noisy((40, 50)) + shift
    plain = denoise(image, dtype="uint8")
    result = denoise(image, dtype="uint8", nodata=nodata)
    assert (plain == nodata).any() and not (result == nodata).any()
    assert np.abs(result.astype(int) - plain).max() == 1


@pytest.mark.parametrize(
    "shape", [(2, 20, 30, 3), (20, 30), (2, 20, 30), (1, 20, 30, 1), (1, 1, 20, 30)]
)
def test_a_mask_may_leave_out_axes(tmp_path, shape):
    image = noisy((2, 20, 30, 3))
    plane = np.random.default_rng(1).random((20, 30)) < 0.7
    full = np.broadcast_to(plane[:, :, None], image.shape)
    mask = (
        full
        if shape == image.shape
        else np.broadcast_to(plane, shape if shape[-1] > 1 else (20, 30))
    )
    expected = denoise(image, axes="tyxs", mask=full)
    file = stored(tmp_path / "mask.zarr", mask.reshape(shape) * np.uint8(255), (7,) * len(shape))
    assert np.array_equal(denoise(image, axes="tyxs", mask=file), expected)
    assert np.array_equal(
        denoise(da.from_array(image, 9), axes="tyxs", mask=file).compute(), expected
    )


def test_a_mask_that_names_its_axes_is_turned_to_match(tmp_path):
    image, mask = noisy((12, 12, 12)), noisy((12, 12, 12), seed=1) > 100
    expected = denoise(image, mask=mask)
    file = stored(
        tmp_path / "mask.zarr", mask.transpose(2, 0, 1), (5, 6, 7), dimension_names=list("xzy")
    )
    for turned in file, xarray.DataArray(mask.T, dims=list("xyz")):
        assert np.array_equal(denoise(image, axes="zyx", mask=turned), expected)


def test_flat_and_dark_in_every_form(tmp_path):
    counts = noisy((4, 20, 30), "uint16")
    flats, darks = noisy((5, 20, 30), seed=1) + 200, noisy((3, 20, 30), seed=2) / 20
    flats[:, 3, 4] = 0
    flat, dark = flats.mean(0, np.float64), darks.mean(0, np.float64)
    transmission = np.where(flat > dark, (counts - dark) / (flat - dark), np.nan).astype("f4")
    options = {"sigma": 0.03, "axes": "tyx"}
    expected = denoise(transmission, **options)
    assert np.isnan(expected).sum() == 4
    files = (
        stored(tmp_path / "f.zarr", flats, (2, 8, 8)),
        stored(tmp_path / "d.zarr", darks, (1, 9, 9)),
    )
    forms = (flat, dark), (flats, darks), files, (da.from_array(flats, 2), dark[None])
    for number, (f, d) in enumerate(forms):
        result = denoise(counts, flat=f, dark=d, **options)
        assert result.dtype == np.float32 and np.array_equal(result, expected, equal_nan=True)
        out = tmp_path / f"{number}.zarr"
        nlm.denoise_file(counts, out, CLASSIC, flat=f, dark=d, tile=16, **options)
        assert np.array_equal(read(out), expected, equal_nan=True)


def test_real_projections_with_their_flats_and_darks(data, tmp_path):
    file = data / "real/ct/tooth.h5/exchange"
    frames = {"flat": file / "data_white", "dark": file / "data_dark"}
    nlm.denoise_file(file / "data", tmp_path / "out.zarr", CLASSIC, **frames)
    raw = nlm.denoise(file / "data", sigma=0, **frames).compute()
    air = np.s_[:, :, :40]
    clean = read(tmp_path / "out.zarr")
    assert clean[air].mean() == pytest.approx(1, abs=0.02)
    # From angle to angle, since the detector's stripes are the same at each and are not noise.
    assert np.diff(clean[air], axis=0).std() < 0.6 * np.diff(raw[air], axis=0).std()
