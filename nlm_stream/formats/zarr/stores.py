"""Zarr stores by location, and arrays in them as `Pixels` and as levels of an output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from nlm_stream.formats.format import reading
from nlm_stream.formats.locations import exists, filesystem, is_url, split_at_file
from nlm_stream.formats.raster import Region, Shape
from nlm_stream.formats.regions import clamp, extent
from nlm_stream.formats.zarr.integrity import checked
from nlm_stream.formats.zarr.layout import Layout


def open_array(location: str) -> Any:
    """The array in a folder, at a URL, or at a path that leads into a zip file."""
    file, inside = split_at_file(location)
    if not is_url(file) and Path(file).is_file():
        return zarr.open_array(ZipStore(file, mode="r"), path=inside, mode="r")
    return zarr.open_array(_open_store(location, read_only=True), mode="r")


def _open_store(location: str, read_only: bool) -> Store:
    if is_url(location):
        filesystem(location)  # Names a missing extra.
        return FsspecStore.from_url(location, {"use_listings_cache": False}, read_only=read_only)
    return LocalStore(location, read_only=read_only)


@dataclass(frozen=True)
class ZarrPixels:
    """An array that is opened again in each process, so that one which cannot see it says so.

    An open array would read there as all fill value.
    """

    opener: Callable[[], Any]
    name: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    @classmethod
    def of(cls, opener: Callable[[], Any], name: str) -> "ZarrPixels":
        array = opener()
        dtype = array.dtype if array.dtype.isnative else array.dtype.newbyteorder("=")
        return cls(opener, name, array.shape, dtype, array.chunks)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        with reading(self.name, region):
            return np.asarray(self._array[region], self.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrPixels, (self.opener, self.name, self.shape, self.dtype, self.chunks)

    @cached_property
    def _array(self) -> Any:
        return checked(self.opener())


@dataclass(frozen=True)
class ZarrLevel:
    """An output array whose metadata is only in memory."""

    location: str
    layout: Layout

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.layout.dtype

    @property
    def chunks(self) -> Shape:
        return self.layout.chunks

    @property
    def unit(self) -> Shape:
        return self.layout.unit

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        for index, box in self.layout.stored_parts(region):
            with reading(self.location, region):
                values[index].transpose(self.layout.order)[...] = self._array[box]
        return values

    def write(self, region: Region, values: NDArray[Any]) -> None:
        for index, box in self.layout.stored_parts(region):
            self._array[box] = values[index].transpose(self.layout.order)

    def has(self, index: Shape) -> bool:
        return exists(f"{self.location}/{self.layout.key(index)}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrLevel, (self.location, self.layout)

    @cached_property
    def _array(self) -> Any:
        path = StorePath(_open_store(self.location, read_only=False))
        # Resuming tells a finished unit by its file, so units of zeros need one too.
        config: Any = {"write_empty_chunks": True, "order": "C"}
        metadata: Any = self.layout.metadata()
        return zarr.Array(zarr.AsyncArray(metadata, path, config))
