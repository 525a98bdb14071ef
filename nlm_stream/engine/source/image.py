"""The public `Image`, to and from the `Raster` that the package works with."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

from nlm_stream.engine.source.arrays import as_dask, is_dask, is_instance, is_stored
from nlm_stream.engine.source.foreign import Opened, array_raster, opened_as
from nlm_stream.engine.source.labelled import labelled_raster
from nlm_stream.engine.source.opening import with_axes, with_scale
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.registry import open_raster
from nlm_stream.geometry.axes import complete_axes
from nlm_stream.options import ImageLike
from nlm_stream.storage.locations import locate


@dataclass(frozen=True, eq=False)
class Image:
    """An image that has been opened but not read. `open_image` returns one.

    `scale` and `units` have one entry for each letter of `axes`, `None` where it is unknown.
    Make one yourself to give an array a voxel size, which the default radii follow:

    >>> import numpy as np
    >>> from nlm_stream import fit
    >>> volume = Image(np.zeros((8, 64, 64)), "zyx", (2.0, 0.5, 0.5), ("micrometer",) * 3)
    >>> fit(volume, "classic", sigma=1).statistics["search_radius"]
    (1, 3, 3)
    """

    data: Any
    """The full resolution, as a dask array."""
    axes: str
    """A letter an axis, as for the option `axes`."""
    scale: tuple[float | None, ...]
    """The step along each axis, such as the voxel size or the time between frames."""
    units: tuple[str | None, ...]
    _raster: Raster | None = field(default=None, init=False, repr=False)


def image_of(raster: Raster) -> Image:
    named = complete_axes(raster.axes, raster.pixels.shape)
    space = [axis for axis, letter in enumerate(named) if letter in "zyxs"]
    pixels = Opened(raster.pixels, raster) if is_stored(raster.pixels) else raster.pixels
    image = Image(as_dask(pixels, space), named, raster.scale, raster.units)
    object.__setattr__(image, "_raster", raster)
    return image


def raster_of(source: ImageLike, series: int | str | None = None, role: str = "") -> Raster:
    """Anything that the public functions take. The pixels may be a numpy or a dask array here.

    With the `role` "mask", "flat" or "dark", a file that holds such an image gives that one.
    """
    if isinstance(source, str | os.PathLike):
        raster = open_raster(source, series, role)
        # A folder that was named counts as the input, whatever else it holds.
        return replace(raster, files=(*raster.files, locate(source)))
    if series is not None:
        raise InputError("series picks an image in a file, and this source is not a path. Drop it.")
    if isinstance(source, Raster):
        return source
    if isinstance(source, Image):
        if source._raster:
            return source._raster
        # It was made by hand, perhaps from the data of an opened one, whose metadata still holds.
        raster = opened_as(source.data) or raster_of(source.data)
        return with_scale(with_axes(raster, source.axes), source.scale, source.units)
    if is_instance(source, "xarray", "DataArray"):
        return labelled_raster(source)
    return array_raster(source)


def stays_lazy(image: ImageLike) -> bool:
    """Whether `denoise` gives a dask array for it. An open HDF5 file may be closed by then."""
    if is_instance(image, "xarray", "DataArray"):
        return image.chunks is not None
    stored = isinstance(image, str | os.PathLike | Image) or is_instance(image, "zarr", "Array")
    return stored or is_dask(image)
