"""Zarr stores by location, and arrays in them as `Pixels` and as levels of an output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from nlm_stream.errors import InputError
from nlm_stream.formats.format import reading
from nlm_stream.formats.storage.locations import (
    exists,
    filesystem,
    is_url,
    is_zarr,
    split_at_file,
    write_atomically,
)
from nlm_stream.formats.zarr.chunking import Chunking
from nlm_stream.formats.zarr.chunks import direct_decoder, encode_units
from nlm_stream.formats.zarr.integrity import checked
from nlm_stream.geometry.regions import Region, Shape, clamp, extent


def stored_pixels(location: str, metadata: Mapping[str, Any]) -> "ZarrPixels":
    """The array in a folder, at a URL, or at a path that leads into a zip file."""
    document = {key: value for key, value in metadata.items() if key != "attributes"}
    if not document.get("filters", True):
        document["filters"] = None  # bioformats2raw writes an empty list, at which zarr warns.
    with reading(location):
        array = _open_array(location, document)
    return ZarrPixels.of(array, location, partial(_open_again, location, document))


def held_pixels(array: Any) -> "ZarrPixels":
    """An open array that travels with its own store and credentials."""
    return ZarrPixels.of(array, str(array.store_path), partial(_same, array))


def _same(array: Any) -> Any:
    return array


def _open_again(location: str, metadata: dict[str, Any]) -> Any:
    # In a process that cannot see the store, every chunk would read as the fill value.
    if not (_is_zipped(location) or is_zarr(location)):
        raise FileNotFoundError("there is no zarr array")
    return _open_array(location, metadata)


def _open_array(location: str, metadata: Any) -> Any:
    if "imagecodecs_" in str(metadata):
        import_module("imagecodecs.numcodecs").register_codecs(verbose=False)
    file, inside = split_at_file(location)
    store = ZipStore(file, mode="r") if _is_zipped(location) else _open_store(location)
    try:
        return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, inside)))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The zarr metadata of {location} is not understood: {error}. Unless it is damaged, "
            "install the package that provides its codec or type, or upgrade zarr."
        ) from error


def _for_reading(array: Any) -> Any:
    return direct_decoder(array) or checked(array)


def _is_zipped(location: str) -> bool:
    return not is_url(location) and Path(split_at_file(location)[0]).is_file()


def _open_store(location: str) -> Store:
    if is_url(location):
        filesystem(location)  # Names a missing extra.
        return FsspecStore.from_url(location, {"use_listings_cache": False}, read_only=True)
    return LocalStore(location, read_only=True)


@dataclass(frozen=True)
class ZarrPixels:
    """An array that each process opens for itself."""

    opener: Callable[[], Any]
    name: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    @classmethod
    def of(cls, array: Any, name: str, opener: Callable[[], Any]) -> "ZarrPixels":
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
        return _for_reading(self.opener())


@dataclass(frozen=True)
class ZarrLevel:
    """An output array whose metadata is only in memory."""

    location: str
    chunking: Chunking

    @property
    def shape(self) -> Shape:
        return self.chunking.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.chunking.dtype

    @property
    def chunks(self) -> Shape:
        return self.chunking.chunks

    @property
    def unit(self) -> Shape:
        return self.chunking.unit

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        for index, box in self.chunking.stored_parts(region):
            with reading(self.location, region):
                values[index].transpose(self.chunking.order)[...] = self._array[box]
        return values

    def write(self, region: Region, values: NDArray[Any]) -> None:
        for index, box in self.chunking.stored_parts(region):
            units = encode_units(self.chunking, box, values[index].transpose(self.chunking.order))
            if is_url(self.location):
                system, path = filesystem(self.location)
                system.pipe({f"{path}/{key}": content for key, content in units})  # All at once.
            else:
                for key, content in units:
                    write_atomically(f"{self.location}/{key}", content)

    def has(self, index: Shape) -> bool:
        return exists(f"{self.location}/{self.chunking.key(self.chunking.stored_place(index))}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrLevel, (self.location, self.chunking)

    @cached_property
    def _array(self) -> Any:
        return _for_reading(_open_array(self.location, self.chunking.metadata()))
