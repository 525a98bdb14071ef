"""Outputs that one task streams into their format, once every tile is staged."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nlm_stream.formats.format import Finished, Storage
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.registry import Format
from nlm_stream.formats.staged.level import RawLevel, raw_levels
from nlm_stream.geometry.regions import Shape


@dataclass(frozen=True)
class StreamedOutput:
    """See `Output`."""

    destination: str
    raster: Raster
    warnings: tuple[str, ...]
    unit: Shape
    finish_memory: int
    format: Format
    storage: Storage

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (self.raster.pixels.shape,)

    def levels(self, staging: str) -> list[RawLevel]:
        return raw_levels(staging, self.shapes, self.raster.pixels.dtype, self.unit)

    def finish(self, staging: str, provenance: Mapping[str, Any]) -> str:
        scratch = Path(staging, "finished")
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        path = scratch / Path(self.destination).name
        raster = replace(self.raster, pixels=self.levels(staging)[0])
        try:
            self.format.writer.write(path, Finished(raster, self.storage, provenance))
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        return str(path)
