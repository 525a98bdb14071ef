"""BMP, in which many CT scanners store their slices. It is read only, and decoded whole."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# `Image.open` would refuse a large picture.
from PIL.BmpImagePlugin import BmpImageFile

from nlm_stream.formats.metadata.appearance import BILEVEL_REFUSAL
from nlm_stream.formats.pictures.palette import with_palette
from nlm_stream.formats.pictures.resolution import with_resolution
from nlm_stream.formats.pictures.whole import Picture, picture_raster, picture_reader
from nlm_stream.formats.raster import Raster

_LONGEST_RUN = 255


def read_bmp(path: str) -> Raster:
    with BmpImageFile(path) as image:
        (width, height), samples = image.size, len(image.getbands())
        codec, _, offset, options = image.tile[0]
        assert isinstance(options, tuple)
        row_bytes = options[1] if codec == "raw" else max(1, width // _LONGEST_RUN)
        if offset + height * row_bytes > Path(path).stat().st_size:
            raise ValueError("it ends before its pixels do")
        shape = (height, width, samples) if samples > 1 else (height, width)
        picture = Picture(path, shape, np.dtype(np.uint8), _decode)
        refusal = BILEVEL_REFUSAL.format(path=path) if image.mode == "1" else ""
        raster = picture_raster(picture, alpha=(3,) if samples == 4 else (), refusal=refusal)
        if image.mode == "P" and image.palette is not None:
            # Each entry is blue, green, red, and in all but the oldest files a spare byte.
            entries = np.frombuffer(bytes(image.palette.palette), np.uint8)
            table = entries.reshape(-1, len(image.palette.rawmode or "BGRX")).T[2::-1]
            raster = with_palette(raster, table, path)
        return with_resolution(raster, image.info.get("dpi"))


def _decode(data: bytes) -> NDArray[Any]:
    return np.array(BmpImageFile(BytesIO(data))).astype(np.uint8, copy=False)


READER = picture_reader(read_bmp)
