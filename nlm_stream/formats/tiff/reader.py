"""The images in a TIFF file, indexed once in each process."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import PHOTOMETRIC

from nlm_stream.errors import InputError
from nlm_stream.formats.fetched import status_of
from nlm_stream.formats.format import Reader, reading
from nlm_stream.formats.metadata.appearance import BILEVEL_REFUSAL
from nlm_stream.formats.metadata.calibration import Calibration
from nlm_stream.formats.metadata.record import apply_record
from nlm_stream.formats.pictures.palette import with_palette
from nlm_stream.formats.pictures.side_files import with_side_files
from nlm_stream.formats.raster import Pixels, Raster, Series, Stored
from nlm_stream.formats.raw import RawPixels
from nlm_stream.formats.tiff import geo, meaning, tags
from nlm_stream.formats.tiff.dialects import imagej
from nlm_stream.formats.tiff.dialects.unkept import unkept
from nlm_stream.formats.tiff.missing import with_missing
from nlm_stream.formats.tiff.opening import Opened, open_tiff
from nlm_stream.formats.tiff.pages import PagedPixels, stack_pixels
from nlm_stream.formats.tiff.stacks import PageStack
from nlm_stream.geometry.regions import Region, Shape

_INDEXED_FILES = 4
"""Enough for an image with its mask, flat and dark."""


@dataclass(frozen=True)
class Entry:
    """One image of a file, or why it cannot be read. Its pixels may not pickle."""

    series: Series
    found: Raster | str
    calibration: Calibration = field(default_factory=Calibration)
    """It may speak of axes that the image lacks, as a slice's speaks of z."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """The JSON in its description."""

    @property
    def raster(self) -> Raster:
        if isinstance(self.found, str):
            raise InputError(self.found)
        return self.found


def read_entries(*paths: str, alone: bool = False) -> list[Entry]:
    """Takes what `open_tiff` does."""
    with open_tiff(*paths, alone=alone) as opened:
        return [_entry(opened, paths[0], index) for index in range(len(opened.stacks))]


def _entry(opened: Opened, path: str, index: int) -> Entry:
    stack, images = opened.stacks[index], opened.ome_images
    page = stack.keyframe
    listed = Series(str(index), stack.shape, np.dtype(page.dtype), stack.name, stack.auxiliary)
    try:
        with reading(path):
            meaning.refuse_unless_intensities(stack, path)
            attributes = meaning.read_attributes(stack)
            raster = _raster(stack, path, opened.files, stated="axes" in attributes)
            raster = with_missing(raster, path, stack, opened.masks)
            image = images[min(index, len(images) - 1)] if images else None
            raster, calibration = meaning.calibrated(raster, page, image)
            # Programs that edit nodata copy the description, so the tag overrules the record.
            raster = replace(apply_record(raster, attributes), nodata=raster.nodata)
            raster = imagej.described(raster, page)
            lost = unkept(page, attributes, opened.ome_xml, sized="x" in calibration.scale)
    except InputError as error:
        return Entry(listed, str(error))
    raster = replace(raster, native={**raster.native, **dict.fromkeys(lost, True)})
    return Entry(listed, meaning.with_unplaced_steps(raster, calibration), calibration, attributes)


def _raster(stack: PageStack, path: str, files: tuple[str, ...], stated: bool) -> Raster:
    page, axes = stack.keyframe, meaning.axes_of(stack, stated)
    nodata, native = tags.read_nodata(page), tags.read_native(page)
    fill = _fill(nodata, np.dtype(page.dtype))
    pixels, warnings = stack_pixels(stack, fill or 0), stack.warnings
    if isinstance(pixels, PagedPixels) and pixels.absent_segments and fill is None:
        warnings += (
            f"{path} leaves out {pixels.absent_segments:,} of its tiles or strips, which are read "
            "as 0. Unless it is meant to be sparse, it was not written to its end.",
        )
    raster = Raster(
        pixels,
        axes,
        scale=(None,) * len(axes),
        units=(None,) * len(axes),
        nodata=nodata,
        alpha=tags.read_alpha(page) if "s" in axes else (),
        native=native,
        files=_files(pixels, files),
        warnings=warnings,
        refusal=BILEVEL_REFUSAL.format(path=path) if page.bitspersample == 1 else "",
        placement=geo.read_placement(native.get(tags.GEOREFERENCING, {})),
    )
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        first = page.parent.pages.first
        measured = first.is_imagej or first.is_ome or first.is_lsm
        raster = with_palette(raster, page.colormap, path, measured)
    return with_side_files(raster, path)


def _fill(nodata: float | None, dtype: np.dtype[Any]) -> float | None:
    """The nodata value, if a pixel can have it."""
    if nodata is None or dtype.kind not in "iu":
        return nodata
    return nodata if np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max else None


def _files(pixels: Pixels, of_set: tuple[str, ...]) -> tuple[str, ...]:
    """In the order of the planes, with any that tifffile found by itself, as for Micro-Manager."""
    pages = pixels.pages if isinstance(pixels, PagedPixels) else ()
    paged = dict.fromkeys(page.path for page in pages)
    if len(paged) < 2:
        return of_set
    return (*paged, *(file for file in of_set if str(Path(file).resolve()) not in paged))


class _Index:
    """The entries of the files read last, so that no tile has to parse its file again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._files: dict[tuple[str, ...], tuple[int, list[Entry]]] = {}

    def entries(self, paths: tuple[str, ...], stamp: int | None = None) -> tuple[int, list[Entry]]:
        """The files' stamp and entries, parsed anew unless those at hand have this stamp."""
        with self._lock:
            known = self._files.pop(paths, None)
            if known is None or known[0] != stamp:
                entries = read_entries(*paths)
                known = _stamp(entries), entries
            self._files[paths] = known
            if len(self._files) > _INDEXED_FILES:
                del self._files[next(iter(self._files))]
            return known

    def latest(self, paths: tuple[str, ...]) -> tuple[int, list[Entry]]:
        return self._files.get(paths) or self.entries(paths)


def _stamp(entries: Sequence[Entry]) -> int:
    files = {file for e in entries if isinstance(e.found, Raster) for file in e.found.files}
    return sum(status_of(file).stamp for file in files)


_index = _Index()


@dataclass(frozen=True)
class _IndexedPixels(Stored):
    """Stands for pixels that hold a file's pages, and pickles as a path."""

    paths: tuple[str, ...]
    stamp: int
    series: int
    field: str
    """Which of the raster's arrays it is: "pixels" or "valid"."""
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    decoded_bytes: int = 0

    def __getitem__(self, region: Region) -> NDArray[Any]:
        stamp, entries = _index.entries(self.paths, self.stamp)
        if stamp != self.stamp:
            raise InputError(f"{self.paths[0]} has changed since it was opened. Open it again.")
        return getattr(entries[self.series].raster, self.field)[region]


def list_series(*paths: str) -> list[Series]:
    return [entry.series for entry in _index.entries(paths)[1]]


def read_series(paths: tuple[str, ...], series: Series) -> Raster:
    stamp, entries = _index.latest(paths)
    number = int(series.path)
    raster = entries[number].raster

    def indexed(name: str) -> Any:
        pixels = getattr(raster, name)
        if pixels is None or isinstance(pixels, RawPixels):
            return pixels
        form = pixels.shape, pixels.dtype, pixels.chunks, pixels.decoded_bytes
        return _IndexedPixels(paths, stamp, number, name, *form)

    return replace(raster, pixels=indexed("pixels"), valid=indexed("valid"))


READER = Reader(list_series, lambda path, series: read_series((path,), series))
