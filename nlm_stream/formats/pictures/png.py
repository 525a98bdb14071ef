"""PNG, which is decoded whole and written band by band."""

import json
import struct
import zlib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from io import SEEK_CUR, SEEK_END, BytesIO
from itertools import takewhile
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Finished, Storage, Writer, losses, refuse_storage
from nlm_stream.formats.metadata.appearance import (
    BILEVEL_REFUSAL,
    COLOUR_MODEL,
    COLOUR_PROFILE,
    ORIENTATION,
    orientation_exif,
)
from nlm_stream.formats.metadata.record import KEPT, KEY, apply_record, attributes_in, write_record
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.pictures.exif import read_exif
from nlm_stream.formats.pictures.palette import with_palette
from nlm_stream.formats.pictures.resolution import PRINT_RESOLUTION, with_resolution
from nlm_stream.formats.pictures.whole import Picture, picture_raster, picture_reader
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.regions import whole

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")
_SAMPLES = {0: 1, 4: 2, 2: 3, 6: 4}
"""How many samples each colour type has."""
_PALETTE = 3
_RECORD = KEY.encode() + b"\0"
_RENDERING = "gamma and chromaticities"
"""In `Raster.native`: the content of the chunks that hold them."""
_RENDERING_CHUNKS = (b"gAMA", b"cHRM", b"sRGB")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_READ_CHUNKS = {b"IHDR", b"PLTE", b"iCCP", b"tRNS", b"acTL", b"eXIf", b"pHYs", b"sCAL"}
_READ_CHUNKS |= {*_TEXT_CHUNKS, *_RENDERING_CHUNKS}
_PLAIN_CHUNKS = {b"IDAT", b"fcTL", b"fdAT", b"bKGD", b"sBIT", b"tIME", b"hIST", b"iDOT", b"vpAg"}
"""They say nothing of the image that an output could be said to lose."""
_PLAIN_TEXT = (b"Software", b"date:", _RECORD)
_DEPTHS = {0: (1, 2, 4, 8, 16), _PALETTE: (1, 2, 4, 8), 2: (8, 16), 4: (8, 16), 6: (8, 16)}
_MOST_PACKED = 1032
"""Deflate cannot pack more bytes than this into one."""
_KEPT = (*KEPT, COLOUR_PROFILE, ORIENTATION, PRINT_RESOLUTION, _RENDERING)
_PROFILE_BYTES = 16 << 20
_BAND_BYTES = 4 << 20


def read_png(path: str) -> Raster:
    with Path(path).open("rb") as file:
        chunks = dict(_chunks(file))
        size = file.tell()
    if len(chunks.get(b"IHDR", b"")) != _HEADER.size:
        raise ValueError("it has no header")
    width, height, bits, colour, *_ = _HEADER.unpack(chunks[b"IHDR"])
    if bits not in _DEPTHS.get(colour, ()) or not width or not height:
        raise ValueError("its header is invalid")
    samples = _SAMPLES.get(colour, 1)
    if width * height * samples * bits // 8 > _MOST_PACKED * size:
        raise ValueError(f"it is too short for {width} x {height} pixels")
    shape = (height, width, samples) if samples > 1 else (height, width)
    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
    decode = _decode_indices if colour == _PALETTE else partial(_decode, samples=samples)
    raster = picture_raster(
        Picture(path, shape, dtype, decode),
        alpha=(samples - 1,) if samples in (2, 4) else (),
        native=_native(chunks),
        warnings=(f"{path} is animated. Only its first frame is read.",) * (b"acTL" in chunks),
        refusal=BILEVEL_REFUSAL.format(path=path) if bits == 1 else "",
    )
    raster = with_resolution(raster, _dpi(chunks))
    if colour == _PALETTE:
        table = np.frombuffer(chunks.get(b"PLTE", b""), np.uint8).reshape(-1, 3).T
        raster = with_palette(raster, table, path)
    if b"tRNS" in chunks:
        raster = _with_transparent_colour(raster, path, colour, bits, chunks[b"tRNS"])
    return apply_record(raster, attributes_in(chunks.get(_RECORD)))


def outline(path: str) -> Hashable:
    """Equal for whole files that can stand for one another as slices, and quick to find."""
    with Path(path).open("rb") as file:
        chunks = dict(takewhile(lambda chunk: chunk[0] != b"IDAT", _chunks(file)))
        file.seek(-8, SEEK_END)
        if file.read(4) != b"IEND":
            raise ValueError("it does not end with its last chunk")
    return tuple(map(chunks.get, (b"IHDR", b"PLTE", b"tRNS", b"pHYs", b"acTL")))


def _chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """The name of each chunk, and its content if that is of use. The last one must be there.

    A text goes by its keyword, followed by a null byte.
    """
    if file.read(len(_SIGNATURE)) != _SIGNATURE:
        raise ValueError("it does not start as a PNG file does")
    while len(start := file.read(8)) == 8:
        length, name = struct.unpack(">I4s", start)
        if name == b"IEND":
            return
        if not name.isalpha():
            raise ValueError(f"it has no chunk at byte {file.tell() - 8:,}")
        if name not in _READ_CHUNKS or length > _PROFILE_BYTES:
            file.seek(length + 4, SEEK_CUR)
            yield name, b""
            continue
        content = file.read(length)
        if file.read(4) != _checksum(name, content):
            raise ValueError(f"its {name.decode()} chunk fails its checksum")
        if name in _TEXT_CHUNKS:
            keyword, _, content = content.partition(b"\0")
            name = keyword[:79] + b"\0"
        yield name, content
    raise ValueError("it ends before its last chunk")


def _native(chunks: Mapping[bytes, bytes]) -> dict[str, Any]:
    native = read_exif(chunks.get(b"eXIf", b""))
    # Nearly every picture claims sRGB, which is also what a viewer assumes.
    rendering = {name: chunks[name] for name in _RENDERING_CHUNKS if name in chunks}
    if rendering and b"sRGB" not in rendering:
        native[_RENDERING] = rendering
    if b"iCCP" in chunks:
        packed = chunks[b"iCCP"].partition(b"\0")[2][1:]
        native[COLOUR_PROFILE] = zlib.decompressobj().decompress(packed, _PROFILE_BYTES)
    for name in chunks:
        if name not in _READ_CHUNKS | _PLAIN_CHUNKS and not name.startswith(_PLAIN_TEXT):
            kind = "text" if name.endswith(b"\0") else "chunk"
            word = name.removesuffix(b"\0").decode("latin-1")
            native[f"PNG {kind} {word!r}"] = True
    if chunks.get(b"pHYs", b"")[8:] == b"\0" and chunks[b"pHYs"][:4] != chunks[b"pHYs"][4:8]:
        native["pixel aspect ratio"] = True
    if b"sCAL" in chunks:
        native["pixel size in the PNG chunk 'sCAL'"] = True
    return native


def _dpi(chunks: Mapping[bytes, bytes]) -> tuple[float, float] | None:
    if chunks.get(b"pHYs", b"")[8:] != b"\1":
        return None
    x, y = struct.unpack_from(">II", chunks[b"pHYs"])
    return x * 0.0254, y * 0.0254


def _with_transparent_colour(
    raster: Raster, path: str, colour: int, bits: int, content: bytes
) -> Raster:
    """Pixels of that colour are missing: it is how GDAL stores nodata."""
    if colour == 0 and len(content) == 2:
        # The decoder stretches fewer bits to 8.
        return replace(raster, nodata=int.from_bytes(content) * max(1, 255 // (2**bits - 1)))
    if not (len(content) == 6 if colour == 2 else colour == _PALETTE and content.strip(b"\xff")):
        return raster
    picture = Picture(path, raster.pixels.shape, np.dtype(bool), partial(_opaque, colour=colour))
    return replace(raster, valid=picture, native={**raster.native, "transparent colour": True})


def _decode(data: bytes, samples: int) -> NDArray[Any]:
    from imagecodecs import png_decode

    # The decoder adds a sample for a transparent colour.
    values = np.atleast_3d(png_decode(data))
    return values[..., :samples] if samples > 1 else values[..., 0]


def _opaque(data: bytes, colour: int) -> NDArray[Any]:
    opaque = _decode(data, samples=4)[..., -1] > 0
    return opaque if colour == _PALETTE else np.stack([opaque] * 3, axis=-1)


def _decode_indices(data: bytes) -> NDArray[Any]:
    # libpng would look the colours up. `Image.open` would refuse a large picture.
    from PIL.PngImagePlugin import PngImageFile

    return np.array(PngImageFile(BytesIO(data)))


def _plane(raster: Raster) -> tuple[int, ...]:
    """The axes of the rows, the columns and the samples, if any. All others have length 1."""
    axes, shape = raster.axes, raster.pixels.shape
    space = [i for i, axis in enumerate(axes) if axis in "zyx"]
    while len(space) > 2 and (flat := [i for i in space if shape[i] == 1]):
        space.remove(flat[0])
    others = [i for i, length in enumerate(shape) if length > 1 and i not in space]
    if len(space) != 2 or any(axes[i] != "s" or shape[i] > 4 for i in others):
        raise InputError(
            f"PNG holds one plane with up to 4 colour samples, not axes {axes} of shape {shape}. "
            "Write to .tif or .ome.zarr."
        )
    return (*space, *others)


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "PNG")
    shape, dtype, plane = raster.pixels.shape, raster.pixels.dtype, _plane(raster)
    if dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"PNG holds uint8 or uint16, not {dtype}. Ask for one with --dtype, which rounds and "
            "clips but does not rescale, or write to .tif."
        )
    model = raster.native.get(COLOUR_MODEL)
    if model in ("separated", "ycbcr"):
        raise InputError("PNG holds neither CMYK nor YCbCr colours. Write to .tif.")
    warnings = losses(raster, "PNG", _KEPT)
    if model == "miniswhite":
        warnings.append(
            "The input shows 0 as white and PNG shows it as black: it will look inverted."
        )
    if len(plane) == 3 and shape[plane[2]] in (2, 4) and not raster.alpha:
        warnings.append("Viewers will show the last colour sample of the PNG output as opacity.")
    if plane != tuple(range(len(shape))):
        stored = tuple(shape[axis] for axis in plane)
        warnings.append(f"PNG cannot hold the shape {shape}, and stores it as {stored}.")
    return warnings


def _write(path: Path, finished: Finished) -> None:
    with path.open("wb") as file:
        file.write(_SIGNATURE)
        for name, content in _metadata(finished):
            _write_chunk(file, name, content)
        packer = zlib.compressobj(3)
        for band in _filtered_bands(finished.raster):
            _write_chunk(file, b"IDAT", packer.compress(band.data))
        _write_chunk(file, b"IDAT", packer.flush())
        _write_chunk(file, b"IEND", b"")


def _metadata(finished: Finished) -> Iterator[tuple[bytes, bytes]]:
    raster, plane = finished.raster, _plane(finished.raster)
    height, width, *samples = (raster.pixels.shape[axis] for axis in plane)
    colour = next(kind for kind, count in _SAMPLES.items() if count == prod(samples))
    yield b"IHDR", _HEADER.pack(width, height, 8 * raster.pixels.dtype.itemsize, colour, 0, 0, 0)
    yield from raster.native.get(_RENDERING, {}).items()
    if COLOUR_PROFILE in raster.native:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(raster.native[COLOUR_PROFILE])
    if ORIENTATION in raster.native:
        yield b"eXIf", orientation_exif(raster.native[ORIENTATION])
    if not samples and (clear := _as_pixel(raster.nodata, raster.pixels.dtype)) is not None:
        yield b"tRNS", struct.pack(">H", clear)
    stored = replace(
        raster,
        axes="".join(raster.axes[axis] for axis in plane),
        scale=tuple(raster.scale[axis] for axis in plane),
        units=tuple(raster.units[axis] for axis in plane),
        origin=raster.origin and tuple(raster.origin[axis] for axis in plane),
    )
    steps = [convert(stored.scale[i], stored.units[i], "meter") for i in (1, 0)]
    densities = [round(1 / step) for step in steps if step and 2**-31 < step < 0.01]
    if len(densities) < 2:
        densities = [round(dpi / 0.0254) for dpi in raster.native.get(PRINT_RESOLUTION, ())]
    if densities:
        yield b"pHYs", struct.pack(">IIB", *densities, 1)
    record = write_record(stored, finished.provenance, with_axes=True)[KEY]
    yield b"tEXt", _RECORD + json.dumps(record).encode()


def _as_pixel(number: float | None, dtype: np.dtype[Any]) -> int | None:
    if number is None or not 0 <= number <= np.iinfo(dtype).max or number % 1:
        return None
    return int(number)


def _filtered_bands(raster: Raster) -> Iterator[NDArray[np.uint8]]:
    """Rows as PNG compresses them: a byte that names the filter, then each pixel less its left."""
    pixels, plane = raster.pixels, _plane(raster)
    height, width, *samples = (pixels.shape[axis] for axis in plane)
    pixel = prod(samples) * pixels.dtype.itemsize
    step = max(1, _BAND_BYTES // (width * pixel))
    region = list(whole(pixels.shape))
    for top in range(0, height, step):
        region[plane[0]] = slice(top, min(top + step, height))
        values = np.moveaxis(pixels[tuple(region)], plane, range(len(plane)))
        rows = np.ascontiguousarray(values, pixels.dtype.newbyteorder(">"))
        rows = rows.reshape(len(rows), -1).view(np.uint8)
        band = np.empty((len(rows), 1 + width * pixel), np.uint8)
        band[:, 0] = 1
        band[:, 1:] = rows
        band[:, 1 + pixel :] -= rows[:, :-pixel]
        yield band


def _write_chunk(file: BinaryIO, name: bytes, content: bytes) -> None:
    file.writelines((struct.pack(">I", len(content)), name, content, _checksum(name, content)))


def _checksum(name: bytes, content: bytes) -> bytes:
    return struct.pack(">I", zlib.crc32(content, zlib.crc32(name)))


READER = picture_reader(read_png)
WRITER = Writer(_check, _write, lambda _: 6 * _BAND_BYTES)
