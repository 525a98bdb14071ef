"""Converting pixels to the result's type without wrapping around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def cast(values: NDArray[Any], dtype: np.dtype[Any], own: bool = False) -> NDArray[Any]:
    """Round, clip and cast. With `own`, `values` may be overwritten or returned."""
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=not own)
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        limited = np.clip(
            values.astype(np.result_type(values.dtype, np.float32)), -largest, largest
        )
        return np.where(np.isinf(values), values, limited).astype(dtype)
    limits = np.iinfo(dtype)
    if values.dtype.kind != "f":
        held = np.iinfo(values.dtype)
        return np.clip(values, max(limits.min, held.min), min(limits.max, held.max)).astype(dtype)
    working = np.result_type(values.dtype, dtype, np.float32)
    values = values.astype(working, copy=not own)
    # The largest 64-bit integers round up as floats, and would wrap around.
    highest = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    np.clip(np.rint(values, out=values), limits.min, highest, out=values)
    if np.isnan(values.max()):
        values[np.isnan(values)] = 0
    return values.astype(dtype)
