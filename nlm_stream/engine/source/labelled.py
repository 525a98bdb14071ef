"""Xarray's arrays and datasets: what their names, coordinates and attributes say."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlm_stream.engine.source.alignment import MIRRORED
from nlm_stream.engine.source.arrays import is_instance
from nlm_stream.engine.source.foreign import array_raster
from nlm_stream.errors import InputError
from nlm_stream.formats.metadata import cf
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.raster import Outline, Raster
from nlm_stream.geometry.axes import UNKNOWN, check_axes
from nlm_stream.storage.locations import locate

log = logging.getLogger(__name__)

_MISSING = "_FillValue", "missing_value"
_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
_PACKING = {"dtype", "scale_factor", "add_offset", "_Unsigned", *_MISSING}


def labelled_raster(array: Any) -> Raster:
    # `data` would load a variable that xarray has opened without dask.
    on_disk = array.chunks is None and not getattr(array.variable, "_in_memory", True)
    raster = _described(array_raster(array.variable if on_disk else array.data), array)
    marks = {name: array.attrs[name] for name in _MISSING if name in array.attrs}
    nodata = cf.decode(raster, marks).nodata
    file = array.encoding.get("source")
    files = (locate(file),) if isinstance(file, str | os.PathLike) else ()
    return replace(raster, nodata=nodata, files=raster.files + files)


def _described(raster: Raster, array: Any) -> Raster:
    """`raster` with the axes, the voxel size and the origin of a `DataArray`."""
    coordinates = [
        (array[name].values, array[name].attrs) if name in array.coords else None
        for name in array.dims
    ]
    raster = cf.with_coordinates(replace(raster, axes=axis_letters(array.dims)), coordinates)
    origin, native = [0.0] * array.ndim, dict(raster.native)
    if array.attrs.keys() - {*_MISSING}:
        native["xarray attributes"] = True
    for axis, coordinate in enumerate(coordinates):
        if coordinate is None or raster.axes[axis] in "cs":
            continue
        if raster.scale[axis] is None:
            native["xarray coordinates"] = True
        elif coordinate[0].dtype.kind in "iuf":
            origin[axis] = float(coordinate[0][0])
            if coordinate[0][-1] < coordinate[0][0]:
                native[MIRRORED] = True
    return replace(raster, origin=tuple(origin) if any(origin) else (), native=native)


def labelled_like(array: Any, result: Any) -> Any:
    """`result` with the coordinates and attributes of a `DataArray`."""
    labelled = array.copy(deep=False, data=result)
    if result.dtype != array.dtype:
        # Or saving it would round it to the input's type again.
        labelled.encoding = {k: v for k, v in array.encoding.items() if k not in _PACKING}
    return labelled


def with_labels_of(image: Any, extra: Any) -> tuple[Any, bool]:
    """A mask, flat or dark in the image's order of dimensions and labels, if both are xarray's.

    The second value is False if it has other labels than the image along a dimension.
    """
    if not all(is_instance(each, "xarray", "DataArray") for each in (image, extra)):
        return extra, True
    shared = [name for name in image.dims if name in extra.dims]
    extra, agree = extra.transpose(..., *shared), True
    for name, letter in zip(image.dims, axis_letters(image.dims), strict=True):
        ours, theirs = image.indexes.get(name), extra.indexes.get(name)
        # Flats and darks are taken at other times than the image.
        if ours is None or theirs is None or len(ours) != len(theirs) or letter == "t":
            continue
        order = _order_of(np.asarray(ours), np.asarray(theirs))
        if order is None:
            agree = False
        elif (order != np.arange(len(order))).any():
            extra = extra.isel({name: order})
    return extra, agree


def _order_of(wanted: Any, labels: Any) -> Any:
    """The indices that put `labels` in the order of `wanted`, or None if they are other labels."""
    order = np.argsort(labels, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
    if wanted.dtype.kind in "iuf" and labels.dtype.kind in "iuf":
        step = np.ptp(wanted.astype(float)) / max(len(wanted) - 1, 1)
        return order if np.allclose(labels[order], wanted, 1e-7, step / 4) else None
    return order if np.array_equal(labels[order], wanted) else None


def map_images(dataset: Any, denoise: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """A copy of a `Dataset`, with `denoise(variable, **options)` for each that is an image."""
    described = set()
    for variable in dataset.variables.values():
        for key in "bounds", "climatology", "coordinates":
            described.update(str(variable.attrs.get(key, variable.encoding.get(key, ""))).split())
    arrays = [array for name, array in dataset.data_vars.items() if name not in described]
    letters = _letters(arrays, options.get("axes"))
    images = [array for array in arrays if _is_image(array, letters)]
    if not images:
        log.warning(
            "The Dataset has no variable of numbers with two spatial dimensions, so all of it is "
            "copied. If it has an image, name its dimensions y and x, or give axes."
        )
    result = dataset.copy()
    for array in images:
        try:
            own = _options_for(array, images, letters, options)
            result[array.name] = denoise(array, **own).variable
        except InputError as error:
            raise InputError(f"The variable {array.name!r}: {error}") from error
    return result


def _letters(arrays: list[Any], axes: object) -> dict[Any, str]:
    """The letter of each dimension that has one: by `axes`, or else by its metadata."""
    letters: dict[Any, str] = {}
    for array in arrays:
        unknown = (None,) * array.ndim
        outline = Raster(Outline(array.shape, array.dtype), UNKNOWN * array.ndim, unknown, unknown)
        letters |= dict(zip(array.dims, _described(outline, array).axes, strict=True))
    if axes is not None:
        fitting = [each for each in arrays if isinstance(axes, str) and each.ndim == len(axes)]
        largest = max(fitting or arrays, key=lambda array: array.size, default=None)
        if largest is not None:
            letters |= dict(zip(largest.dims, check_axes(axes, largest.shape), strict=True))
    return {name: letter for name, letter in letters.items() if letter != UNKNOWN}


def _is_image(array: Any, letters: Mapping[Any, str]) -> bool:
    if getattr(array.dtype, "kind", "O") not in "iuf" or _FLAGS & array.attrs.keys():
        return False
    # Dimensions whose names say nothing are taken for space, unless the dataset names its space.
    space = "zyx" if sum(letter in "zyx" for letter in letters.values()) > 1 else "zyx" + UNKNOWN
    long = [name for name, length in array.sizes.items() if length > 1]
    return sum(letters.get(name, UNKNOWN) in space for name in long) > 1


def _options_for(
    array: Any, images: list[Any], letters: Mapping[Any, str], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options for one variable, which may lack an axis that they speak of."""
    own = dict(options)
    if own.get("axes") is not None:
        own["axes"] = "".join(letters.get(name, "t") for name in array.dims)
    for name, letter in ("channels", "c"), ("time_radius", "t"):
        having = [each.name for each in images if letter in map(letters.get, each.dims)]
        if having and array.name not in having:
            own.pop(name, None)
    return own
