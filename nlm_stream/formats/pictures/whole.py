"""Pixels of a file that can only be decoded whole, as PNG, JPEG and BMP."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.format import Reader, reading
from nlm_stream.formats.pictures.side_files import with_side_files
from nlm_stream.formats.raster import Raster, Series, Stored
from nlm_stream.geometry.regions import Region, Shape


@dataclass(frozen=True)
class Picture(Stored):
    path: str
    shape: Shape
    dtype: np.dtype[Any]
    decode: Callable[[bytes], NDArray[Any]]

    @property
    def chunks(self) -> Shape:
        return self.shape

    def __getitem__(self, region: Region) -> NDArray[Any]:
        with reading(self.path):
            values = self.decode(Path(self.path).read_bytes())
            if (values.shape, values.dtype) != (self.shape, self.dtype):
                raise ValueError(f"it decodes to {values.shape} {values.dtype}, unlike its header")
        part = values[region]
        # A view would keep the whole picture in memory.
        return part if part.size == values.size else part.copy()


def picture_raster(picture: Picture, **meaning: Any) -> Raster:
    axes = "yxs"[: len(picture.shape)]
    unknown = (None,) * len(axes)
    return Raster(picture, axes, unknown, unknown, files=(picture.path,), **meaning)


def picture_reader(read: Callable[[str], Raster]) -> Reader:
    """The reader of a format that holds one image a file."""

    def series(path: str) -> list[Series]:
        pixels = read(path).pixels
        return [Series("0", pixels.shape, pixels.dtype)]

    return Reader(series, lambda path, _: with_side_files(read(path), path))
