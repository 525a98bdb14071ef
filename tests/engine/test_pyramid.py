import warnings

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.engine.tiles.pyramid import shrink
from tests.engine.support import CLASSIC, interrupt, noisy, read


def halved(values):
    padded = np.pad(
        values, [(0, 0), *((0, n % 2) for n in values.shape[1:])], constant_values=np.nan
    )
    z, y, x = padded.shape
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(padded.reshape(z, y // 2, 2, x // 2, 2), axis=(2, 4))


def test_each_level_is_the_mean_of_the_one_before_even_after_an_interruption(tmp_path):
    image = noisy((5, 129, 255), "float64")
    image[:, 10:21, 30:35] = np.nan
    out, options = tmp_path / "out.ome.zarr", {"sigma": 10, "levels": 3, "tile": (3, 33, 50)}
    with pytest.raises(KeyboardInterrupt):
        nlm.denoise_file(image, out, CLASSIC, progress=interrupt("pyramid", 1), **options)
    assert nlm.denoise_file(image, out, CLASSIC, **options).tiles_computed == 0
    expected = nlm.denoise(image, CLASSIC, sigma=10)
    for level in "012":
        assert np.allclose(read(out / level), expected, rtol=1e-12, equal_nan=True)
        expected = halved(expected)


def test_nodata_is_left_out_and_never_made():
    values = np.array([[9, 9, 9, 20, 8, 10, 255], [9, 9, 9, 9, 8, 10, 254]], "uint8")
    assert shrink(values, (2, 2), np.uint8(9)).tolist() == [[9, 20, 10, 254]]


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float16", "float32", "float64"])
def test_the_largest_values_survive(dtype):
    largest = (np.finfo if "f" in dtype else np.iinfo)(dtype).max
    assert (shrink(np.full((3, 3), largest, dtype), (2, 2), None) == largest).all()
