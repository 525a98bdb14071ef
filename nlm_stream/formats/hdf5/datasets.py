"""The pixels of an HDF5 dataset, and the files that they come from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import environ
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.format import import_extra, reading
from nlm_stream.geometry.regions import Region, Shape, clamp, extent

h5py = import_extra("h5py", "hdf5")


@dataclass(frozen=True)
class Hdf5Pixels:
    """The file is opened for each read, so nothing keeps it locked."""

    file: str
    path: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    frames: tuple[range, ...] = ()
    """The runs along the first axis that make this image, if it is not the whole dataset."""

    def __getitem__(self, region: Region) -> NDArray[Any]:
        first, *rest = region = clamp(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        with reading(f"{self.file}/{self.path}", region), self._open() as dataset:
            before = 0
            for run in self.frames or [range(self.shape[0])]:
                part = run[max(first.start - before, 0) : max(first.stop - before, 0)]
                if part and values.size:
                    target = values[max(before - first.start, 0) :][: len(part)]
                    dataset.read_direct(target, (slice(part.start, part.stop), *rest))
                before += len(run)
        return values

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with h5py.File(self.file, "r") as file:
            dataset = file[self.path]
            load_filters(dataset)
            yield dataset


def load_filters(dataset: Any) -> None:
    """Register the compression plugins if the dataset, or what it is made of, may need them."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if all(h5py.h5z.filter_avail(number) for number in filters) and not dataset.is_virtual:
        return
    import_extra("hdf5plugin", "hdf5")
    for number in filters:
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{dataset.file.filename} is compressed with HDF5 filter {number}, which is not "
                "installed. Point HDF5_PLUGIN_PATH at that plugin."
            )


def files_of(dataset: Any) -> set[str]:
    """Every file that holds part of a dataset. HDF5 would read a missing part as zeros."""
    own = Path(dataset.file.filename).absolute()
    files = {str(own)}
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    for name, path in sorted({(source.file_name, source.dset_name) for source in sources}):
        if "%b" in name + path:
            continue  # A numbered series, which ends where its files end.
        source = own if name == "." else _find(name.replace("%%", "%"), own.parent)
        with reading(str(source)), h5py.File(source, "r") as file:
            files |= files_of(file[path])
    return files


def _find(name: str, folder: Path) -> Path:
    """Look where HDF5 looks for the source of a virtual dataset."""
    prefix = environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    short = Path(name).name if Path(name).is_absolute() else name
    places = (folder / name, Path(prefix, short), folder / short)
    return next((place for place in places if place.is_file()), places[0])
