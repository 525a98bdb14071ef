"""HDF5 files: those of a format with a layout of its own, and all others."""

import posixpath
from dataclasses import replace
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader, reading
from nlm_stream.formats.hdf5 import bigdataviewer, contents, imaris, minc, names
from nlm_stream.formats.hdf5.datasets import Hdf5Pixels, pixels_of
from nlm_stream.formats.hdf5.files import h5py, open_file
from nlm_stream.formats.hdf5.meaning import raster_of
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.geometry.regions import whole


def wrap(dataset: Any) -> Raster:
    """A dataset that the caller has opened. Other processes read it by its path."""
    if not dataset:
        raise InputError("This h5py dataset is closed. Keep its file open, or give its path.")
    file = dataset.file
    with reading(f"{file.filename}{dataset.name}"):
        if dataset.name is None:
            unknown = (None,) * dataset.ndim
            return Raster(dataset[()], "?" * dataset.ndim, unknown, unknown)
        if file.mode != "r":
            file.flush()
        raster = raster_of(file, replace(pixels_of(file, dataset.name[1:]), held=dataset))
    if file.driver == "core":  # It lies in memory, where no other process could open it.
        values: Any = raster.pixels[whole(raster.pixels.shape)]
        return replace(raster, pixels=values, files=())
    return replace(raster, files=()) if file.driver == "fileobj" else raster


def _laid_out(file: Any, inside: str) -> dict[str, Raster]:
    """The images of a format with its own layout, by their paths, unless `inside` names none."""
    found = minc.images(file)
    if "/" not in inside:
        found = found or imaris.images(file) or bigdataviewer.images(file)
    return {path: raster for path, raster in found.items() if f"/{inside}/" in ("//", f"/{path}/")}


def _series(location: str) -> list[Series]:
    name, inside = names.split(location)
    with open_file(name) as file:
        if found := _laid_out(file, inside):
            return [Series(path, r.pixels.shape, r.pixels.dtype) for path, r in found.items()]
        if inside and not isinstance(file.get(inside), h5py.Group):
            pixels = _pixels(file, inside)
            return [Series(inside, pixels.shape, pixels.dtype)]
        return contents.list_images(file, inside)


def _read(location: str, series: Series) -> Raster:
    name, _ = names.split(location)
    with open_file(name) as file:
        if found := _laid_out(file, series.path):
            return found[series.path]
        raster = raster_of(file, _pixels(file, series.path))
        return bigdataviewer.unsigned(raster) if bigdataviewer.holds(file, series.path) else raster


def _pixels(file: Any, path: str) -> Hdf5Pixels:
    """The dataset at `path`, which may go on with a kind of frame: "entry/data/flats"."""
    stack, kind = posixpath.split(path)
    if kind in contents.FRAME_KINDS and stack and isinstance(file.get(stack), h5py.Dataset):
        frames = contents.frame_kinds(contents.image_key(file, stack)).get(kind)
        if frames:
            return pixels_of(file, stack, frames)
    if not isinstance(file.get(path), h5py.Dataset):
        contents.refuse_broken_links(file, [path])
        raise InputError(
            f"{file.filename} has no image at {path!r}. "
            "`nlm-stream info` on the file lists those that it has."
        )
    pixels = pixels_of(file, path)
    return replace(pixels, shape=imaris.size_of(file, path)) if imaris.holds(path) else pixels


READER = Reader(_series, _read)
