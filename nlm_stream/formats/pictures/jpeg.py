"""JPEG, which is read only, and decoded whole."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.metadata.appearance import (
    COLOUR_MODEL,
    COLOUR_PROFILE,
    ORIENTATION,
    exif_orientation,
)
from nlm_stream.formats.pictures.whole import Picture, picture_raster, picture_reader
from nlm_stream.formats.raster import Raster

_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SCAN, _APP1, _APP2, _APP14 = 0xDA, 0xE1, 0xE2, 0xEE
_EXIF, _ICC = b"Exif\0\0", b"ICC_PROFILE\0"


def read_jpeg(path: str) -> Raster:
    segments = list(_segments(Path(path).read_bytes()))
    frame = next((content for marker, content in segments if marker in _FRAMES), b"")
    bits, height, width, samples = struct.unpack_from(">BHHB", frame.ljust(6, b"\0"))
    if not height or not width or samples not in (1, 3, 4):
        raise ValueError("its header is invalid")

    def parts(marker: int, start: bytes) -> list[bytes]:
        return [c[len(start) :] for m, c in segments if m == marker and c.startswith(start)]

    native = {
        COLOUR_MODEL: samples == 4 and "separated",
        COLOUR_PROFILE: b"".join(part[2:] for part in sorted(parts(_APP2, _ICC))),
        ORIENTATION: exif_orientation(b"".join(parts(_APP1, _EXIF))),
    }
    picture = Picture(
        path,
        (height, width, samples) if samples > 1 else (height, width),
        np.dtype(np.uint8 if bits <= 8 else np.uint16),
        partial(_decode, inverted=samples == 4 and bool(parts(_APP14, b"Adobe"))),
    )
    return picture_raster(picture, native={key: value for key, value in native.items() if value})


def _segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The marker and content of each segment before the pixels, which must go on to their end."""
    if not data.startswith(b"\xff\xd8"):
        raise ValueError("it does not start as a JPEG file does")
    position = 2
    while 0 <= (position := data.find(b"\xff", position)) <= len(data) - 4:
        marker, length = struct.unpack_from(">BH", data, position + 1)
        if marker == _SCAN:
            # libjpeg fills what is missing with grey, and does not complain.
            if data.find(b"\xff\xd9", position) < 0:
                break
            return
        if marker in (0, 0xFF):
            position += 1
        else:
            yield marker, data[position + 4 : position + 2 + length]
            position += 2 + length
    raise ValueError("it ends before its pixels do")


def _decode(data: bytes, inverted: bool) -> NDArray[Any]:
    from imagecodecs import jpeg8_decode

    values = jpeg8_decode(data)
    # Adobe stores CMYK with 0 for full ink.
    return np.invert(values, out=values) if inverted else values


READER = picture_reader(read_jpeg)
