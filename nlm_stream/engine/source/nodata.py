"""The value that marks missing pixels, which no real pixel may be given."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def as_value_of(nodata: float | None, dtype: np.dtype[Any]) -> Any:
    """`nodata` as a pixel of this type, or None if no finite pixel can have that value."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            value = dtype.type(nodata)
        return value if np.isfinite(value) else None
    limits = np.iinfo(dtype)
    fits = limits.min <= nodata <= limits.max and nodata == int(nodata)
    return dtype.type(nodata) if fits else None


def step_off(nodata: Any, result: NDArray[Any], before: NDArray[Any], valid: Any) -> None:
    """Move each valid pixel that landed on `nodata` one step toward its value `before`."""
    landed = (result == nodata) & valid
    if landed.any():
        landed &= np.isfinite(before)
        below, above = _neighbours(nodata)
        result[landed] = np.where(before[landed] < nodata, below, above)


def _neighbours(value: Any) -> NDArray[Any]:
    """The values of its type next below and above. At an end of the range, both lie inward."""
    if value.dtype.kind == "f":
        limits: Any = np.finfo(value.dtype)
        below, above = np.nextafter(value, limits.min), np.nextafter(value, limits.max)
    else:
        limits = np.iinfo(value.dtype)
        below, above = int(value) - 1, int(value) + 1
    pair = above if value == limits.min else below, below if value == limits.max else above
    return np.array(pair, value.dtype)
