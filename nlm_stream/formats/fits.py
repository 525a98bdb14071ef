"""FITS. The first HDU that holds an image opens by default, and the others by their series."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.extras import import_extra
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.metadata.steps import Axis, raster_along
from nlm_stream.formats.metadata.units import is_length, normalise_unit
from nlm_stream.formats.parsed import once_a_process, reader_of
from nlm_stream.formats.raster import Pixels, Raster, Series
from nlm_stream.formats.raw import open_raw, refuse_cut_off
from nlm_stream.formats.views import Mapped
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.storage.gzipped import is_gzipped

import_extra("astropy", "fits")
fits = import_extra("astropy.io.fits", "fits")

_STORED = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_AUXILIARY = re.compile(
    r"(?<![A-Z])(ERR(OR)?S?|I?VAR(IANCE)?|STAT|SIG(MA)?|UNC(ERT(AINTY)?)?|RMS|NOISE|WE?I?G?HTS?|MASKS?"
    r"|BPM|DQ|QUAL(ITY)?|FLAGS?|CON|CTX|AREA|SAMP|TIME|PSF|WCS\w+|D2IMARR|THUMB\w*)(?![A-Z])"
)
"""The usual names of extensions that only describe an image."""


def _open(path: str) -> Any:
    return fits.open(path, do_not_scale_image_data=True)


def _read_tiles(path: str, hdu: int, index: Shape, region: Region) -> NDArray[Any]:
    with _open(path) as file:
        return np.asarray(file[hdu].section[region])


def _flip_sign(dtype: np.dtype[Any], values: NDArray[Any]) -> NDArray[Any]:
    """Adding half the range, as BZERO does for the types that FITS lacks, flips the top bit."""
    bits = values.view(f"u{dtype.itemsize}")
    return (bits ^ bits.dtype.type(1 << 8 * dtype.itemsize - 1)).view(dtype)


def _scale(scale: float, zero: float, blank: int | None, values: NDArray[Any]) -> NDArray[Any]:
    scaled = values.astype(np.float64) * scale + zero
    return scaled if blank is None else np.where(values == blank, np.nan, scaled)


def _meaning(stored: np.dtype[Any], header: Any) -> tuple[np.dtype[Any], Any, int | None]:
    """The values' type as astropy chooses it, the function that gives them, and their nodata."""
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    blank = header.get("BLANK") if stored.kind != "f" else None
    blank = blank if isinstance(blank, int) else None
    if (scale, zero, blank) == (1, 0, None):
        return stored, None, None
    half = 2 ** (8 * stored.itemsize - 1)
    if (scale, zero, stored.kind) in ((1, half, "i"), (1, -half, "u")):
        dtype = np.dtype(f"{'u' if zero > 0 else 'i'}{stored.itemsize}")
        return dtype, partial(_flip_sign, dtype), None if blank is None else blank + int(zero)
    dtype = np.dtype("f4" if stored.itemsize <= 2 or stored == "f4" else "f8")
    return dtype, partial(_scale, scale, zero, blank), None


def _raster(path: str, series: Series, header: Any, place: Any, tile: Shape) -> Raster:
    shape, stored = series.shape, np.dtype(_STORED[header["BITPIX"]])
    pixels: Pixels
    if tile:
        if not is_gzipped(path):  # The padding of up to 2879 bytes may be absent.
            refuse_cut_off(path, place["datLoc"] + place["datSpan"] - 2879)
        read = partial(_read_tiles, path, int(series.path))
        # From a gzipped file astropy loads all the tiles to decode one.
        pixels = Assembled(path, shape, stored, tile, 0, read, place["datSpan"] * is_gzipped(path))
    else:
        pixels = open_raw(path, place["datLoc"], shape, stored.newbyteorder(">"), range(len(shape)))
    dtype, convert, nodata = _meaning(stored, header)
    axes = []
    for number, letter in enumerate("xyz".ljust(len(shape), "t")[: len(shape)], 1):
        unit = normalise_unit(header.get(f"CUNIT{number}"))
        # A cube's third axis may be a wavelength, which is a length but no depth.
        in_space = is_length(unit) and str(header.get(f"CTYPE{number}"))[:4] not in ("WAVE", "AWAV")
        axes.append(Axis(letter, header.get(f"CDELT{number}") if in_space else None, unit))
    pixels = Mapped(pixels, convert, dtype) if convert else pixels
    native = {"FITS header": True}
    return raster_along(axes[::-1], pixels, nodata=nodata, native=native, files=(path,))


@once_a_process
def _images(path: str) -> dict[Series, Callable[[], Raster]]:
    found: dict[Series, Callable[[], Raster]] = {}
    with _open(path) as file:
        for number, hdu in enumerate(file):
            shape = hdu.shape if hdu.is_image else ()
            if 0 in shape or sum(length > 1 for length in shape) < 2:
                continue
            tile = tuple(map(min, map(int, getattr(hdu, "tile_shape", ())), shape))
            dtype = _meaning(np.dtype(_STORED[hdu.header["BITPIX"]]), hdu.header)[0]
            auxiliary = bool(found and _AUXILIARY.search(hdu.name.upper()))
            series = Series(str(number), shape, dtype, hdu.name, auxiliary, default=not found)
            place = {key: hdu.fileinfo()[key] for key in ("datLoc", "datSpan")}
            found[series] = partial(_raster, path, series, hdu.header.copy(), place, tile)
    return found


READER = reader_of(_images)
