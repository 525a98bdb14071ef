"""Small files under the names that the examples in the docs use."""

import h5py
import nibabel
import numpy as np
import tifffile
import zarr
from PIL import Image

import nlm_stream as nlm


def noisy(*shape, dtype=np.uint16):
    """Counts from bright squares on a dim ground."""
    squares = (np.indices(shape) // 16).sum(axis=0) % 2
    return np.random.default_rng(0).poisson(40 + 100 * squares).astype(dtype)


def stack(path, axes, *shape):
    metadata = {"axes": axes, "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(path, noisy(*shape), imagej=True, resolution=(4, 4), metadata=metadata)


def slices(path, count=12, gain=1):
    path.mkdir()
    for index, plane in enumerate(noisy(count, 48, 48)):
        tifffile.imwrite(path / f"rec_{index:04}.tif", plane * gain)


def slide(path):
    tifffile.imwrite(path, noisy(300, 300, 3, dtype=np.uint8), tile=(128, 128), resolution=(4, 4))


def exchange(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = noisy(6, 48, 48)
        file["exchange/data_white"] = np.full((3, 48, 48), 200, np.uint16)
        file["exchange/data_dark"] = np.full((3, 48, 48), 2, np.uint16)


def nexus(path):
    with h5py.File(path, "w") as file:
        frames = np.concatenate(
            [np.full((1, 48, 48), 2), np.full((1, 48, 48), 200), noisy(6, 48, 48)]
        )
        file["entry/imaging/data"] = frames
        file["entry/imaging/image_key"] = [2, 1] + [0] * 6


def ome_zarr(path, *shape, **options):
    nlm.denoise_file(noisy(*shape), path, sigma=0, **options)


def plate(path):
    ome_zarr(path / "B/2/image.ome.zarr", 48, 48)
    (path / "B/2/image.ome.zarr").rename(path / "B/2/0")
    wells = [{"path": "B/2", "rowIndex": 0, "columnIndex": 0}]
    layout = {"rows": [{"name": "B"}], "columns": [{"name": "2"}], "wells": wells}
    root = zarr.open_group(path, attributes={"ome": {"version": "0.5", "plate": layout}})
    well = {"version": "0.5", "well": {"images": [{"path": "0"}]}}
    root.create_group("B").create_group("2", attributes={"ome": well})


def zipped(path):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_group(store).create_group("raw").create_array("volume", data=noisy(12, 48, 48))


def nifti(path, array):
    nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), path)


SAMPLES = {
    "scan.tif": lambda path: stack(path, "ZYX", 12, 48, 48),
    "cells.tif": lambda path: stack(path, "ZCYX", 12, 2, 48, 48),
    "movie.tif": lambda path: tifffile.imwrite(path, noisy(6, 48, 48)),
    "even.tif": lambda path: tifffile.imwrite(path, noisy(2, 12, 48, 48)[0]),
    "odd.tif": lambda path: tifffile.imwrite(path, noisy(2, 12, 48, 48)[1]),
    "slide.svs": slide,
    "photo.png": lambda path: Image.fromarray(noisy(64, 64, 3, dtype=np.uint8)).save(path),
    "slices/": slices,
    "projections/": lambda path: slices(path, 6),
    "flats/": lambda path: slices(path, 3, gain=4),
    "darks/": lambda path: slices(path, 3, gain=0),
    "scan.zarr": lambda path: zarr.create_array(path, data=noisy(12, 48, 48)),
    "scan.ome.zarr": lambda path: ome_zarr(path, 12, 48, 48),
    "slide.ome.zarr": lambda path: ome_zarr(path, 200, 200, levels=3),
    "plate.ome.zarr": plate,
    "store.zip": zipped,
    "scan.h5": exchange,
    "scan.nxs": nexus,
    "brain.nii.gz": lambda path: nifti(path, noisy(48, 48, 12)),
    "brain_mask.nii.gz": lambda path: nifti(path, (noisy(48, 48, 12) > 35).astype(np.uint8)),
}
