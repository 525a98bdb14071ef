"""The plain record that every input becomes, and every output is written from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.regions import Region, Shape


class Pixels(Protocol):
    """An array in storage that is read one region at a time.

    It pickles as an absolute path and never as data, and any number of threads may read at once.
    A damaged part raises `InputError` with the file and the position.
    """

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype[Any]:
        """In native byte order."""

    @property
    def chunks(self) -> Shape:
        """The box that must be decoded whole to reach one pixel: all ones for raw data."""

    def __getitem__(self, region: Region) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Raster:
    """Pixels, and what they mean. Tuples that describe axes are parallel to the shape."""

    pixels: Pixels
    axes: str
    """Letters of `tczyxs`, with `?` where the file does not say."""
    scale: tuple[float | None, ...]
    units: tuple[str | None, ...]
    """Spelled as in OME-Zarr: "micrometer", "second"."""
    channel_names: tuple[str, ...] = ()
    nodata: float | None = None
    alpha: tuple[int, ...] = ()
    """The indices along `s` that hold opacity."""
    native: Mapping[str, Any] = field(default_factory=dict)
    """What only some formats can hold, under a name fit for a warning: "georeferencing"."""
    files: tuple[str, ...] = ()
    """The absolute paths or URLs that hold the pixels. An output must stay clear of them."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Series:
    """One of the images in a file, as `nlm-stream info` lists it."""

    path: str
    shape: Shape
    dtype: np.dtype[Any]
    name: str = ""
    auxiliary: bool = False
    """True for a thumbnail, a label or a mask, which opens only when it is asked for."""
    role: str = ""
    """One of "flat", "dark" and "mask", where the file says that this is one."""


@dataclass(frozen=True)
class Outline:
    """The `Pixels` of a result that is planned but not computed."""

    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape = ()

    def __getitem__(self, region: Region) -> NDArray[Any]:
        raise TypeError("An outline has no pixels.")


class Level(Pixels, Protocol):
    """One resolution of an unfinished output, in the source's order of axes."""

    @property
    def unit(self) -> Shape:
        """The chunk or shard, which one task must write whole."""

    def write(self, region: Region, values: NDArray[Any]) -> None:
        """Store whole units, cut off at the image's edge. Each appears whole or not at all."""

    def has(self, index: Shape) -> bool:
        """Whether the unit at this place in the grid of units has been written."""
