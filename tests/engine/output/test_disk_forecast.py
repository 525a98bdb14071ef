"""Outputs that are mostly metadata, or the filling of chunks at an edge."""

import numpy as np
import pytest

import nlm_stream as nlm

PLAIN = {"compression": "none"}


@pytest.mark.parametrize(
    ("name", "shape", "axes", "options"),
    [
        ("slices", (60, 16, 16), "cyx", {}),
        ("a.tif", (60, 8, 8), "cyx", {}),
        ("a.tif", (2000, 4, 4), "tyx", {}),
        ("a.ome.tif", (2000, 3), "yx", PLAIN),
        ("a.zarr", (33, 33, 33), "zyx", PLAIN | {"chunks": 32}),
        ("a.zarr", (64, 64), "yx", {"chunks": 2, "shards": 64}),
        ("a.ome.zarr", (60, 8, 8), "cyx", {}),
        ("a.h5", (33, 33, 33), "zyx", {"chunks": 32}),
        ("a.h5", (100, 100), "yx", {"chunks": 2}),
        ("a.nii", (60, 8, 8), "cyx", {}),
    ],
)
def test_an_output_stays_within_its_forecast(tmp_path, name, shape, axes, options):
    image, out = np.random.default_rng(0).integers(256, size=shape, dtype="uint8"), tmp_path / name
    model = nlm.fit(image, "classic", sigma=0, axes=axes)
    forecast = nlm.denoise_file(image, out, model, axes=axes, **options).plan["disk_forecast"]
    size = sum(path.stat().st_size for path in (out, *out.rglob("*")) if path.is_file())
    assert image.nbytes * 1.5 < size <= 1.1 * forecast < 10 * size


def test_of_slices_only_the_first_holds_the_model(tmp_path):
    nlm.denoise_file(np.zeros((40, 8, 8), "uint8"), tmp_path / "out", sigma=0, axes="cyx")
    holds = [b'"model"' in path.read_bytes() for path in sorted((tmp_path / "out").iterdir())]
    assert holds == [True] + [False] * 39
