"""What a type checker makes of the public functions. mypy checks this file, and nothing runs it."""
# mypy: warn-unused-ignores

from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import nlm_stream as nlm


def accepted(image: NDArray[np.uint16]) -> None:
    assert_type(nlm.denoise(image), NDArray[Any])
    assert_type(nlm.denoise(np.zeros((8, 8)), nlm.fit(image)), NDArray[Any])
    nlm.denoise(np.ma.masked_equal(image, 0)).mask.any()
    nlm.denoise(nlm.open_image("a.tif", series=np.int64(1)), "bayes").compute()
    nlm.denoise(image, sigma=np.float32(3), strength=np.int8(1), workers=np.int64(2))
    nlm.denoise(image, sigma=np.ones(3), hot_pixels=np.True_, time_radius="auto")
    nlm.denoise_file(image, "a.zarr", tile=[np.int64(8), 8], region=(..., 3), compression="zstd")


def refused(image: NDArray[np.uint16]) -> None:
    nlm.denoise(image, "clasic")  # type: ignore[call-overload]
    nlm.denoise(image, noise="poison")  # type: ignore[call-overload]
    nlm.fit(image, time_radius="all")  # type: ignore[arg-type]
    nlm.denoise_file(image, "a.zarr", zarr_format=4)  # type: ignore[arg-type]
    nlm.denoise_files("in", "out", compression="zsdt")  # type: ignore[arg-type]
