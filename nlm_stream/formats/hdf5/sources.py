"""The other files that hold a dataset's pixels. HDF5 reads what they lack as fill values."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.format import reading
from nlm_stream.formats.hdf5.files import h5py, load_filters, open_file
from nlm_stream.formats.hdf5.index import unwritten_chunks
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, whole

_UNLIMITED = h5py.h5s.UNLIMITED
_DEEPEST = 16


@dataclass(frozen=True)
class Source:
    """One part of a virtual dataset."""

    files: tuple[str, ...]
    """The other HDF5 files that a read of it opens."""
    raw_files: tuple[str, ...]
    bounds: Region
    size: int
    """How many pixels within its bounds come from something that was written."""
    chunks: Shape
    chunk_bytes: int

    def touches(self, box: Region) -> bool:
        sides = zip(self.bounds, box, strict=True)
        return all(a.start < b.stop and b.start < a.stop for a, b in sides)


def virtual_sources(dataset: Any, depth: int = 0) -> tuple[Source, ...]:
    """The parts of a dataset, refused unless each is there and whole. None if it is not virtual."""
    if not dataset.is_virtual:
        return ()
    own = Path(dataset.file.filename).absolute()
    if depth > _DEEPEST:
        raise ValueError(f"the virtual dataset {dataset.name} is made of itself")
    found = []
    for mapping in dataset.virtual_sources():
        for name, path, bounds in _expand(mapping, own, dataset.shape):
            with reading(name), open_file(name) as file:
                source = file[path]
                load_filters(source)
                parts = virtual_sources(source, depth + 1)
                size = _mapped_size(mapping, source, own)
                size = max(size - absent(source, parts), 0) if size == source.size else size
                files = {name, source.file.filename, *(f for part in parts for f in part.files)}
                raw = {*raw_files(source), *(f for part in parts for f in part.raw_files)}
                coding = largest_chunk(source, parts)
            others = tuple(sorted(files - {str(own)}))
            found.append(Source(others, tuple(sorted(raw)), bounds, size, *coding))
    return tuple(found)


def largest_chunk(dataset: Any, sources: tuple[Source, ...]) -> tuple[Shape, int]:
    """The shape and the bytes of a dataset's chunk, or of the largest behind a virtual one."""
    if sources:
        source = max(sources, key=lambda source: source.chunk_bytes)
        return ((1,) * dataset.ndim + source.chunks)[-dataset.ndim :], source.chunk_bytes
    chunks = dataset.chunks or (1,) * dataset.ndim
    return chunks, math.prod(chunks) * dataset.dtype.itemsize


def absent(dataset: Any, sources: tuple[Source, ...]) -> int:
    """About how many of a dataset's pixels were never written, or come from no source."""
    if dataset.is_virtual:
        return max(dataset.size - sum(source.size for source in sources), 0)
    if dataset.chunks and dataset.size:
        chunks = regions.count(dataset.shape, dataset.chunks)
        return dataset.size * unwritten_chunks(dataset) // chunks
    return 0 if dataset.external or dataset.id.get_storage_size() else dataset.size


def _expand(mapping: Any, own: Path, shape: Shape) -> Iterator[tuple[str, str, Region]]:
    """The file, the dataset and the bounds of a mapping, or of each in a numbered series."""

    def numbered(number: int) -> tuple[Path, str]:
        name, path = (
            "%".join(piece.replace("%b", str(number)) for piece in text.split("%%"))
            for text in (mapping.file_name, mapping.dset_name)
        )
        return own if name == "." else _find(name, own.parent, "HDF5_VDS_PREFIX"), path

    def is_there(number: int) -> bool:
        name, path = numbered(number)
        if not name.is_file():
            return False
        with reading(str(name)), open_file(str(name)) as file:
            return path in file

    if "%b" not in (mapping.file_name + mapping.dset_name).replace("%%", ""):
        name, path = numbered(0)
        yield str(name), path, _bounds(mapping.vspace, shape)
        return
    for number in count():
        name, path = numbered(number)
        if is_there(number):
            yield str(name), path, _bounds(mapping.vspace, shape, number)
        elif is_there(number + 1):
            raise InputError(f"{own} needs {name}/{path}, which is missing. Copy it too.")
        else:
            return


def _slab(space: Any) -> list[tuple[int, ...]]:
    """The start, stride, count and block along each axis, if the selection is regular."""
    is_slab = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return list(zip(*space.get_regular_hyperslab(), strict=True)) if is_slab else []


def _is_unlimited(space: Any) -> bool:
    return any(_UNLIMITED in along for along in _slab(space))


def _bounds(space: Any, shape: Shape, number: int | None = None) -> Region:
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return whole(shape)
    if not _is_unlimited(space):
        ends = space.get_select_bounds() or ((0,) * len(shape), (-1,) * len(shape))
        return tuple(slice(first, last + 1) for first, last in zip(*ends, strict=True))
    bounds = []
    for (start, stride, blocks, block), length in zip(_slab(space), shape, strict=True):
        if number is not None and blocks == _UNLIMITED:
            start, blocks = start + number * stride, 1
        bounds.append(slice(start, min(start + (blocks - 1) * stride + block, length)))
    return tuple(bounds)


def _mapped_size(mapping: Any, source: Any, own: Path) -> int:
    """How many pixels a source gives, refused if the mapping asks for more than it has."""
    space = mapping.src_space
    if _is_unlimited(space):
        return math.prod(map(_selected, _slab(space), source.shape))
    if space.get_select_type() != h5py.h5s.SEL_ALL:
        needed = space.get_select_npoints()
        ends = [part.stop for part in _bounds(space, source.shape)]
        fits = len(ends) == source.ndim and all(map(int.__le__, ends, source.shape))
    else:
        sides = [b if n == _UNLIMITED else n * b for _, _, n, b in _slab(mapping.vspace)]
        needed = math.prod(sides) if sides else mapping.vspace.get_select_npoints()
        fits = needed <= source.size
    if not fits:
        raise InputError(
            f"{source.file.filename} ends early: its {source.name} has the shape {source.shape}, "
            f"which is less than {own} takes from it. Copy it again, or, if the scan was "
            "stopped, denoise that file itself."
        )
    return needed


def _selected(along: tuple[int, ...], length: int) -> int:
    """How many indices below `length` a regular selection holds along one axis."""
    start, stride, blocks, block = along
    room = max(length - start, 0)
    if blocks == 1:
        return min(block, room)
    return min(room // stride * block + min(room % stride, block), blocks * block)


def _find(name: str, folder: Path, variable: str) -> Path:
    """Look where HDF5 looks, in its order. If the file is nowhere, name the likeliest place."""
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(folder)).split(os.pathsep)
    stated = [Path(name)] if Path(name).is_absolute() else []
    short = Path(name).name if stated else name
    places = [*stated, *(Path(p, short) for p in prefixes if p), folder / short, Path(short)]
    return next((place.absolute() for place in places if place.is_file()), folder / name)


class _RawFiles:
    """The segments of a dataset's external storage, read as one file."""

    def __init__(self, segments: list[tuple[str, int, int]]) -> None:
        self.segments = segments
        self._position = 0

    def seek(self, position: int) -> None:
        self._position = position

    def readinto(self, target: memoryview) -> int:
        skipped = self._position
        for name, offset, size in self.segments:
            if skipped < size:
                with Path(name).open("rb", buffering=0) as file:
                    file.seek(offset + skipped)
                    done = file.readinto(target[: size - skipped])
                self._position += done
                return done
            skipped -= size
        return 0


def external_storage(dataset: Any) -> _RawFiles:
    """Unlike HDF5, which looks in the current folder, this finds them beside the HDF5 file."""
    folder, left = Path(dataset.file.filename).absolute().parent, dataset.nbytes
    segments = []
    for name, offset, size in dataset.external or ():
        if left:
            found = _find(name, folder, "HDF5_EXTFILE_PREFIX")
            segments.append((str(found), offset, min(size, left)))
            left -= min(size, left)
    return _RawFiles(segments)


def raw_files(dataset: Any) -> list[str]:
    """The files of a dataset's external storage, refused unless they hold all of it."""
    segments = external_storage(dataset).segments
    for name, offset, size in segments:
        if not Path(name).is_file() or Path(name).stat().st_size < offset + size:
            raise InputError(
                f"{name} is missing or cut off: {dataset.file.filename} keeps {size:,} bytes of "
                "its pixels there. Copy that file again."
            )
    return [name for name, _, _ in segments]
