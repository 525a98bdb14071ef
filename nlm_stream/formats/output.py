"""The plan of an output: its format, its layout, and how staged tiles become the finished thing."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path, PurePath
from typing import Any, Protocol

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Level, Outline, Raster
from nlm_stream.formats.registry import FORMATS, SLICES, Format
from nlm_stream.formats.storage.locations import is_url, is_zarr, locate
from nlm_stream.formats.streamed import StreamedOutput
from nlm_stream.formats.zarr.output import plan_zarr
from nlm_stream.geometry.regions import Shape

_SMALLEST_SIDE = 256
"""By default a pyramid ends with the first level that fits this square."""
_CLUTTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini", re.IGNORECASE)


class Output(Protocol):
    """A small, picklable plan. Shapes are in the source's order of axes.

    `staging` is a local folder, of which the output uses the subfolders `levels` and `finished`.
    A destination that is a URL is written in place, and `staging` is not used.
    """

    @property
    def destination(self) -> str:
        """An absolute path or a URL."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the format cannot hold."""

    @property
    def unit(self) -> Shape:
        """The chunk or shard at full resolution, which one task must write whole."""

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """One a level, the full resolution first."""

    @property
    def factors(self) -> Shape:
        """How many pixels of a level make one of the next, along each axis."""

    @property
    def finish_memory(self) -> int:
        """The most bytes that `finish` holds at once."""

    def levels(self, staging: str) -> Sequence[Level]:
        """Where the tiles go. They have no metadata, so no reader opens them."""

    def finish(self, staging: str, provenance: Mapping[str, Any]) -> str:
        """Complete the output from full levels, and return what to rename. It can be repeated."""


def plan_output(
    destination: str | os.PathLike[str], raster: Raster, storage: Storage, default_chunks: Shape
) -> Output:
    """Check and plan an output, and write nothing.

    `raster` describes the result, with every axis named. `storage` is as the user gave it, and
    `default_chunks`, one number an axis, is the unit wherever that leaves it open.
    """
    location = locate(destination)
    shape = raster.pixels.shape
    unit = tuple(map(min, default_chunks, shape))
    raster = replace(raster, pixels=Outline(shape, raster.pixels.dtype, unit))
    factors = tuple(2 if axis in "yx" else 1 for axis in raster.axes)
    name = PurePath(location).name.lower()
    if name.endswith(".zarr"):
        ome = name.endswith(".ome.zarr")
        shapes = _pyramid(shape, factors, storage.levels, possible=ome)
        return plan_zarr(location, replace(raster, files=()), storage, shapes, factors, ome=ome)
    if is_url(location):
        raise InputError(
            f"Only zarr is written to a URL. End {location} in .zarr or .ome.zarr, "
            "or write a local file and upload it."
        )
    chosen = _format_of(location, name)
    writer = chosen.writer
    shapes = _pyramid(shape, factors, storage.levels, possible=writer.pyramid)
    warnings = tuple(writer.check(raster, storage))
    memory = writer.memory(raster)
    return StreamedOutput(
        location, raster, warnings, shapes, factors, unit, memory, chosen, storage
    )


def is_replaceable(location: str) -> bool:
    """Whether `overwrite` may delete what is here: a file, a zarr store or a folder of slices."""
    if is_url(location):
        return is_zarr(location)
    path = Path(location)
    if not path.is_dir():
        return path.is_file()
    if is_zarr(location):
        return True
    entries = [entry for entry in path.iterdir() if entry.is_dir() or not _is_clutter(entry)]
    slices = all(e.is_file() and re.search(r"\d.*\.tiff?$", e.name, re.IGNORECASE) for e in entries)
    return slices and len({re.sub(r"\d+", "0", entry.stem) for entry in entries}) <= 1


def _is_clutter(file: Path) -> bool:
    return _CLUTTER.fullmatch(file.name) is not None


def _format_of(location: str, name: str) -> Format:
    for known in FORMATS:
        if name.endswith(known.writes):
            return known
    # The dot in a folder's name such as "sigma_0.5" starts no suffix.
    if not re.search(r"\.[a-z][a-z0-9]*$", name):
        return SLICES
    suffixes = ", ".join(suffix for known in FORMATS for suffix in known.writes)
    raise InputError(
        f"Cannot write {location}: no output format has the suffix {PurePath(name).suffix}. "
        f"Use .zarr, .ome.zarr, {suffixes}, or none for a folder of TIFF slices."
    )


def _pyramid(shape: Shape, factors: Shape, levels: int | None, possible: bool) -> tuple[Shape, ...]:
    if levels is not None and (not isinstance(levels, Integral) or levels < 1):
        raise InputError(f"levels must be a whole number of 1 or more, not {levels!r}.")
    if not possible:
        if levels not in (None, 1):
            raise InputError("Only .ome.zarr and .ome.tif hold a pyramid. Use one, or drop levels.")
        return (shape,)
    shapes = [shape]
    while len(shapes) != levels:
        side = max((n for n, f in zip(shapes[-1], factors, strict=True) if f > 1), default=1)
        if levels is None and side <= _SMALLEST_SIDE:
            break
        if side == 1:
            raise InputError(
                f"An image of shape {shape} has at most {len(shapes)} levels, not {levels}. "
                "Ask for fewer."
            )
        shapes.append(tuple(-(-n // f) for n, f in zip(shapes[-1], factors, strict=True)))
    return tuple(shapes)
