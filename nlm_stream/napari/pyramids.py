"""Lower resolutions of an image, so that napari reads only what is in view."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile
import zarr

import nlm_stream as nlm

# A plane up to this size is drawn without a pyramid.
_LONGEST_PLAIN_SIDE = 4096
# A level made by skipping pixels reads all that it spans, and the lowest spans the whole plane.
_MOST_PIXELS_TO_SPAN = 2**28
_LARGEST_STEP_BEYOND_THAT = 4
_SAMPLE_SIDE = 1024


def levels_of(image: nlm.Image, path: str, series_path: str) -> list[Any]:
    """Lazy arrays with the image's axes, the largest first."""
    levels = [_by_plane(image, image.axes), *_stored_levels(image, path, series_path)]
    plane = [axis for axis, letter in enumerate(image.axes) if letter in "yx"]
    last, step = levels[-1], 1
    too_large = np.prod([last.shape[axis] for axis in plane], dtype=float) > _MOST_PIXELS_TO_SPAN
    while max((levels[-1].shape[axis] for axis in plane), default=0) > _LONGEST_PLAIN_SIDE:
        step *= 2
        level = last[tuple(np.s_[:: step if axis in plane else 1] for axis in range(last.ndim))]
        if too_large and step > _LARGEST_STEP_BEYOND_THAT:
            level = np.broadcast_to(np.zeros((), last.dtype), level.shape)
        levels.append(level)
    if _is_blank(levels[-1]):
        warnings.warn(
            f"{path} has no pyramid, and is too large to draw whole. Zoom in to see its pixels.",
            stacklevel=2,
        )
    return levels


def contrast_limits(levels: list[Any]) -> tuple[float, float]:
    """From the middle of a layer's data. napari would take the first plane, which is often dark."""
    lowest = next(level for level in reversed(levels) if not _is_blank(level))
    values = centre_of(lowest, _SAMPLE_SIDE)
    values = values[np.isfinite(values)].astype(float)
    low, high = np.percentile(values, (0.01, 99.99)).tolist() if values.size else (0, 0)
    return low, high if high > low else low + max(abs(low), 1)


def centre_of(data: Any, side: int, rgb: bool = False) -> np.ndarray:
    """A square from the middle of a layer's middle plane."""
    *leading, rows, columns = data.shape[:-1] if rgb else data.shape
    starts = (max(length - side, 0) // 2 for length in (rows, columns))
    middle = (*(length // 2 for length in leading), *(slice(at, at + side) for at in starts))
    return in_memory(data[middle])


def in_memory(data: Any) -> np.ndarray:
    """Without dask's callbacks: napari's cache is one, and two threads cannot share it."""
    lazy = hasattr(data, "__dask_graph__")
    return np.asarray(data.compute(scheduler="threads", callbacks=[]) if lazy else data)


def _by_plane(source: Any, axes: str) -> Any:
    """A lazy array whose chunks join none along z, so that drawing a plane reads no others."""
    return nlm.open_image(source, axes=axes.replace("z", "t")).data


def _is_blank(level: Any) -> bool:
    return isinstance(level, np.ndarray)


def _stored_levels(image: nlm.Image, path: str, series_path: str) -> list[Any]:
    for find in _zarr_levels, _tiff_levels:
        # Each fails on other formats. The image is as good without its pyramid.
        with suppress(Exception):
            full, *lower = find(image, path, series_path)
            shapes = [level.shape for level in (full, *lower)]
            if shapes[0] == image.data.shape and shapes == sorted(set(shapes), reverse=True):
                return lower
    return []


def _zarr_levels(image: nlm.Image, path: str, series_path: str) -> list[Any]:
    group = f"{path}/{series_path}".rstrip("/")
    attributes: Any = zarr.open_group(group, mode="r").attrs.asdict()
    datasets = attributes.get("ome", attributes)["multiscales"][0]["datasets"]
    return [_by_plane(f"{group}/{dataset['path']}", image.axes) for dataset in datasets]


def _tiff_levels(image: nlm.Image, path: str, series_path: str) -> list[Any]:
    with tifffile.TiffFile(path) as file:
        # A store opens the file again for each read.
        stores = [level.aszarr(level=0) for level in file.series[int(series_path)].levels]
    arrays = [zarr.open_array(store, mode="r") for store in stores]
    # tifffile drops axes of length 1.
    lacking = [axis for axis, length in enumerate(image.data.shape) if length == 1]
    letters = "".join(letter for axis, letter in enumerate(image.axes) if axis not in lacking)
    return [np.expand_dims(_by_plane(array, letters), tuple(lacking)) for array in arrays]
