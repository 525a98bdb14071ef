"""The plain record that every input becomes, and every output is written from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.regions import Region, Shape, clamp, extent, start_of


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

    @property
    def remote(self) -> bool:
        """Whether each read waits for a server."""

    @property
    def decoded_bytes(self) -> int:
        """What a read of one pixel decodes, if that may be more than `chunks` shows. Else 0."""

    def __getitem__(self, region: Region) -> NDArray[Any]: ...


class Stored:
    """The base of `Pixels`, with what is true of most."""

    decoded_bytes: int = 0

    @property
    def remote(self) -> bool:
        return False


@dataclass(frozen=True)
class Placement:
    """Where a file says that its pixels lie in the world."""

    system: str
    """Only coordinates of one system can be compared: "NIfTI", "GeoTIFF" or "MRC"."""
    corner: tuple[float, ...]
    """The coordinates of the first pixel."""
    steps: tuple[tuple[float, ...], ...]
    """For each spatial axis, in the array's order, how the coordinates change with one pixel."""

    def contradicts(self, other: "Placement") -> bool:
        """Whether pixels of the same index lie in different places, by more than rounding."""
        if (self.system, len(self.steps)) != (other.system, len(other.steps)):
            return False
        sizes = np.linalg.norm(self.steps, axis=1)
        turned = np.linalg.norm(np.subtract(self.steps, other.steps), axis=1) > sizes / 1000
        moved = np.linalg.norm(np.subtract(self.corner, other.corner)) > sizes.min() / 4
        return bool(turned.any() or moved)


class PerChannel(tuple[Any, ...]):
    """A value of `Raster.native` with one item a channel, which `cropped` cuts to fit."""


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
    """What only some formats can hold, under a name fit for a warning: "georeferencing".

    An output reports each name that it does not keep, so a reader puts `True` under the name of
    whatever else it finds and cannot carry.
    """
    files: tuple[str, ...] = ()
    """The absolute paths or URLs that hold the pixels. An output must stay clear of them."""
    warnings: tuple[str, ...] = ()
    origin: tuple[float, ...] = ()
    """The first pixel's position in `units`, or in pixels where there is no scale. Empty for 0."""
    placement: Placement | None = None
    start: Shape = ()
    """After `cropped`: the index of the first pixel in what `native` and `placement` describe."""
    valid: Pixels | None = None
    """The file's own mask: 0 where a pixel is missing. Each axis is the image's or has length 1."""
    copied: tuple[int, ...] = ()
    """The indices along the first axis of frames that are flats or darks, and stay as they are."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """What made it, if it is an output of ours."""
    refusal: str = ""
    """Why it can serve only as a mask, if its values are no intensities."""


def cropped(raster: Raster, region: Region) -> Raster:
    """What is true of a region of the raster, with an `Outline` for its pixels."""
    region = clamp(region, raster.pixels.shape)
    shape, first = extent(region), start_of(region)
    zeros = (0,) * len(shape)
    parts = dict(zip(raster.axes, region, strict=True))
    channels = parts.get("c", slice(None))
    places = zip(raster.origin or zeros, first, raster.scale, strict=True)
    origin = tuple(float(at + index * (step or 1)) for at, index, step in places)
    # Channels and colour samples have no position.
    origin = tuple(0.0 if a in "cs" else at for a, at in zip(raster.axes, origin, strict=True))
    return replace(
        raster,
        pixels=Outline(shape, raster.pixels.dtype, tuple(map(min, raster.pixels.chunks, shape))),
        channel_names=raster.channel_names[channels],
        alpha=_within(raster.alpha, parts.get("s", slice(0, 0))),
        native={
            name: PerChannel(value[channels]) if isinstance(value, PerChannel) else value
            for name, value in raster.native.items()
        },
        origin=origin if any(origin) else (),
        start=tuple(a + b for a, b in zip(raster.start or zeros, first, strict=True)),
        valid=None,
        copied=_within(raster.copied, region[0]),
    )


def _within(indices: tuple[int, ...], part: slice) -> tuple[int, ...]:
    return tuple(index - part.start for index in indices if part.start <= index < part.stop)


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
    default: bool = False
    """Whether, of several images, its format opens this one unless another is asked for."""


@dataclass(frozen=True)
class Outline(Stored):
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
