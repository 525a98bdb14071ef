"""A folder of TIFF files in strips, which is the form that most programs can import."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffWriter

from nlm_stream.formats.format import Finished, Storage, Writer, losses, refuse_storage
from nlm_stream.formats.metadata.calibration import calibration_of
from nlm_stream.formats.metadata.record import write_record
from nlm_stream.formats.raster import Pixels, Raster
from nlm_stream.formats.slices.names import kind_of
from nlm_stream.formats.slices.reader import STACK
from nlm_stream.formats.tiff import encoding
from nlm_stream.formats.tiff.writer import KEPT, image_options, layout_of
from nlm_stream.geometry.regions import Region, Shape

_STRIP_BYTES = 1 << 18


@dataclass(frozen=True)
class _Slice:
    """The part of an array at one index of its first axes."""

    whole: Pixels
    index: Shape

    @property
    def shape(self) -> Shape:
        return self.whole.shape[len(self.index) :]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    @property
    def chunks(self) -> Shape:
        return self.whole.chunks[len(self.index) :]

    def __getitem__(self, region: Region) -> NDArray[Any]:
        values = self.whole[(*(slice(i, i + 1) for i in self.index), *region)]
        return values[(0,) * len(self.index)]


def _plan(raster: Raster) -> tuple[Shape, list[str]]:
    """The shape of the array of files, and their names."""
    shape = raster.pixels.shape
    paging = layout_of(raster)
    planes = shape[: min(a for a in (paging.rows, paging.samples) if a is not None)]
    # The folder or the glob that was opened may be listed among the files.
    files = [Path(file) for file in dict.fromkeys(raster.files) if kind_of(file)]
    kept = [_as_tiff(file) for file in files if file.is_file()]
    if len(kept) == len({name.lower() for name in kept}) > 1:
        for depth in range(len(planes), 0, -1):
            if prod(planes[:depth]) == len(kept):
                return planes[:depth], kept
    return planes, [_name(raster.axes, planes, index) for index in np.ndindex(planes)]


def _as_tiff(path: Path) -> str:
    suffix = path.suffix if kind_of(path.name) == "tiff" else ".tif"
    # The output is not OME-TIFF, and programs trust that suffix.
    return path.stem.removesuffix(".ome") + suffix


def _name(axes: str, shape: Shape, index: Shape) -> str:
    counters = zip(axes, index, shape, strict=False)
    parts = [f"{axis}{i:0{max(4, len(str(length - 1)))}}" for axis, i, length in counters]
    return f"{'_'.join(parts) or 'z0000'}.tif"


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "TIFF slice", allowed=("compression",))
    encoding.codec(storage, "none")
    return losses(raster, "TIFF slice", KEPT)


def _write(path: Path, finished: Finished) -> None:
    raster, codec = finished.raster, encoding.codec(finished.storage, "none")
    outer, names = _plan(raster)
    depth = len(outer)
    path.mkdir()
    for index, name in zip(np.ndindex(outer), names, strict=True):
        axes = raster.axes[depth:]
        part = replace(
            raster,
            pixels=_Slice(raster.pixels, index),
            axes=axes,
            scale=raster.scale[depth:],
            units=raster.units[depth:],
            channel_names=raster.channel_names if "c" in axes else (),
            alpha=raster.alpha if "s" in axes else (),
        )
        attributes = write_record(part, finished.provenance, with_axes=True)
        attributes[STACK] = {"shape": outer, **write_record(raster, {}, with_axes=True)}
        paging = layout_of(part)
        options = image_options(part, paging, calibration_of(raster), attributes)
        _write_strips(path / name, part.pixels, paging, codec, options)


def _write_strips(
    path: Path, pixels: Pixels, paging: encoding.Paging, codec: str | None, options: dict[str, Any]
) -> None:
    height, width = pixels.shape[paging.rows], pixels.shape[paging.columns]
    row = width * paging.sample_count(pixels.shape) * pixels.dtype.itemsize
    strip = (min(height, max(1, _STRIP_BYTES // row)), width)
    options = options | encoding.codec_options(codec, pixels.dtype) | {"rowsperstrip": strip[0]}
    big = encoding.stored_bytes(pixels, paging, strip, codec) > encoding.CLASSIC_LIMIT
    strips = _strips(pixels, paging, strip)
    with TiffWriter(path, bigtiff=big, byteorder="<", ome=False) as tiff:
        if codec is not None:
            # tifffile would compress only whole pages, but it takes strips that are encoded.
            tiff.write((encoding.encode(values, codec) for values in strips), **options)
            return
        # Without pixels it leaves room for them.
        start, _ = tiff.write(None, returnoffset=True, **options) or (0, 0)
    with path.open("r+b") as file:
        file.seek(start)
        file.writelines(
            values.astype(pixels.dtype.newbyteorder("<")).tobytes() for values in strips
        )


def _strips(
    pixels: Pixels, paging: encoding.Paging, strip: tuple[int, int]
) -> Iterator[NDArray[Any]]:
    for page in paging.pages(pixels.shape):
        yield from encoding.segments(pixels, paging, strip, page)


WRITER = Writer(_check, _write, encoding.memory)
