"""JPEG, which is read only, and decoded whole."""

import re
import struct
from collections.abc import Callable, Iterator
from functools import partial
from io import SEEK_END
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.metadata.appearance import COLOUR_MODEL, COLOUR_PROFILE
from nlm_stream.formats.pictures.exif import read_exif
from nlm_stream.formats.pictures.resolution import with_resolution
from nlm_stream.formats.pictures.whole import Picture, picture_raster, picture_reader
from nlm_stream.formats.raster import Raster

_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SCAN, _APP0, _APP1, _APP2, _APP14, _COMMENT = 0xDA, 0xE0, 0xE1, 0xE2, 0xEE, 0xFE
_END = b"\xff\xd9"
_JFIF, _EXIF, _ICC, _ADOBE = b"JFIF\0", b"Exif\0\0", b"ICC_PROFILE\0", b"Adobe"
_UNKEPT = {b"http://ns.adobe.com/": "XMP", b"Photoshop": "IPTC", b"MPF\0": "further pictures"}
_MARKER = re.compile(rb"\xff[^\0\xd0-\xd7\xff]")
"""What ends the coded pixels: any marker but a restart."""
_INCHES = {1: 1, 2: 1 / 2.54}
_MOST_PIXELS_A_BYTE = 2048
"""Each block of 8 x 8 pixels costs a bit at least, and 4 x 4 blocks may share a colour."""


def read_jpeg(path: str) -> Raster:
    with Path(path).open("rb") as file:
        segments = list(_segments(file))
        size = file.seek(0, SEEK_END)
    frame = next((content for marker, content in segments if marker in _FRAMES), b"")
    bits, height, width, samples = struct.unpack_from(">BHHB", frame.ljust(6, b"\0"))
    if not 0 < height * width <= _MOST_PIXELS_A_BYTE * size or samples not in (1, 3, 4):
        raise ValueError("its header is invalid")

    def parts(marker: int, start: bytes) -> list[bytes]:
        return [c[len(start) :] for m, c in segments if m == marker and c.startswith(start)]

    native = {
        COLOUR_MODEL: samples == 4 and "separated",
        COLOUR_PROFILE: b"".join(part[2:] for part in sorted(parts(_APP2, _ICC))),
        **read_exif(b"".join(parts(_APP1, _EXIF))),
        **dict.fromkeys(_unkept(segments), True),
    }
    picture = Picture(
        path,
        (height, width, samples) if samples > 1 else (height, width),
        np.dtype(np.uint8 if bits <= 8 else np.uint16),
        partial(_decode, inverted=samples == 4 and bool(parts(_APP14, _ADOBE))),
    )
    raster = picture_raster(picture, native={key: value for key, value in native.items() if value})
    unit, x, y = struct.unpack_from(">2xBHH", b"".join(parts(_APP0, _JFIF)).ljust(7, b"\0"))
    inches = _INCHES.get(unit)
    return with_resolution(raster, (x / inches, y / inches) if inches else None)


def _unkept(segments: list[tuple[int, bytes]]) -> Iterator[str]:
    for marker, content in segments:
        if marker == _COMMENT:
            yield "JPEG comment"
        elif marker > _APP0 and not content.startswith((_EXIF, _ICC, _ADOBE)):
            names = (name for start, name in _UNKEPT.items() if content.startswith(start))
            yield next(names, "camera's own metadata")


def _segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The marker and content of each segment before the pixels, which must go on to their end."""
    if file.read(2) != b"\xff\xd8":
        raise ValueError("it does not start as a JPEG file does")
    previous = b""
    while byte := file.read(1):
        if previous == b"\xff" and byte not in b"\0\xff":
            if byte[0] == _SCAN:
                # libjpeg fills what is missing with grey, and does not complain.
                if _has_end(file):
                    return
                break
            yield byte[0], file.read(max(0, int.from_bytes(file.read(2)) - 2))
        previous = byte
    raise ValueError("it ends before its pixels do")


def _has_end(file: BinaryIO) -> bool:
    position = file.tell()
    file.seek(-len(_END), SEEK_END)
    if file.read() == _END:
        return True
    file.seek(position)
    return _END in file.read()


def decode_whole(decode: Callable[[bytes], NDArray[Any]], data: bytes) -> NDArray[Any]:
    """A JPEG stream's pixels, refused if it runs out. libjpeg makes the rest mid-grey."""
    if _END not in data:
        raise ValueError("a JPEG stream has no end")
    values = decode(data)
    is_grey = int(values.flat[-1]).bit_count() == 1  # Half the range, whatever the depth.
    if is_grey and (end := _MARKER.search(data, data.rfind(bytes([0xFF, _SCAN])) + 2)):
        # More data changes the pixels only if the decoder was short of it.
        longer = data[: end.start()] + bytes(range(1, 255)) + data[end.start() :]
        if not np.array_equal(values, decode(longer)):
            raise ValueError("a JPEG stream ends before its pixels do")
    return values


def _decode(data: bytes, inverted: bool) -> NDArray[Any]:
    from imagecodecs import jpeg8_decode

    values = decode_whole(jpeg8_decode, data)
    # Adobe stores CMYK with 0 for full ink.
    return np.invert(values, out=values) if inverted else values


READER = picture_reader(read_jpeg)
