"""Files of one shape and type, stacked along the axes that their names count."""

import os
import struct
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.format import Reader, reading
from nlm_stream.formats.metadata.calibration import calibration_of
from nlm_stream.formats.metadata.record import apply_record
from nlm_stream.formats.pictures import bmp, jpeg, png
from nlm_stream.formats.pictures.side_files import with_side_files
from nlm_stream.formats.raster import Pixels, Raster, Series
from nlm_stream.formats.raw import RawPixels
from nlm_stream.formats.slices.likeness import are_unrelated
from nlm_stream.formats.slices.names import BATCH, Listing, arrange, find_images, kind_of
from nlm_stream.formats.tiff import directories
from nlm_stream.formats.tiff.meaning import with_unplaced_steps
from nlm_stream.formats.tiff.opening import FileSet, find_set
from nlm_stream.formats.tiff.reader import Entry, list_series, read_entries, read_series
from nlm_stream.formats.tiff.tags import GEOREFERENCING, VALUE_CALIBRATION
from nlm_stream.geometry.regions import Region, Shape, extent

STACK = "nlm_stream_stack"
"""In the description of a slice that we wrote: the `shape` of the files' array, and its record."""

_OPEN_SLICES = 128
"""As deep as a usual tile with its halo, so that its neighbour parses no file again."""
_RAW_SLICES = 8192
"""Parsing an uncompressed file costs more than reading a tile of it, and leaves only an offset."""
_PICTURES = {"png": png.read_png, "jpeg": jpeg.read_jpeg, "bmp": bmp.read_bmp}
_OUTLINES: dict[str | None, Callable[[str], Hashable]] = {
    "tiff": directories.outline,
    "png": png.outline,
}
_SHARED: dict[str, Callable[[Raster], object]] = {
    GEOREFERENCING: lambda raster: raster.native.get(GEOREFERENCING),
    VALUE_CALIBRATION: lambda raster: raster.native.get(VALUE_CALIBRATION),
    "pixel size": lambda raster: (raster.scale, raster.units),
    "nodata value": lambda raster: str(raster.nodata),
}
"""What the stack takes from its first slice, though the others may state their own."""


@dataclass(frozen=True)
class _Files:
    folder: str
    names: tuple[str, ...]
    outer: Shape
    inner: Shape
    dtype: np.dtype[Any]

    def path(self, index: Shape) -> str:
        return str(Path(self.folder, self.names[np.ravel_multi_index(index, self.outer)]))

    def pixels(self, index: Shape, region: Region) -> NDArray[Any]:
        pixels = _slice_pixels(path := self.path(index))
        if (pixels.shape, pixels.dtype) != (self.inner, self.dtype):
            raise InputError(f"{path} has changed since it was opened. Open it again.")
        return pixels[region]

    def mask(self, index: Shape, region: Region) -> NDArray[Any]:
        valid = _open_slice(self.path(index)).raster.valid
        if valid is None:
            return np.ones(extent(region), bool)
        parts = zip(region, valid.shape, strict=True)
        own = valid[tuple(part if length > 1 else slice(0, 1) for part, length in parts)]
        return np.broadcast_to(own, extent(region))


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
    if read := _PICTURES.get(kind_of(path) or ""):
        raster = with_side_files(read(path), path)
        listed = Series("0", raster.pixels.shape, raster.pixels.dtype)
        return Entry(listed, raster, calibration_of(raster))
    entries = read_entries(path, alone=True)
    images = [entry for entry in entries if not entry.series.auxiliary] or entries
    if len(images) != 1:
        raise InputError(
            f"{path} holds {len(images)} images, so it is no slice. Open it by itself. {BATCH}"
        )
    return images[0]


def _set_among(images: Sequence[str]) -> FileSet:
    """The set that the images belong to. Strays sort first or last."""
    tiffs = [path for path in images if kind_of(path) == "tiff"]
    return find_set(tiffs[len(tiffs) // 2], tiffs) if 2 * len(tiffs) >= len(images) else FileSet()


def _is_whole_set(location: str, images: Sequence[str], found: FileSet) -> bool:
    """A glob may choose part of a set, whereas a folder should hold all of it."""
    members = set(filter(kind_of, found.members))
    if not Path(location).is_dir():
        return members == set(images)
    return bool(members) and members >= {path for path in images if kind_of(path) == "tiff"}


def _series(location: str) -> Sequence[Series]:
    images = find_images(location)
    if _is_whole_set(location, images, found := _set_among(images)):
        return list_series(*found.opens_by)
    listing = arrange(location, images)
    first = _open_slice(listing.paths[0])
    return [Series("0", (*_outer_shape(listing, first), *first.series.shape), first.series.dtype)]


def _read(location: str, series: Series) -> Raster:
    images = find_images(location)
    if _is_whole_set(location, images, found := _set_among(images)):
        return read_series(found.opens_by, series)
    listing = arrange(location, images)
    survey, first = _survey(listing.paths), _open_slice(listing.paths[0])
    warnings = [*listing.warnings, *survey.warnings]
    if missing := sorted(member for member in found.members if not Path(member).exists()):
        warnings.append(f"The slices belong to an OME-TIFF set of which {missing[0]} is missing.")
    outer, inner = _outer_shape(listing, first), first.raster.pixels
    if not outer:
        return read_series(listing.paths, list_series(*listing.paths)[0])
    recorded = _recorded_shape(first)
    if recorded and len(listing.paths) < prod(recorded) and Path(location).is_dir():
        warnings.append(
            f"{location} holds {len(listing.paths):,} of the {prod(recorded):,} slices that were "
            "written. The others are missing."
        )
    folder = os.path.commonpath({path.rpartition(os.sep)[0] or os.sep for path in listing.paths})
    names = tuple(path[len(folder) :].lstrip(os.sep) for path in listing.paths)
    files = _Files(folder, names, outer, inner.shape, inner.dtype)
    shape, chunks = (*outer, *inner.shape), (*(1 for _ in outer), *survey.chunks)
    pixels = Assembled(
        folder, shape, inner.dtype, chunks, len(outer), files.pixels, inner.decoded_bytes
    )
    masks = replace(pixels, dtype=np.dtype(bool), read_part=files.mask)
    raster = replace(
        first.raster,
        pixels=pixels,
        valid=masks if survey.has_masks else None,
        axes=_axes(listing.axes if outer == listing.shape else "?" * len(outer), first.raster.axes),
        origin=first.raster.origin and (*(0.0 for _ in outer), *first.raster.origin),
        files=listing.paths,
        warnings=tuple(warnings),
        refusal=survey.refusal,
    )
    raster = first.calibration.applied_to(raster)
    stack = first.attributes.get(STACK)
    if isinstance(stack, dict) and len(outer) == len(recorded or ()):
        raster = apply_record(raster, stack)
        raster = replace(raster, nodata=first.raster.nodata, provenance=first.raster.provenance)
    elif not raster.refusal and _are_separate(listing, raster):
        warning = (
            f"Neighbouring files in {location} do not look alike, as slices of one volume would. "
            f"{BATCH} As a volume they come out worse, unless the axes are given as 'tyx'."
        )
        raster = replace(raster, warnings=(*raster.warnings, warning))
    return with_unplaced_steps(raster, first.calibration)


def _are_separate(listing: Listing, raster: Raster) -> bool:
    """Whether files that are taken for depth, for want of a label, plainly are not."""
    if listing.axes.count("?") != 1 or any(BATCH in warning for warning in listing.warnings):
        return False
    axis = listing.axes.index("?")
    if raster.axes[axis] != "z" or not {"y", "x"} <= set(raster.axes):
        return False
    step = prod(listing.shape[axis + 1 :])
    paths = listing.paths[: step * listing.shape[axis] : step]
    return are_unrelated(paths, lambda path: _open_slice(path).raster)


@dataclass(frozen=True)
class _Survey:
    chunks: Shape
    """The largest along each axis."""
    has_masks: bool
    warnings: list[str]
    refusal: str


def _survey(paths: Sequence[str]) -> _Survey:
    """Check every file's header. Of those with the same outline, one is parsed for all."""
    examples: dict[Hashable, str] = {}
    counts = Counter(examples.setdefault(_outline(path), path) for path in paths)
    first = _open_slice(paths[0]).raster
    forms: dict[str, str] = {}
    tally: Counter[str] = Counter()
    chunks, has_masks, warnings = first.pixels.chunks, False, list(first.warnings)
    refusal = ""
    differences: dict[str, str] = {}
    for path, count in counts.items():
        raster = _open_slice(path).raster
        form = f"{raster.pixels.shape} {raster.pixels.dtype}"
        forms.setdefault(form, path)
        tally[form] += count
        chunks = tuple(map(max, chunks, raster.pixels.chunks))
        has_masks |= raster.valid is not None
        refusal = refusal or raster.refusal
        warnings = warnings or list(raster.warnings)
        for name, of in _SHARED.items():
            if of(raster) != of(first):
                differences.setdefault(name, path)
    usual = tally.most_common(1)[0][0]
    for form, path in forms.items():
        if form != usual:
            raise InputError(
                f"{path} is {form}, but the other slices are {usual}. "
                f"Move it away, or choose the slices with a glob. {BATCH}"
            )
    warnings += [
        f"The slices differ in {name}, first at {path}. That of {paths[0]} is used for all. {BATCH}"
        for name, path in differences.items()
    ]
    return _Survey(chunks, has_masks, warnings, refusal)


def _outline(path: str) -> Hashable:
    """A file that has none, or that looks damaged, stands for itself."""
    with suppress(KeyError, OSError, ValueError, struct.error):
        return _OUTLINES[kind_of(path)](path)
    return path


def _recorded_shape(first: Entry) -> Shape | None:
    match first.attributes.get(STACK):
        case {"shape": [*shape]} if all(type(n) is int and n > 0 for n in shape):
            return tuple(shape)
    return None


def _outer_shape(listing: Listing, first: Entry) -> Shape:
    """Names cannot show an axis of length 1, which the record of a complete output does."""
    recorded = _recorded_shape(first)
    if recorded is None or prod(recorded) != len(listing.paths):
        return listing.shape
    return recorded


def _axes(outer: str, inner: str) -> str:
    """Files that no name labels follow one another in depth, or else in time."""
    letters = [axis if axis == "t" or axis not in inner else "?" for axis in outer]
    if "?" in inner or letters.count("?") > 1:
        return "".join(letters) + inner
    unlabelled = "t" if "z" in (*letters, *inner) else "z"
    return "".join(letters).replace("?", unlabelled) + inner


READER = Reader(_series, _read)
