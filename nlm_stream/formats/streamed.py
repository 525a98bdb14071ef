"""Outputs that one task streams into their format, once every tile is staged."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.format import Finished, Storage, reading
from nlm_stream.formats.raster import Level, Raster
from nlm_stream.formats.registry import Format
from nlm_stream.formats.storage.locations import write_atomically
from nlm_stream.formats.storage.raw import read_box
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, pieces, relative


@dataclass(frozen=True)
class RawLevel:
    """Uncompressed chunks, so that a writer can take any plane or strip without decoding."""

    folder: str
    shape: Shape
    dtype: np.dtype[Any]
    unit: Shape

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        for index, part in pieces(region, self.unit):
            path, box = self._path(index), self._box(index)
            with reading(str(path), part), path.open("rb", buffering=0) as file:
                piece = read_box(file, 0, extent(box), self.dtype, relative(part, box))
            values[relative(part, region)] = piece
        return values

    def write(self, region: Region, values: NDArray[Any]) -> None:
        for index, part in pieces(region, self.unit):
            chunk = np.ascontiguousarray(values[relative(part, region)], self.dtype)
            write_atomically(str(self._path(index)), chunk.data)

    def _path(self, index: Shape) -> Path:
        return Path(self.folder, *map(str, index))

    def _box(self, index: Shape) -> Region:
        sides = zip(index, self.unit, self.shape, strict=True)
        return tuple(slice(i * size, min((i + 1) * size, length)) for i, size, length in sides)


@dataclass(frozen=True)
class StreamedOutput:
    """See `Output`."""

    destination: str
    raster: Raster
    warnings: tuple[str, ...]
    shapes: tuple[Shape, ...]
    factors: Shape
    unit: Shape
    finish_memory: int
    format: Format
    storage: Storage

    def levels(self, staging: str) -> list[Level]:
        dtype = self.raster.pixels.dtype
        return [
            RawLevel(f"{staging}/levels/{n}", shape, dtype, tuple(map(min, self.unit, shape)))
            for n, shape in enumerate(self.shapes)
        ]

    def finish(self, staging: str, provenance: Mapping[str, Any]) -> str:
        full, *lower = self.levels(staging)
        scratch = Path(staging, "finished")
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        path = scratch / Path(self.destination).name
        raster = replace(self.raster, pixels=full)
        try:
            self.format.writer.write(path, Finished(raster, lower, self.storage, provenance))
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        return str(path)
