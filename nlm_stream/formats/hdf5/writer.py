"""HDF5 output: the dataset `data`, with its meaning in the attributes that other programs read."""

import json
from math import prod
from pathlib import Path
from typing import Any

from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.extras import import_extra
from nlm_stream.formats.format import Finished, Storage, Writer, losses, refuse_storage
from nlm_stream.formats.metadata.calibration import calibration_of
from nlm_stream.formats.metadata.record import KEPT, KEY, write_record
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Shape, whole

h5py = import_extra("h5py", "hdf5")

_GZIP = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_FILTERS: dict[str, dict[str, Any]] = {"none": {}, "gzip": _GZIP, "deflate": _GZIP, "zlib": _GZIP}
"""Any other filter would need a plugin in the program that reads the file."""
_AXIS_TYPES = {"c": 1, "z": 2, "y": 2, "x": 2, "t": 8}
"""VIGRA's flags for channels, space and time."""
_BOX_BYTES = 8 << 20
_LARGEST_CHUNK = 64 << 20
_INDEX_BYTES = 100


def _filters(storage: Storage) -> dict[str, Any]:
    name = "none" if storage.compression is None else str(storage.compression).lower()
    if name not in _FILTERS:
        raise unknown_choice("HDF5 compression", storage.compression, _FILTERS)
    return _FILTERS[name]


def _chunks(raster: Raster, storage: Storage) -> Shape | None:
    """`None` for a contiguous dataset, of which any box can be read cheaply."""
    shape = raster.pixels.shape
    if storage.chunks:
        return regions.clip(storage.chunks, shape)
    space = [i for i, axis in enumerate(raster.axes) if axis in "zyx"]
    return regions.grow((1,) * len(shape), shape, 2**18, space) if _filters(storage) else None


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "HDF5", allowed=("chunks", "compression"))
    _filters(storage)
    chunks = _chunks(raster, storage)
    if chunks and prod(chunks) * raster.pixels.dtype.itemsize > _LARGEST_CHUNK:
        raise InputError(f"An HDF5 chunk of {chunks} exceeds 64 MiB. Choose smaller chunks.")
    return losses(raster, "HDF5", KEPT)


def _write(path: Path, finished: Finished) -> None:
    raster, pixels = finished.raster, finished.raster.pixels
    chunks = _chunks(raster, finished.storage)
    smallest = chunks or (1,) * len(pixels.shape)
    box = regions.grow(smallest, pixels.shape, _BOX_BYTES // pixels.dtype.itemsize, ())
    # Nobody else has the file yet, and some network file systems have no locks.
    with h5py.File(path, "w", locking=False) as file:
        options = _filters(finished.storage)
        dataset = file.create_dataset("data", pixels.shape, pixels.dtype, chunks=chunks, **options)
        for region in regions.cut(whole(pixels.shape), box):
            dataset[region] = pixels[region]
        for dimension, axis in zip(dataset.dims, raster.axes, strict=True):
            dimension.label = axis
        if keys := _ilastik_keys(raster.axes):
            tags = [
                {"key": key, "typeFlags": _AXIS_TYPES[key], "resolution": 0, "description": ""}
                for key in keys
            ]
            dataset.attrs["axistags"] = json.dumps({"axes": tags})
        if sizes := _element_size(raster):
            dataset.attrs["element_size_um"] = sizes
        dataset.attrs[KEY] = json.dumps(write_record(raster, finished.provenance, True)[KEY])


def _ilastik_keys(axes: str) -> str:
    """ilastik has one axis of each kind, and its channels include colours."""
    keys = axes.replace("s", "c")
    return keys if len(set(keys)) == len(keys) else ""


def _element_size(raster: Raster) -> list[float | None]:
    """The voxel size as Fiji and ilastik read it: z, y and x in micrometers, or nothing."""
    stated = calibration_of(raster)
    sizes = [
        convert(stated.scale.get(axis), stated.units.get(axis), "micrometer")
        if axis in raster.axes
        else 1.0
        for axis in "zyx"
    ]
    return sizes if all(sizes) else []


def _growth(raster: Raster, storage: Storage) -> float:
    """Chunks at an edge are filled up with zeros, and each has an entry in the index."""
    shape, chunks, size = (
        raster.pixels.shape,
        _chunks(raster, storage),
        raster.pixels.dtype.itemsize,
    )
    if not chunks:
        return 1
    filled = shape if _filters(storage) else regions.round_up(shape, chunks)
    return (prod(filled) + regions.count(shape, chunks) * _INDEX_BYTES / size) / prod(shape)


WRITER = Writer(_check, _write, lambda _: 3 * _LARGEST_CHUNK // 2, _growth)
