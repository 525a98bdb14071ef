"""MINC 2, whose integers are scaled to a minimum and a maximum of each slice."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.hdf5.datasets import Hdf5Pixels, pixels_of
from nlm_stream.formats.hdf5.sources import absent
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.metadata.cf import text_of
from nlm_stream.formats.metadata.steps import POSITION, Axis, in_scanner, raster_along
from nlm_stream.formats.raster import Pixels, Raster
from nlm_stream.geometry.regions import Region, Shape

_IMAGE = "minc-2.0/image/0/image"


def images(file: Any) -> dict[str, Raster]:
    if _IMAGE not in file:
        return {}
    stored = pixels_of(file, _IMAGE)
    absent(file[_IMAGE], ())  # Refuses a damaged index.
    names = _dimensions(file[_IMAGE])
    if len(names) != len(stored.shape):
        raise ValueError(f"its MINC image has the shape {stored.shape} and the dimorder {names}")
    axes, corner, steps = [], np.zeros(3), []
    for name, letter in zip(names, axis_letters(names), strict=True):
        stated = getattr(file.get(f"minc-2.0/dimensions/{name}"), "attrs", {})
        step = float(np.ravel(stated.get("step", 1))[0])
        if letter in "xyz":
            axes.append(Axis(letter, step, text_of(stated.get("units")) or "mm"))
            direction = np.ravel(stated.get("direction_cosines", np.eye(3)["xyz".index(letter)]))
            corner += direction * np.ravel(stated.get("start", 0))[0]
            steps.append(direction * step)
        else:
            axes.append(Axis(letter, step, "s") if letter == "t" else Axis("c"))
    pixels = stored if stored.dtype.kind == "f" else _scaled(file, stored, names)
    native = {"MINC header": True, POSITION: True}
    raster = raster_along(axes, pixels, native=native, files=(stored.file,))
    return {_IMAGE: replace(raster, placement=in_scanner(corner, steps, "RAS"))}


def _dimensions(dataset: Any) -> list[str]:
    return text_of(dataset.attrs.get("dimorder")).split(",")[: dataset.ndim]


def _scaled(file: Any, stored: Hdf5Pixels, names: list[str]) -> Pixels:
    if f"{_IMAGE}-min" not in file or f"{_IMAGE}-max" not in file:
        return stored
    limits = np.iinfo(stored.dtype)
    first, last = sorted(
        map(float, file[_IMAGE].attrs.get("valid_range", (limits.min, limits.max)))
    )
    ends = []
    for dataset in (file[f"{_IMAGE}-min"], file[f"{_IMAGE}-max"]):
        if dataset.size > 1 and _dimensions(dataset) != names[: dataset.ndim]:
            raise ValueError(f"its MINC {dataset.name} does not follow the first axes of the image")
        values = np.asarray(dataset[()], np.float64)
        ends.append(values.reshape(values.shape + (1,) * (len(names) - values.ndim)))
    slope = (ends[1] - ends[0]) / (last - first)
    intercept = ends[0] - first * slope
    if (slope == 1).all() and not intercept.any():
        return stored
    read = partial(_read_scaled, stored, slope, intercept)
    return Assembled(stored.file, stored.shape, np.dtype(np.float64), stored.chunks, 0, read)


def _read_scaled(
    stored: Pixels, slope: Any, intercept: Any, index: Shape, region: Region
) -> NDArray[Any]:
    at = tuple(part if n > 1 else slice(None) for part, n in zip(region, slope.shape, strict=True))
    return stored[region] * slope[at] + intercept[at]
