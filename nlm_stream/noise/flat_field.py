"""Flat-field correction: from a detector's counts to the fraction of the beam that got through."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats


def mean_frame(frames: Iterable[NDArray[Any]]) -> NDArray[np.float64]:
    """The mean, summed one frame at a time so that no chunking can change its last bit."""
    total: Any = 0.0
    count = 0
    with np.errstate(invalid="ignore"):
        for frame in frames:
            total = np.add(total, frame, dtype=np.float64)
            count += 1
    return total / count


def transmission(image: NDArray[Any], flat: NDArray[Any], dark: NDArray[Any] | None) -> Floats:
    """`(image - dark) / (flat - dark)`, and NaN where the flat is no brighter than the dark."""
    floor = 0.0 if dark is None else dark
    with np.errstate(over="ignore", invalid="ignore"):
        beam = np.subtract(flat, floor, dtype=np.float64)
        beam[~(beam > 0)] = np.nan
        signal = np.subtract(image, floor, dtype=np.float64)
        signal /= beam
        return signal.astype(np.float32)
