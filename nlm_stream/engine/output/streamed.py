"""Outputs that one task streams into their format, once every tile is staged."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nlm_stream.engine.output.protocol import Output, Tasks
from nlm_stream.formats.format import Finished, Storage
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.registry import Format


@dataclass(frozen=True)
class StreamedOutput(Output):
    raster: Raster
    format: Format
    storage: Storage

    @property
    def disk_bytes(self) -> int:
        return round((1 + self.format.writer.growth(self.raster, self.storage)) * self.pixel_bytes)

    @property
    def finish_memory(self) -> int:
        return self.format.writer.memory(self.raster)

    def finish(self, staging: str, provenance: Mapping[str, Any], tasks: Tasks) -> str:
        return str(tasks("write", self._write, [(staging, provenance)])[0])

    def _write(self, staging: str, provenance: Mapping[str, Any]) -> Path:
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
        return path
