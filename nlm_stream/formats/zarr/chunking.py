"""How an output array is cut up, ordered and compressed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.regions import Region, Shape, counts

_COMPRESSIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "blosc": ("blosc", {"cname": "lz4", "clevel": 5}),
    "lz4": ("blosc", {"cname": "lz4", "clevel": 5}),
    "blosc-zstd": ("blosc", {"cname": "zstd", "clevel": 1}),
    "zstd": ("zstd", {"level": 1}),
    "gzip": ("gzip", {"level": 1}),
    "none": ("", {}),
}
_ZLIB = "zlib", {"level": 1}
"""The default for zarr 2, which has no codec for checksums. zlib has its own, and Blosc none."""
_LARGEST_CHUNK = 2**31 - 32
"""In bytes: the limit of Blosc, and of readers written in Java."""


@dataclass(frozen=True)
class Chunking:
    """Shapes are in the source's order of axes, unless they have been through `stored`."""

    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    shards: Shape | None
    groups: tuple[Shape, ...]
    """For each stored axis, the source's axes that it holds. More than one are flattened."""
    names: tuple[str, ...]
    compression: tuple[str, dict[str, Any]]
    zarr_format: int

    @property
    def unit(self) -> Shape:
        return self.shards or self.chunks

    def resized(self, shape: Shape) -> "Chunking":
        """The same layout for another shape, with no chunk or shard larger than it must be."""
        chunks = tuple(map(min, self.chunks, shape))
        sides = zip(self.unit, self.chunks, chunks, shape, strict=True)
        shards = tuple(min(unit // old, -(-n // new)) * new for unit, old, new, n in sides)
        return replace(self, shape=shape, chunks=chunks, shards=self.shards and shards)

    def stored(self, shape: Shape) -> Shape:
        return tuple(prod(shape[axis] for axis in group) for group in self.groups)

    def stored_parts(self, region: Region) -> Iterator[tuple[tuple[Any, ...], Region]]:
        """Cut a region into stored boxes, each after its index into the region's own values."""
        outer = [axis for group in self.groups for axis in group[:-1]]
        for steps in np.ndindex(*(region[axis].stop - region[axis].start for axis in outer)):
            fixed = dict(zip(outer, steps, strict=True))
            box = []
            for *leading, last in self.groups:
                flat = 0
                for axis in leading:
                    flat = flat * self.shape[axis] + region[axis].start + fixed[axis]
                first = flat * self.shape[last]
                box.append(slice(first + region[last].start, first + region[last].stop))
            yield tuple(fixed.get(axis, slice(None)) for axis in range(len(region))), tuple(box)

    @property
    def order(self) -> Shape:
        """The transposition from the values of one of `stored_parts` to its stored box."""
        kept = [group[-1] for group in self.groups]
        return tuple(sorted(kept).index(axis) for axis in kept)

    def key(self, place: Shape) -> str:
        """The file, below the array, of the unit at a place in the stored grid."""
        return ("c/" if self.zarr_format == 3 else "") + "/".join(map(str, place))

    def all_keys(self) -> Iterator[str]:
        """The file of every unit."""
        return map(self.key, np.ndindex(counts(self.stored(self.shape), self.stored(self.unit))))

    @property
    def compressor(self) -> dict[str, Any] | None:
        """As numcodecs and zarr 2 spell it."""
        codec, options = self.compression
        shuffle = {"shuffle": 1, "blocksize": 0} if codec == "blosc" else {}
        return {"id": codec, **options, **shuffle} if codec else None

    def metadata(self) -> dict[str, Any]:
        """The array's `.zarray`, or its `zarr.json` without attributes."""
        common = {
            "zarr_format": self.zarr_format,
            "shape": self.stored(self.shape),
            "fill_value": 0,
        }
        if self.zarr_format == 2:
            return common | {
                "chunks": self.stored(self.chunks),
                "dtype": self.dtype.newbyteorder("<").str,
                "compressor": self.compressor,
                "filters": None,
                "order": "C",
                "dimension_separator": "/",
            }
        return common | {
            "node_type": "array",
            "data_type": self.dtype.name,
            "chunk_grid": _named("regular", chunk_shape=self.stored(self.unit)),
            "chunk_key_encoding": _named("default", separator="/"),
            "codecs": self._codecs(),
            "dimension_names": list(self.names),
        }

    def _codecs(self) -> list[dict[str, Any]]:
        codec, options = self.compression
        further: dict[str, dict[str, Any]] = {
            "blosc": {"shuffle": "shuffle", "typesize": self.dtype.itemsize, "blocksize": 0},
            "zstd": {"checksum": True},
        }
        plain = _named("bytes", endian="little")
        codecs = [plain, _named(codec, **options, **further.get(codec, {}))] if codec else [plain]
        codecs.append({"name": "crc32c"})
        if not self.shards:
            return codecs
        sharding = _named(
            "sharding_indexed",
            chunk_shape=self.stored(self.chunks),
            codecs=codecs,
            index_codecs=[plain, {"name": "crc32c"}],
            index_location="end",
        )
        return [sharding]


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}


def plan_chunking(raster: Raster, storage: Storage, axes: dict[str, Shape]) -> Chunking:
    """Check the user's options. `axes` names each stored axis, with the source's axes in it."""
    zarr_format = 3 if storage.zarr_format is None else storage.zarr_format
    if zarr_format not in (2, 3):
        raise InputError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    if zarr_format == 2 and storage.shards is not None:
        raise InputError("Zarr 2 has no shards. Leave out shards, or use zarr_format 3.")
    compression = "blosc" if storage.compression is None else str(storage.compression).lower()
    if compression not in _COMPRESSIONS:
        raise unknown_choice("compression for zarr", storage.compression, _COMPRESSIONS)
    codec = _ZLIB if (zarr_format, storage.compression) == (2, None) else _COMPRESSIONS[compression]
    shape, dtype = raster.pixels.shape, raster.pixels.dtype
    chunks, shards = _chunks_and_shards(raster, storage)
    # Flattened axes leave no choice: a unit must be one run along the stored axis.
    forced = {
        axis: shape[axis] if raster.axes[axis] == "s" else 1
        for group in axes.values()
        if len(group) > 1
        for axis in group
    }
    chunks = tuple(forced.get(axis, size) for axis, size in enumerate(chunks))
    shards = shards and tuple(forced.get(axis, size) for axis, size in enumerate(shards))
    groups, names = tuple(axes.values()), tuple(axes)
    chunking = Chunking(shape, dtype, chunks, shards, groups, names, codec, int(zarr_format))
    chunking = chunking.resized(shape)
    if prod(chunking.chunks) * dtype.itemsize > _LARGEST_CHUNK:
        raise InputError(f"A chunk of {chunking.chunks} exceeds 2 GiB. Choose smaller chunks.")
    return chunking


def _chunks_and_shards(raster: Raster, storage: Storage) -> tuple[Shape, Shape | None]:
    chunks, shards = storage.chunks or raster.pixels.chunks, storage.shards
    if shards is None:
        return chunks, None
    if storage.chunks is None:
        return tuple(map(_divisor_near, shards, chunks)), shards
    if any(shard % chunk for shard, chunk in zip(shards, chunks, strict=True)):
        raise InputError(
            f"Shards of {shards} do not hold whole chunks of {chunks}. "
            "Make each side of a shard a multiple of the chunk's."
        )
    return chunks, shards


def _divisor_near(number: int, target: int) -> int:
    """The divisor that differs from `target` by the least factor."""
    divisors = [n for n in range(1, min(number, 4 * target) + 1) if number % n == 0]
    return min([*divisors, number], key=lambda n: max(n / target, target / n))
