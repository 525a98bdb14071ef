"""N5 containers: plain arrays, pyramids, and BigDataViewer's layout."""

import bz2
import json
import lzma
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.axis_names import axis_letters
from nlm_stream.formats.metadata.bigdataviewer import setup_axes
from nlm_stream.formats.metadata.fiji import with_fiji_attributes
from nlm_stream.formats.metadata.steps import Axis, raster_along
from nlm_stream.formats.parsed import reader_of
from nlm_stream.formats.raster import Pixels, Raster, Series, Stored
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, pieces, relative

_DEEPEST = 12
_UNDERSTOOD = {"n5", "dimensions", "blockSize", "dataType", "compression", "compressionType"}
_UNDERSTOOD |= {"axes", "units", "resolution", "pixelResolution", "downsamplingFactors"}


def _stream(decompressor: Callable[[], Any], data: bytes, size: int) -> bytes:
    unpacking = decompressor()
    values = unpacking.decompress(data, size + 1)
    if not unpacking.eof:
        raise EOFError("its compressed data does not end where its pixels do")
    return values


def _lz4(data: bytes, size: int) -> bytes:
    """Java's LZ4 stream: blocks with a header of 21 bytes, which are stored if they do not pack."""
    values, at = bytearray(), 0
    while len(values) < size:
        method, packed, length = struct.unpack_from("<8xBii", data, at)
        block, at = data[at + 21 : at + 21 + packed], at + 21 + max(packed, 0)
        room = min(length, size)
        values += block if method >> 4 == 1 else bytes(imagecodecs.lz4_decode(block, out=room))
    return bytes(values)


def _blosc(data: bytes, size: int) -> Any:
    # Blosc trusts its header, and would read past the end of a block that is cut off.
    if struct.unpack_from("<4xI4xI", data) != (size, len(data)):
        raise EOFError("its compressed data is not of the size that it states")
    return imagecodecs.blosc_decode(data)


_CODECS: dict[str, Callable[[bytes, int], Any]] = {
    "raw": lambda data, size: data,
    "gzip": partial(_stream, partial(zlib.decompressobj, 47)),  # With gzip's or zlib's header.
    "bzip2": partial(_stream, bz2.BZ2Decompressor),
    "xz": partial(_stream, lzma.LZMADecompressor),
    "lz4": _lz4,
    "blosc": _blosc,
    "zstd": lambda data, size: imagecodecs.zstd_decode(data, out=size),
}


@dataclass(frozen=True)
class _Array(Stored):
    """A block that is absent reads as zeros, as the format defines."""

    folder: str
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    codec: str

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.zeros(extent(region), self.dtype)
        for index, part in pieces(region, self.chunks):
            path = Path(self.folder, *map(str, reversed(index)))
            with reading(str(path)):
                try:
                    block = self._decode(path.read_bytes())
                except FileNotFoundError:
                    Path(self.folder, "attributes.json").stat()  # Unless the whole array is gone.
                    continue
                own = tuple(slice(i * n, None) for i, n in zip(index, self.chunks, strict=True))
                if (stored := block[relative(part, own)]).shape != extent(part):
                    raise ValueError(f"it has the shape {block.shape}, which is too small")
                values[relative(part, region)] = stored
        return values

    def _decode(self, data: bytes) -> NDArray[Any]:
        mode, ndim, *sizes = struct.unpack_from(f">HH{len(self.shape)}I", data)
        shape = tuple(sizes[::-1])
        if mode > 1 or ndim != len(shape) or any(map(int.__gt__, shape, self.chunks)):
            raise ValueError("it is no block of this array")
        size = math.prod(shape) * self.dtype.itemsize
        unpacked = _CODECS[self.codec](data[4 + 4 * ndim + 4 * mode :], size)
        return np.frombuffer(unpacked, self.dtype.newbyteorder(">")).reshape(shape)


def _attributes(folder: Path) -> dict[str, Any]:
    file = folder / "attributes.json"
    return json.loads(file.read_bytes().strip() or "{}") if file.is_file() else {}


def _arrays(folder: Path, depth: int) -> Iterator[_Array]:
    stated = _attributes(folder)
    if "dimensions" in stated and "blockSize" in stated:
        shape, chunks = (tuple(map(int, stated[key][::-1])) for key in ("dimensions", "blockSize"))
        codec = stated.get("compression", {}).get("type", stated.get("compressionType", "raw"))
        if len(chunks) != len(shape) or min(chunks, default=1) < 1 or min(shape, default=0) < 0:
            raise ValueError(f"{folder} has the shape {shape} in blocks of {chunks}")
        if re.fullmatch(r"u?int\d+|float\d+", stated["dataType"]) and len(shape) > 1:
            yield _Array(str(folder), shape, np.dtype(stated["dataType"]), chunks, codec)
    elif depth < _DEEPEST:
        # Shorter names first, so that "s10" follows "s9".
        for child in sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name)):
            if child.is_dir():
                yield from _arrays(child, depth + 1)


def _axes(folder: Path, shape: Shape) -> list[Axis]:
    """From the array's attributes, or from those of the pyramid that holds it."""
    own, above, ndim = _attributes(folder), _attributes(folder.parent), len(shape)
    factors = own.get("downsamplingFactors", [1] * ndim)[::-1]
    if view := re.fullmatch(r"(.*)/setup(\d+)/timepoint\d+/s\d+", folder.as_posix()):
        axes = setup_axes(view[1], int(view[2]))
        if axes[0].step and ndim == 3:
            return [a._replace(step=float(a.step) * f) for a, f in zip(axes, factors, strict=True)]
    stated = above | own
    names, steps, units = (stated.get(key, [])[::-1] for key in ("axes", "resolution", "units"))
    starts = own.get("offset", [])[::-1] if "resolution" in own else []
    if resolution := stated.get("pixelResolution"):
        with_unit = isinstance(resolution, dict)
        steps = (resolution["dimensions"] if with_unit else resolution)[::-1]
        units = [resolution.get("unit")] * ndim if with_unit else units
    if len(steps) == len(factors) and "resolution" not in own:
        steps = [step * factor for step, factor in zip(steps, factors, strict=True)]
    if isinstance(transform := own.get("transform"), dict):
        # COSEM's is the one list that has z first.
        keys = "axes", "scale", "units", "translate"
        names, steps, units, starts = (transform.get(key, []) for key in keys)
    # Python's writers may put colours where x belongs.
    usual = "zyx" if shape[-1] > 4 else ""
    letters = axis_letters(names) if len(names) == ndim else usual.rjust(ndim, "?")[-ndim:]
    steps, units = (([None] * ndim + list(each))[-ndim:] for each in (steps, units))
    return list(map(Axis, letters, steps, units, starts if len(starts) == ndim else [0] * ndim))


def _read_time(arrays: tuple[_Array, ...], index: Shape, region: Region) -> NDArray[Any]:
    return arrays[index[0]][region]


def _raster(location: str, arrays: list[_Array], pixels: Pixels) -> Raster:
    if unknown := {array.codec for array in arrays} - set(_CODECS):
        raise InputError(
            f"{location} has the compression {min(unknown)!r}, which is not read. "
            f"Store it with one of {', '.join(_CODECS)}."
        )
    folder = Path(arrays[0].folder)
    axes = [Axis("t")] * (len(arrays) > 1) + _axes(folder, arrays[0].shape)
    native = {"N5 attributes": True} if set(_attributes(folder)) - _UNDERSTOOD else {}
    raster = raster_along(axes, pixels, native=native, files=(location,))
    return with_fiji_attributes(raster, _attributes(folder))


def _images(location: str) -> dict[Series, Callable[[], Raster]]:
    groups: dict[tuple[Any, ...], list[_Array]] = {}
    for array in _arrays(Path(location), 0):
        path = Path(array.folder).relative_to(location).as_posix()
        # BigDataViewer's time points of one setup make one image.
        key = re.sub(r"(^|/)timepoint\d+/", r"\1", path), array.shape, array.dtype
        groups.setdefault(key, []).append(array)
    found: dict[Series, Callable[[], Raster]] = {}
    for (merged, shape, dtype), arrays in groups.items():
        path = Path(arrays[0].folder).relative_to(location).as_posix()
        pixels: Pixels = arrays[0]
        if len(arrays) > 1:
            read, path = partial(_read_time, tuple(arrays)), merged
            pixels = Assembled(location, (len(arrays), *shape), dtype, (1, *pixels.chunks), 1, read)
        # Specimens may be numbered as the levels of a pyramid are, but do not get smaller.
        level = re.fullmatch(r"(.*\b)s[1-9]\d*", merged)
        sizes = [math.prod(key[1]) for key in groups if level and key[0] == f"{level[1]}s0"]
        is_lower_level = math.prod(shape) < max(sizes, default=0)
        series = Series("/" if path == "." else path, pixels.shape, dtype, "", is_lower_level)
        found[series] = partial(_raster, location, arrays, pixels)
    return found


READER = reader_of(_images)
