"""The pixels of an HDF5 dataset."""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.fetched import Status, status_of
from nlm_stream.formats.format import reading
from nlm_stream.formats.hdf5.files import (
    h5py,
    load_filters,
    location_of,
    open_file,
    refuse_other_files,
)
from nlm_stream.formats.hdf5.sources import (
    Source,
    absent,
    external_storage,
    largest_chunk,
    virtual_sources,
)
from nlm_stream.formats.raster import Stored
from nlm_stream.formats.raw import read_box
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, relative
from nlm_stream.storage.locations import is_url

_MOST_OPEN = 16
"""How many files of a virtual dataset one read holds open, if it can be split."""
# h5py runs one call at a time anyway. This keeps threads from adding up their open files.
_lock = threading.Lock()


@dataclass(frozen=True)
class Hdf5Pixels(Stored):
    """The file is opened for each read, so nothing keeps it locked."""

    file: str
    path: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    decoded_bytes: int = 0
    status: Status | None = None
    """Of a URL, so that a read need not ask for it."""
    sources: tuple[Source, ...] = ()
    """The parts of a virtual dataset."""
    frames: tuple[range, ...] = ()
    """The runs along the first axis that make this image, if it is not the whole dataset."""
    held: Any = field(default=None, compare=False, repr=False)
    """The caller's open dataset. HDF5 would refuse to open its file again in another mode."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": None}

    def __getitem__(self, region: Region) -> NDArray[Any]:
        first, *rest = region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        before = 0
        with reading(f"{self.file}/{self.path}", region), _lock:
            for run in self.frames or [range(self.shape[0])]:
                part = run[max(first.start - before, 0) : max(first.stop - before, 0)]
                if part and values.size:
                    target = values[max(before - first.start, 0) :][: len(part)]
                    self._read((slice(part.start, part.stop), *rest), target, self.sources)
                before += len(run)
        return values

    def _read(self, box: Region, target: NDArray[Any], sources: tuple[Source, ...]) -> None:
        sources = tuple(source for source in sources if source.touches(box))
        files = _files(sources, box)
        for halves in _halves(box) if len(files) > _MOST_OPEN else ():
            if any(len(_files(sources, half)) < len(files) for half in halves):
                for half in halves:
                    self._read(half, target[relative(half, box)], sources)
                return
        with ExitStack() as stack:
            # HDF5 reads a source that it cannot open as fill values. It shares one that is open.
            for name in files:
                stack.enter_context(open_file(name))
            dataset = stack.enter_context(self._dataset())
            if dataset.external:
                stored = external_storage(dataset)
                target[...] = read_box(stored, 0, dataset.shape, dataset.dtype, box)
            elif target.flags.c_contiguous:
                dataset.read_direct(target, box)
            else:
                target[...] = dataset[box]

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        if self.held:  # False once the caller has closed it.
            yield self.held
            return
        with open_file(self.file, self.status) as file:
            dataset = file[self.path]
            load_filters(dataset)
            yield dataset


def _files(sources: tuple[Source, ...], box: Region) -> set[str]:
    return {name for source in sources if source.touches(box) for name in source.files}


def _halves(box: Region) -> Iterator[list[Region]]:
    for axis, part in enumerate(box):
        middle = (part.start + part.stop) // 2
        if middle > part.start:
            sides = slice(part.start, middle), slice(middle, part.stop)
            yield [(*box[:axis], side, *box[axis + 1 :]) for side in sides]


def dtype_of(dataset: Any) -> np.dtype[Any]:
    """Without h5py's notes on the type, and in native byte order."""
    return np.dtype(dataset.dtype.str).newbyteorder("=")


def pixels_of(file: Any, path: str, frames: tuple[range, ...] = ()) -> Hdf5Pixels:
    """The dataset at `path`, refused if a file that holds part of it is missing or short."""
    dataset = file[path]
    if not isinstance(dataset, h5py.Dataset) or not dataset.shape:
        raise InputError(f"{file.filename}/{path} is not an array. Name one that holds an image.")
    refuse_other_files(file, path)
    load_filters(dataset)
    name = location_of(file)
    status = status_of(name) if is_url(name) else None
    sources = virtual_sources(dataset)
    chunks, size = largest_chunk(dataset, sources)
    chunks = tuple(map(min, chunks, dataset.shape)) if sources else chunks
    pixels = Hdf5Pixels(name, path, dataset.shape, dtype_of(dataset), chunks, size, status, sources)
    if not frames:
        return pixels
    return replace(pixels, shape=(sum(map(len, frames)), *dataset.shape[1:]), frames=frames)


def stack_of(file: Any, paths: dict[Shape, str], shape: Shape) -> Assembled:
    """An image with a dataset, which may be padded beyond `shape`, at each index in `paths`."""
    outer = len(next(iter(paths)))
    for index in np.ndindex(shape[:outer]):
        part = file.get(paths[index]) if index in paths else None
        if part is None or any(map(int.__lt__, part.shape, shape[outer:])):
            raise InputError(
                f"{file.filename} is incomplete: the volume at {index} of its shape {shape} is "
                "missing or too small. Export it again, or add the path of one dataset to its name."
            )
        refuse_other_files(file, paths[index])
    first = pixels_of(file, max(paths.values(), key=lambda path: largest_chunk(file[path], ())[1]))
    dtype = np.result_type(*{dtype_of(file[path]) for path in paths.values()})
    chunks = (*(1,) * outer, *map(min, first.chunks, shape[outer:]))
    like = replace(first, shape=shape[outer:], dtype=dtype, sources=())
    read = partial(_read_part, like, paths)
    return Assembled(first.file, shape, dtype, chunks, outer, read, first.decoded_bytes)


def _read_part(
    like: Hdf5Pixels, paths: dict[Shape, str], index: Shape, region: Region
) -> NDArray[Any]:
    _check_index(like.file, paths[index], like.status or status_of(like.file))
    return replace(like, path=paths[index])[region]


@lru_cache(maxsize=1024)
def _check_index(name: str, path: str, status: Status) -> None:
    """Only when a volume is first read, since a file may hold thousands."""
    with _lock, open_file(name, status) as file:
        absent(file[path], ())


def numbered(group: Any, pattern: str) -> dict[int, str]:
    """The members of a group whose names hold a number where `pattern` has its group, in order."""
    matches = (re.fullmatch(pattern, name) for name in group)
    return dict(sorted((int(match[1]), match[0]) for match in matches if match))
