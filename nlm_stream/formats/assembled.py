"""Pixels that a format stores in many parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.format import reading
from nlm_stream.formats.raster import Stored
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, start_of


@dataclass(frozen=True)
class Assembled(Stored):
    """An image with one stored part, such as a plane, for each index of its first `outer` axes."""

    location: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    outer: int
    read_part: Callable[[Shape, Region], NDArray[Any]]
    """From a part's index and a region within it to those pixels. It must pickle."""
    decoded_bytes: int = 0

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        corner = start_of(region[: self.outer])
        with reading(self.location, region):
            for at in np.ndindex(values.shape[: self.outer]) if values.size else ():
                index = tuple(first + step for first, step in zip(corner, at, strict=True))
                part = self.read_part(index, region[self.outer :])
                if part.shape != values[at].shape:
                    raise ValueError(f"its part {index} is not of the size that it states")
                values[at] = part
        return values
