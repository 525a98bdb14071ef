"""Strips and tiles from their stored bytes, refused if they end early.

libjpeg and newer releases of tifffile fill in what is missing, and at most log it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PREDICTOR, TIFF, TiffPage

from nlm_stream.formats.pictures.jpeg import decode_whole
from nlm_stream.geometry.regions import Shape

Decoder: TypeAlias = Callable[[bytes, int, bytes | None], NDArray[Any]]
"""From a segment's bytes, number and JPEG tables to its (depth, rows, columns, samples)."""

_MOST_PACKED = 1 << 16
"""No codec packs more bytes into one, so a damaged tile size cannot claim gigabytes."""


def decoder(page: TiffPage, segment: Shape) -> Decoder:
    """For pages stored like this one, in segments of (depth, rows, columns, samples)."""
    if page.compression == COMPRESSION.LERC:
        return partial(_decode_lerc, page, segment)
    is_stream = page.compression not in TIFF.IMAGE_COMPRESSIONS and page.fillorder == 1
    if is_stream and segment[0] == 1 and isinstance(page.bitspersample, int):
        return partial(_decode_stream, page, segment)
    return partial(_decode_image, page)


def _decode_image(page: TiffPage, data: bytes, number: int, tables: bytes | None) -> NDArray[Any]:
    is_jpeg = page.compression == COMPRESSION.JPEG and page.jpegheader is None

    def decode(data: bytes) -> Any:
        if is_jpeg and page.shaped[0] > 1:
            # Each sample is a grey picture, which tifffile would decode as one in colour.
            from imagecodecs import jpeg_decode

            return jpeg_decode(data, tables=tables)[np.newaxis, :, :, np.newaxis]
        return page.decode(data, number, jpegtables=tables, jpegheader=page.jpegheader)[0]

    return decode_whole(decode, data) if is_jpeg else decode(data)


def _decode_lerc(
    page: TiffPage, segment: Shape, data: bytes, number: int, tables: bytes | None
) -> NDArray[Any]:
    """libtiff stores NaN, and an alpha band that is only on or off, as LERC's own mask."""
    from imagecodecs import lerc_decode

    _, _, columns, samples = segment
    values, valid = lerc_decode(data, masks=True)
    if valid is not None and valid.ndim == 3:
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    values = np.atleast_3d(values)
    if (values.shape[1], values.dtype) != (columns, page.dtype):
        raise ValueError("a LERC strip or tile does not fit its page")
    if page.parent.byteorder == ">":
        values = values.byteswap()
    valid = np.ones((len(values), columns, 1), bool) if valid is None else np.atleast_3d(valid)
    if values.shape[2] == samples - 1:
        values = np.concatenate([values, valid * values.dtype.type(255)], axis=2)
    elif values.dtype.kind == "f":
        values = np.where(valid, values, np.nan)
    return values[np.newaxis]


def _decode_stream(
    page: TiffPage, segment: Shape, data: bytes, number: int, tables: bytes | None
) -> NDArray[Any]:
    """Only the rows that are there, so that the caller notices any that are not."""
    _, rows, columns, samples = segment
    if page.compression == COMPRESSION.LZW:
        # Zeros after the last code are padding, but in its place they would decode to black.
        data = data[: len(data.rstrip(b"\0")) + 4]
    assert page.dtype is not None
    room = min(rows * columns * samples * page.dtype.itemsize, _MOST_PACKED * len(data))
    stream = TIFF.DECOMPRESSORS[page.compression](data, out=room)
    rows = min(rows, len(stream) // -(-columns * samples * page.bitspersample // 8))
    if page.bitspersample != 8 * page.dtype.itemsize:
        return _decode_image(page, data, number, tables)[:, :rows]
    # The predictor for floats has a byte order of its own.
    order = page.parent.byteorder if page.predictor <= PREDICTOR.HORIZONTAL else "="
    flat = np.frombuffer(stream, page.dtype.newbyteorder(order), rows * columns * samples)
    values = flat.reshape(1, rows, columns, samples)
    if page.predictor == PREDICTOR.NONE:
        return values
    values = values.astype(page.dtype)
    return TIFF.UNPREDICTORS[page.predictor](values, axis=-2, out=values)
