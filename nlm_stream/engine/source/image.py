"""The public `Image`, to and from the `Raster` that the package works with."""

from dataclasses import dataclass, field
from typing import Any

from nlm_stream.engine.source.arrays import as_dask
from nlm_stream.engine.source.opening import as_raster, with_axes, with_scale
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.axes import complete_axes
from nlm_stream.options import ImageLike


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
    scale: tuple[float | None, ...]
    units: tuple[str | None, ...]
    _raster: Raster | None = field(default=None, init=False, repr=False)


def image_of(raster: Raster) -> Image:
    named = complete_axes(raster.axes, raster.pixels.shape)
    space = [axis for axis, letter in enumerate(named) if letter in "zyxs"]
    image = Image(as_dask(raster.pixels, space), named, raster.scale, raster.units)
    object.__setattr__(image, "_raster", raster)
    return image


def raster_of(source: ImageLike, series: int | str | None = None, role: str = "") -> Raster:
    if isinstance(source, Image):
        source = source._raster or with_scale(
            with_axes(as_raster(source.data), source.axes), source.scale, source.units
        )
    return as_raster(source, series, role)
