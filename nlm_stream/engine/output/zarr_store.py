"""Zarr and OME-Zarr outputs, whose tiles are written where they will stay."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

from nlm_stream.engine.output.protocol import FILE_BYTES, Output, Tasks
from nlm_stream.errors import ProcessingError
from nlm_stream.formats.format import Storage, losses
from nlm_stream.formats.metadata.record import KEPT, write_record
from nlm_stream.formats.raster import Level, Raster
from nlm_stream.formats.zarr.chunking import Chunking, plan_chunking
from nlm_stream.formats.zarr.nodes import write_node
from nlm_stream.formats.zarr.ome import writing as ome_writing
from nlm_stream.formats.zarr.variables import ATTRIBUTES, fill_attribute
from nlm_stream.geometry.regions import Shape, count, round_up
from nlm_stream.storage import remote
from nlm_stream.storage.files import is_clutter, walk
from nlm_stream.storage.locations import check_owned, is_url, is_zarr

_CHUNK_BYTES = 48
"""A chunk's header, its checksum and its entry in a shard's index."""


@dataclass(frozen=True)
class ZarrOutput(Output):
    raster: Raster
    chunking: Chunking
    name: str | None
    """The OME image's. `None` for a plain array."""

    @property
    def ome(self) -> bool:
        return self.name is not None

    @property
    def disk_bytes(self) -> int:
        """Chunks at an edge are filled up with zeros, which any compression removes."""
        if self.chunking.compressor:
            return self.pixel_bytes
        filled = (round_up(each.shape, each.chunks) for _, each in self._arrays(""))
        return sum(map(prod, filled)) * self.dtype.itemsize

    @property
    def metadata_bytes(self) -> int:
        units = (each for _, each in self._arrays(""))
        each_unit = FILE_BYTES + _CHUNK_BYTES * count(self.unit, self.chunking.chunks)
        return each_unit * sum(count(each.shape, each.unit) for each in units)

    @property
    def finish_memory(self) -> int:
        """OME-Zarr's display ranges come from a few decoded chunks."""
        return 8 * prod(self.chunking.chunks) * self.chunking.dtype.itemsize if self.ome else 0

    def levels(self, staging: str) -> list[Level]:
        from nlm_stream.formats.zarr.pixels import ZarrLevel

        return [ZarrLevel(*array, staging) for array in self._arrays(staging)]

    def published(self) -> list[Level]:
        for location, chunking in self._arrays(""):
            _check_complete(location, chunking)
            if not is_zarr(location):
                raise ProcessingError(f"The metadata of {location} has gone since it was written.")
        return self.levels("")

    def finish(self, staging: str, provenance: Mapping[str, Any], tasks: Tasks) -> str:
        return str(tasks("write", self._write, [(staging, provenance)])[0])

    def _write(self, staging: str, provenance: Mapping[str, Any]) -> str:
        root, version = self._root(staging), self.chunking.zarr_format
        if not is_url(root):
            _tidy(root)
        for location, chunking in self._arrays(staging):
            _check_complete(location, chunking)
        check_owned(staging)
        attributes = write_record(self.raster, provenance, with_axes=not self.ome)
        if self.name is None:
            foreign = self.raster.native.get(ATTRIBUTES, {})
            marks = fill_attribute(self.raster) if version == 3 else {}
            write_node(root, self.chunking.metadata(), foreign | marks | attributes, staging)
            return root
        levels = self.levels(staging)
        attributes |= ome_writing.image_attributes(self.raster, self.name, levels, version)
        for location, chunking in self._arrays(staging):
            write_node(location, chunking.metadata(), {}, staging)
        group = {"zarr_format": 3, "node_type": "group"} if version == 3 else {"zarr_format": 2}
        write_node(root, group, attributes, staging)
        return root

    def _root(self, staging: str) -> str:
        in_place = is_url(self.destination) or not staging
        return self.destination if in_place else f"{staging}/levels"

    def _arrays(self, staging: str) -> list[tuple[str, Chunking]]:
        root = self._root(staging)
        if not self.ome:
            return [(root, self.chunking)]
        return [
            (f"{root}/{n}", self.chunking.resized(shape)) for n, shape in enumerate(self.shapes)
        ]


def plan_zarr(
    location: str,
    raster: Raster,
    storage: Storage,
    shapes: tuple[Shape, ...],
    name: str | None,
) -> ZarrOutput:
    if is_url(location):
        remote.filesystem(location)  # Refuses an unknown scheme, or names a missing extra.
    if name is not None:
        axes = ome_writing.stored_axes(raster.axes)
        warnings = ome_writing.losses_of(raster)
    else:
        # Names must differ, and only `t` repeats.
        axes = {
            axis if raster.axes.count(axis) == 1 else f"{axis}{i}": (i,)
            for i, axis in enumerate(raster.axes)
        }
        warnings = losses(raster, "zarr", (*KEPT, ATTRIBUTES))
    chunking = plan_chunking(raster, storage, axes)
    return ZarrOutput(
        location, shapes, chunking.dtype, chunking.unit, tuple(warnings), raster, chunking, name
    )


def _tidy(root: str) -> None:
    for entry in walk(root):
        if entry.is_file() and (entry.name.endswith(".partial") or is_clutter(entry.name)):
            Path(entry).unlink(missing_ok=True)


def _check_complete(location: str, chunking: Chunking) -> None:
    """Readers would take a chunk that has been purged since it was written for zeros."""
    listed = set(remote.keys(location)) if is_url(location) else None
    for key in chunking.all_keys():
        if not (_has_content(f"{location}/{key}") if listed is None else key in listed):
            raise ProcessingError(f"The chunk {key} of {location} has gone since it was written.")


def _has_content(path: str) -> bool:
    try:
        return os.stat(path).st_size > 0  # noqa: PTH116 - a Path costs more than the call
    except FileNotFoundError:
        return False
