"""Zarr arrays as `Pixels`, and as levels of an output."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from nlm_stream.errors import InputError
from nlm_stream.formats.format import reading
from nlm_stream.formats.raster import Stored
from nlm_stream.formats.zarr.chunking import Chunking
from nlm_stream.formats.zarr.chunks import ChunkReader, encode_units
from nlm_stream.formats.zarr.stores import LibraryStore, Store, open_store
from nlm_stream.geometry.regions import Region, Shape, clamp, extent
from nlm_stream.storage.locations import is_url, locate, write_atomically
from nlm_stream.storage.remote import concurrently


def stored_pixels(location: str, metadata: Mapping[str, Any]) -> "ZarrPixels":
    """The array in a folder, at a URL, or at a path that leads into a zip file."""
    document = {key: value for key, value in metadata.items() if key != "attributes"}
    if not document.get("filters", True):
        document["filters"] = None  # bioformats2raw writes an empty list, at which zarr warns.
    with reading(location):
        return ZarrPixels.of(_described(location, document), location, document)


def held_pixels(array: Any) -> "ZarrPixels":
    """An array that the caller has opened. Its values are exactly those of `array[...]`."""
    store = array.store
    if isinstance(store, LocalStore) or (isinstance(store, ZipStore) and store.read_only):
        return stored_pixels(location_of(array), array.metadata.to_dict())
    # It travels with its own store and credentials.
    return ZarrPixels.of(array, str(array.store_path), array)


def location_of(array: Any) -> str:
    """The absolute path or the URL of an open array, or "" if it has neither."""
    store = array.store
    if isinstance(store, LocalStore | ZipStore):
        # A zip store that reads a file object has no path.
        root = store.root if isinstance(store, LocalStore) else store.path
        return f"{locate(root)}/{array.path}".rstrip("/") if root else ""
    if isinstance(store, FsspecStore):
        return locate(store.fs.unstrip_protocol(f"{store.path}/{array.path}"))
    return ""


def _described(location: str, metadata: Any) -> Any:
    """An array without a store, by which the zarr library checks and explains the metadata."""
    if "imagecodecs_" in str(metadata):
        import_module("imagecodecs.numcodecs").register_codecs(verbose=False)
    try:
        array = zarr.Array(zarr.AsyncArray(metadata, StorePath(MemoryStore())))
        if not all(array.chunks) and all(array.shape):
            raise ValueError("its chunks are empty")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The zarr metadata of {location} is not understood: {error}. Unless it is damaged, "
            "install the package that provides its codec or type, or upgrade zarr."
        ) from error
    return array


@dataclass(frozen=True)
class ZarrPixels(Stored):
    """An array that each process opens for itself."""

    name: str
    array: Any
    """The metadata of the array at `name`, or an open array."""
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    @classmethod
    def of(cls, described: Any, name: str, array: Any) -> "ZarrPixels":
        dtype = described.dtype if described.dtype.isnative else described.dtype.newbyteorder("=")
        return cls(name, array, described.shape, dtype, described.chunks)

    @property
    def remote(self) -> bool:
        return self._opened[1].remote

    @property
    def fill_value(self) -> Any:
        return self._opened[0].fill_value

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        with reading(self.name, region):
            return self._reader[region]

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrPixels, (self.name, self.array, self.shape, self.dtype, self.chunks)

    @cached_property
    def _opened(self) -> tuple[Any, Store]:
        if not isinstance(self.array, dict):
            return self.array, LibraryStore(self.array.store_path)
        array = _described(self.name, self.array)
        return array, open_store(self.name)

    @cached_property
    def _reader(self) -> ChunkReader:
        return ChunkReader(*self._opened)


@dataclass(frozen=True)
class ZarrLevel(Stored):
    """An output array whose metadata is only in memory."""

    location: str
    chunking: Chunking
    folder: str
    """That of the run which writes it."""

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
                values[index].transpose(self.chunking.order)[...] = self._reader[box]
        return values

    def write(self, region: Region, values: NDArray[Any]) -> None:
        chunking = self.chunking
        units = (
            unit
            for index, box in chunking.stored_parts(region)
            for unit in encode_units(chunking, box, values[index].transpose(chunking.order))
        )
        if is_url(self.location):
            concurrently(self._store, list(units))
        else:
            for unit in units:
                self._store(unit)

    def _store(self, unit: tuple[str, bytes]) -> None:
        write_atomically(f"{self.location}/{unit[0]}", unit[1], self.folder, lasting=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrLevel, (self.location, self.chunking, self.folder)

    @cached_property
    def _reader(self) -> ChunkReader:
        array = _described(self.location, self.chunking.metadata())
        return ChunkReader(array, open_store(self.location), complete=True)
