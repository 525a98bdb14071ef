"""Files of one shape and type, stacked along the axes that their names count."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats import tiff
from nlm_stream.formats.format import Reader, reading
from nlm_stream.formats.metadata.calibration import calibration_of
from nlm_stream.formats.metadata.record import apply_record
from nlm_stream.formats.pictures.jpeg import read_jpeg
from nlm_stream.formats.pictures.png import read_png
from nlm_stream.formats.raster import Pixels, Raster, Series
from nlm_stream.formats.slices.names import Listing, arrange, find_images, kind_of
from nlm_stream.formats.storage.raw import RawPixels
from nlm_stream.formats.tiff.opening import ome_set_files
from nlm_stream.formats.tiff.reader import Entry, read_entries
from nlm_stream.formats.tiff.tags import GEOREFERENCING
from nlm_stream.geometry.regions import Region, Shape, clamp, extent

STACK = "nlm_stream_stack"
"""In the description of a slice that we wrote: the `shape` of the files' array, and its record."""

_OPEN_SLICES = 128
"""As deep as a usual tile with its halo, so that its neighbour parses no file again."""
_RAW_SLICES = 8192
"""Parsing an uncompressed file costs more than reading a tile of it, and leaves only an offset."""


@dataclass(frozen=True)
class _StackedPixels:
    folder: str
    names: tuple[str, ...]
    outer: Shape
    inner: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    @property
    def shape(self) -> Shape:
        return (*self.outer, *self.inner)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        outer, inner = region[: len(self.outer)], region[len(self.outer) :]
        values = np.empty(extent(region), self.dtype)
        for index in np.ndindex(extent(outer)):
            position = [part.start + i for part, i in zip(outer, index, strict=True)]
            path = str(Path(self.folder, self.names[np.ravel_multi_index(position, self.outer)]))
            pixels = _slice_pixels(path)
            if (pixels.shape, pixels.dtype) != (self.inner, self.dtype):
                raise InputError(f"{path} has changed since it was opened. Open it again.")
            values[index] = pixels[inner]
        return values


def _open_slice(path: str) -> Entry:
    with reading(path):
        return _parse_slice(path, _stamp(path))


def _slice_pixels(path: str) -> Pixels:
    with reading(path):
        return _raw_pixels(path, _stamp(path)) or _open_slice(path).raster.pixels


def _stamp(path: str) -> tuple[int, int]:
    """It keeps a rewritten file from being taken for the one in a cache."""
    status = Path(path).stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(_RAW_SLICES)
def _raw_pixels(path: str, stamp: tuple[int, int]) -> RawPixels | None:
    pixels = _parse_slice(path, stamp).raster.pixels
    return pixels if isinstance(pixels, RawPixels) else None


@lru_cache(_OPEN_SLICES)
def _parse_slice(path: str, stamp: tuple[int, int]) -> Entry:
    if kind_of(path) != "tiff":
        raster = read_png(path) if kind_of(path) == "png" else read_jpeg(path)
        listed = Series("0", raster.pixels.shape, raster.pixels.dtype)
        return Entry(listed, raster, calibration_of(raster))
    entries = read_entries(path, alone=True)
    images = [entry for entry in entries if not entry.series.auxiliary] or entries
    if len(images) != 1:
        raise InputError(
            f"{path} holds {len(images)} images, so it is no slice. Open it by itself."
        )
    return images[0]


def _ome_set(images: Sequence[str]) -> set[str]:
    """The TIFF files of the OME set that the images belong to. Strays sort first or last."""
    middle = images[len(images) // 2]
    members = ome_set_files(middle) if kind_of(middle) == "tiff" else ()
    return set(filter(kind_of, members))


def _is_whole_set(location: str, images: Sequence[str], members: set[str]) -> bool:
    """A glob may choose part of a set, whereas a folder should hold all of it."""
    covered = members >= set(images) if Path(location).is_dir() else members == set(images)
    return covered and len(members) > 1


def _series(location: str) -> Sequence[Series]:
    images = find_images(location)
    if _is_whole_set(location, images, _ome_set(images)):
        return tiff.READER.series(images[0])
    listing = arrange(location, images)
    first = _open_slice(listing.paths[0])
    return [Series("0", (*_outer_shape(listing, first), *first.series.shape), first.series.dtype)]


def _read(location: str, series: Series) -> Raster:
    images = find_images(location)
    members = _ome_set(images)
    if _is_whole_set(location, images, members):
        return tiff.READER.read(images[0], series)
    listing = arrange(location, images)
    chunks, warnings = _survey(listing.paths)
    if missing := sorted(member for member in members if not Path(member).exists()):
        warnings.append(f"The slices belong to an OME-TIFF set of which {missing[0]} is missing.")
    first = _open_slice(listing.paths[0])
    outer, inner = _outer_shape(listing, first), first.raster.pixels
    folder = os.path.commonpath([Path(path).parent for path in listing.paths])
    names = tuple(os.path.relpath(path, folder) for path in listing.paths)
    chunks = (*(1 for _ in outer), *chunks)
    raster = replace(
        first.raster,
        pixels=_StackedPixels(folder, names, outer, inner.shape, inner.dtype, chunks),
        axes=_axes(listing.axes if outer == listing.shape else "?" * len(outer), first.raster.axes),
        files=listing.paths,
        warnings=(*listing.warnings, *warnings),
    )
    raster = first.calibration.applied_to(raster)
    stack = first.attributes.get(STACK)
    if isinstance(stack, dict) and len(outer) == len(_recorded_shape(first)):
        raster = replace(apply_record(raster, stack), nodata=raster.nodata)
    return raster


def _survey(paths: Sequence[str]) -> tuple[Shape, list[str]]:
    """Check every file's header. Returns the largest chunks, and warnings."""
    first = _open_slice(paths[0]).raster
    forms: dict[str, str] = {}
    chunks, warnings, moved = first.pixels.chunks, list(first.warnings), False
    for path in paths:
        raster = _open_slice(path).raster
        forms[path] = f"{raster.pixels.shape} {raster.pixels.dtype}"
        chunks = tuple(map(max, chunks, _slice_pixels(path).chunks))
        warnings = warnings or list(raster.warnings)
        moved |= raster.native.get(GEOREFERENCING) != first.native.get(GEOREFERENCING)
    usual = Counter(forms.values()).most_common(1)[0][0]
    for path, form in forms.items():
        if form != usual:
            raise InputError(
                f"{path} is {form}, but the other slices are {usual}. "
                "Move it away, or choose the slices with a glob."
            )
    if moved:
        warnings.append(f"The slices differ in georeferencing. That of {paths[0]} is kept.")
    return chunks, warnings


def _recorded_shape(first: Entry) -> Shape:
    match first.attributes.get(STACK):
        case {"shape": [*shape]} if all(type(n) is int and n > 0 for n in shape):
            return tuple(shape)
    return ()


def _outer_shape(listing: Listing, first: Entry) -> Shape:
    """Names cannot show an axis of length 1, which the record of a complete output does."""
    recorded = _recorded_shape(first)
    return recorded if recorded and prod(recorded) == len(listing.paths) else listing.shape


def _axes(outer: str, inner: str) -> str:
    """Files that no name labels follow one another in depth, or else in time."""
    letters = [axis if axis == "t" or axis not in inner else "?" for axis in outer]
    if "?" in inner or letters.count("?") > 1:
        return "".join(letters) + inner
    unlabelled = "t" if "z" in (*letters, *inner) else "z"
    return "".join(letters).replace("?", unlabelled) + inner


READER = Reader(_series, _read)
