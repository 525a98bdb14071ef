"""NumPy's .npy files, which say nothing of what their axes mean."""

from io import BytesIO

import numpy as np

from nlm_stream.errors import InputError
from nlm_stream.formats.format import Reader
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.raw import RawPixels, open_raw
from nlm_stream.storage.gzipped import read_start

_LONGEST_HEADER = 1 << 16


def _pixels(path: str) -> RawPixels:
    with BytesIO(read_start(path, _LONGEST_HEADER)) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.kind not in "biufc" or not shape or 0 in shape:
        raise InputError(
            f"{path} holds an array of type {dtype} and shape {shape}, which is no image. "
            "Save an array of integers or floats, with two axes or more."
        )
    step = -1 if fortran else 1
    return open_raw(path, offset, shape[::step], dtype, range(len(shape))[::step])


def _series(path: str) -> list[Series]:
    pixels = _pixels(path)
    return [Series("0", pixels.shape, pixels.dtype)]


def _read(path: str, series: Series) -> Raster:
    unknown = (None,) * len(series.shape)
    return Raster(_pixels(path), "?" * len(unknown), unknown, unknown, files=(path,))


READER = Reader(_series, _read)
