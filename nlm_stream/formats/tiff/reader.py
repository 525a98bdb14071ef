"""The images in a TIFF file, indexed once in each process."""

import json
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPage, TiffPageSeries

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader, reading
from nlm_stream.formats.metadata.calibration import Calibration
from nlm_stream.formats.metadata.record import apply_record
from nlm_stream.formats.raster import Pixels, Raster, Series
from nlm_stream.formats.tiff import imagej, meaning, tags
from nlm_stream.formats.tiff.opening import Opened, open_tiff
from nlm_stream.formats.tiff.pages import PagedPixels, series_pixels
from nlm_stream.geometry.regions import Region, Shape

_INDEXED_FILES = 4
"""Enough for an image with its mask, flat and dark."""
_BARE = ("generic", "uniform")
"""The kinds of series that tifffile makes of pages that nothing describes."""
_SIDE_FILES = ("{stem}.tfw", "{name}.aux.xml", "{name}.msk")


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


def read_entries(path: str, alone: bool = False) -> list[Entry]:
    with open_tiff(path, alone) as opened:
        found = opened.tiff.series
        if not found:
            raise ValueError("it has no page with pixels")
        if found[0].kind == "ome" and len(found) < len(opened.ome_images):
            raise ValueError("it lacks some of the images that its OME-XML describes")
        if opened.tiff.is_ome and found[0].kind in _BARE:
            opened = replace(opened, ome_images=(), files=(path,))
        return [_entry(opened, path, index) for index in range(len(found))]


def _entry(opened: Opened, path: str, index: int) -> Entry:
    found = opened.tiff.series
    series = found[index]
    auxiliary = meaning.is_auxiliary(series, found[0])
    listed = Series(str(index), tuple(map(int, series.shape)), series.dtype, series.name, auxiliary)
    try:
        with reading(path):
            meaning.refuse_unless_intensities(series.keyframe, path)
            attributes = _attributes(series)
            raster = _raster(opened, path, series, stated="axes" in attributes)
            calibration = _calibration(opened, index, raster)
    except InputError as error:
        return Entry(listed, str(error))
    raster = calibration.applied_to(raster)
    if not calibration.scale:
        printed = meaning.print_resolution(series.keyframe)
        raster = replace(raster, native={**raster.native, **printed})
    # Programs that edit nodata copy the description unchanged, so the tag overrules the record.
    raster = replace(apply_record(raster, attributes), nodata=raster.nodata)
    return Entry(listed, raster, calibration, attributes)


def _raster(opened: Opened, path: str, series: TiffPageSeries, stated: bool) -> Raster:
    page = series.keyframe
    axes = meaning.axes_of(series, stated)
    nodata = tags.read_nodata(page)
    pixels = series_pixels(series, fill=_fill(nodata, series.dtype))
    warnings = _unmet_description(opened.tiff, series)
    if isinstance(pixels, PagedPixels) and pixels.absent_segments and nodata is None:
        warnings.append(
            f"{path} leaves out {pixels.absent_segments:,} of its tiles or strips, which are read "
            "as 0. Unless it is meant to be sparse, it was not written to its end."
        )
    return Raster(
        pixels,
        axes,
        scale=(None,) * len(axes),
        units=(None,) * len(axes),
        nodata=nodata,
        alpha=tags.read_alpha(page) if "s" in axes else (),
        native=tags.read_native(page) | _left_behind(opened.tiff, Path(path)),
        files=_files(pixels, opened.files),
        warnings=tuple(warnings),
    )


def _fill(nodata: float | None, dtype: np.dtype[Any]) -> float:
    if nodata is None:
        return 0
    if dtype.kind in "iu":
        return nodata if np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max else 0
    return nodata


def _files(pixels: Pixels, of_set: tuple[str, ...]) -> tuple[str, ...]:
    """In the order of the planes, with any that tifffile found by itself, as for Micro-Manager."""
    pages = pixels.pages if isinstance(pixels, PagedPixels) else ()
    paged = dict.fromkeys(page.path for page in pages)
    if len(paged) < 2:
        return of_set
    return (*paged, *(file for file in of_set if str(Path(file).resolve()) not in paged))


def _attributes(series: TiffPageSeries) -> Mapping[str, Any]:
    page = series.keyframe
    if series.kind == "imagej":
        return imagej.read_attributes(page.imagej_description or "")
    description = page.shaped_description or ""
    return json.loads(description) if series.kind == "shaped" and description[:1] == "{" else {}


def _calibration(opened: Opened, index: int, raster: Raster) -> Calibration:
    geo, images = raster.native.get(tags.GEOREFERENCING, {}), opened.ome_images
    image = images[min(index, len(images) - 1)] if images else None
    if image is not None and (image.scale or not geo):
        return image
    sizes = dict(zip(raster.axes, raster.pixels.shape, strict=True))
    return meaning.read_calibration(opened.tiff, opened.tiff.series[index].keyframe, sizes, geo)


def _unmet_description(tiff: TiffFile, series: TiffPageSeries) -> list[str]:
    """Programs that crop or extend a file often copy its description, which then does not fit."""
    page = series.keyframe
    unread = series.kind in _BARE and (tiff.is_imagej or tiff.is_shaped or tiff.is_ome)
    surplus = series.kind == "imagej" and len(tiff.pages) > series.size // page.size
    if not unread and not surplus:
        return []
    if len(tiff.pages) == 1 and _pixels_follow(page):
        raise ValueError("it holds fewer planes than it describes")
    return [
        f"The description in {tiff.filehandle.path} does not fit its pages, so it is read as "
        f"{series.shape}. Check that no plane is missing."
    ]


def _pixels_follow(page: TiffPage) -> bool:
    """Whether a stack with one directory was cut off, rather than one of its planes saved apart."""
    end = page.dataoffsets[0] + page.nbytes
    directory_end = max(tag.valueoffset + tag.valuebytecount for tag in page.tags)
    return page.is_final and directory_end < end < page.parent.filehandle.size - 1


def _left_behind(tiff: TiffFile, path: Path) -> dict[str, bool]:
    """What no output keeps, under the names by which its loss is reported."""
    sides = (path.with_name(side.format(stem=path.stem, name=path.name)) for side in _SIDE_FILES)
    names = [f"side file {side.name}" for side in sides if side.exists()]
    if any(series.keyframe.is_mask for series in tiff.series):
        names.append("transparency mask")
    return dict.fromkeys(names, True)


class _Index:
    """The entries of the files read last, so that no tile has to parse its file again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._files: dict[str, tuple[int, list[Entry]]] = {}

    def entries(self, path: str, stamp: int | None = None) -> tuple[int, list[Entry]]:
        """The file's stamp and entries, parsed anew unless those at hand have this stamp."""
        with self._lock:
            known = self._files.pop(path, None)
            if known is None or known[0] != stamp:
                entries = read_entries(path)
                known = _stamp(entries), entries
            self._files[path] = known
            if len(self._files) > _INDEXED_FILES:
                del self._files[next(iter(self._files))]
            return known

    def latest(self, path: str) -> tuple[int, list[Entry]]:
        return self._files.get(path) or self.entries(path)


def _stamp(entries: Sequence[Entry]) -> int:
    """A number that changes with the files, and is the same on every machine that shares them."""
    files = {file for e in entries if isinstance(e.found, Raster) for file in e.found.files}
    return sum(status.st_size + status.st_mtime_ns for status in (Path(f).stat() for f in files))


_index = _Index()


@dataclass(frozen=True)
class _IndexedPixels:
    """Stands for `PagedPixels`, and pickles as a path."""

    path: str
    stamp: int
    series: int
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape

    def __getitem__(self, region: Region) -> NDArray[Any]:
        stamp, entries = _index.entries(self.path, self.stamp)
        if stamp != self.stamp:
            raise InputError(f"{self.path} has changed since it was opened. Open it again.")
        return entries[self.series].raster.pixels[region]


def _series(path: str) -> list[Series]:
    return [entry.series for entry in _index.entries(path)[1]]


def _read(path: str, series: Series) -> Raster:
    stamp, entries = _index.latest(path)
    number = int(series.path)
    raster = entries[number].raster
    pixels = raster.pixels
    if isinstance(pixels, PagedPixels):
        pixels = _IndexedPixels(path, stamp, number, pixels.shape, pixels.dtype, pixels.chunks)
    return replace(raster, pixels=pixels)


READER = Reader(_series, _read)
