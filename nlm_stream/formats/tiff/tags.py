"""The tags that travel from a TIFF input to a TIFF output, through `Raster.native`."""

import re
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from tifffile import DATATYPE, EXTRASAMPLE, TiffPage

from nlm_stream.formats.metadata.appearance import (
    CHANNEL_TABLES,
    COLOUR_MODEL,
    COLOUR_PROFILE,
    ORIENTATION,
    PREMULTIPLIED,
    implied_colour_model,
)
from nlm_stream.formats.pictures.resolution import PRINT_RESOLUTION
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import geo

Tag: TypeAlias = tuple[int, int, int, Any, bool]
"""Code, type, count, value, and whether only the first page gets it: tifffile's `extratags`."""

GEOREFERENCING = "georeferencing"
"""The value of each GeoTIFF tag, by its code."""
VALUE_CALIBRATION = "calibration of values"
"""The lines of ImageJ's description that turn stored numbers into values, by their keys."""
_GDAL_METADATA = "GDAL metadata"
_GDAL_SCALING = "scale and offset of values"
KEPT = (
    *(GEOREFERENCING, _GDAL_METADATA, _GDAL_SCALING, PRINT_RESOLUTION),
    *(COLOUR_MODEL, COLOUR_PROFILE, PREMULTIPLIED, ORIENTATION),
)

_ORIENTATION, _ICC, _GDAL, _NODATA = 274, 34675, 42112, 42113
_STATISTICS = re.compile(r'\s*<Item name="STATISTICS_.*?</Item>', re.DOTALL)
_SCALING = re.compile(r'role="(scale|offset)">(-?\d+\.?\d*(?:e[-+]?\d+)?)<')
_OF_A_BAND = re.compile(r'(<Item [^>]*sample=")(\d+)(".*?</Item>)', re.DOTALL)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_BASE_SAMPLES = {"minisblack": 1, "miniswhite": 1, "rgb": 3, "ycbcr": 3, "separated": 4}
_JPEG = (6, 7, 33007, 34892)


def read_alpha(page: TiffPage) -> tuple[int, ...]:
    first = page.samplesperpixel - len(page.extrasamples)
    extras = enumerate(page.extrasamples, first)
    return tuple(index for index, kind in extras if kind in _ALPHAS and index > 0)


def read_nodata(page: TiffPage) -> float | None:
    text = str(page.tags.valueof(_NODATA)).strip().replace(",", ".")
    with suppress(ValueError):
        return int(text) if text.lstrip("-").isdigit() else float(text)
    return None


def read_native(page: TiffPage) -> dict[str, Any]:
    tags = page.tags
    gdal = _STATISTICS.sub("", str(tags.valueof(_GDAL, "")))
    model = _colour_model(page)
    implied = implied_colour_model(page.samplesperpixel, read_alpha(page))
    found = {
        GEOREFERENCING: geo.read_tags(page),
        _GDAL_METADATA: "<Item" in gdal and gdal,
        _GDAL_SCALING: any(float(n) != (role == "scale") for role, n in _SCALING.findall(gdal)),
        COLOUR_MODEL: model != implied and model,
        COLOUR_PROFILE: isinstance(tags.valueof(_ICC), bytes) and tags.valueof(_ICC),
        PREMULTIPLIED: EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        ORIENTATION: tags.valueof(_ORIENTATION) in range(2, 9) and int(tags.valueof(_ORIENTATION)),
    }
    return {key: value for key, value in found.items() if value}


def _colour_model(page: TiffPage) -> str:
    if "PhotometricInterpretation" not in page.tags:
        return implied_colour_model(page.samplesperpixel, read_alpha(page))
    model = getattr(page.photometric, "name", "").lower()
    if model == "ycbcr" and page.compression in (*_JPEG, 33003) and page.planarconfig == 1:
        return "rgb"  # The codec converts it.
    return model if model in _BASE_SAMPLES else "minisblack"


def kept(raster: Raster) -> list[str]:
    """The keys of `native` that `colour_options` and `extra_tags` put into any TIFF file."""
    return [*KEPT, *[CHANNEL_TABLES] * (_palette(raster) is not None)]


def _palette(raster: Raster) -> NDArray[np.uint16] | None:
    tables = raster.native.get(CHANNEL_TABLES, ())
    samples = dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("s", 1)
    if (raster.pixels.dtype, len(tables), samples) != (np.uint8, 1, 1):
        return None
    return np.frombuffer(tables[0], np.uint8).reshape(3, 256).astype(np.uint16) * 257


def colour_options(raster: Raster, samples: int) -> dict[str, Any]:
    """tifffile's options for pages with this many of the raster's colour samples."""
    model = raster.native.get(COLOUR_MODEL)
    if model is None or _BASE_SAMPLES[model] > samples:
        model = implied_colour_model(samples, raster.alpha) if "s" in raster.axes else "minisblack"
    if samples == 1 and (palette := _palette(raster)) is not None:
        return {"photometric": "palette", "colormap": palette}
    alpha = "assocalpha" if PREMULTIPLIED in raster.native else "unassalpha"
    extras = range(_BASE_SAMPLES[model], samples)
    return {
        "photometric": model,
        "extrasamples": [alpha if i in raster.alpha else "unspecified" for i in extras] or None,
    }


def extra_tags(raster: Raster) -> list[Tag]:
    native = raster.native
    places = geo.moved(native.get(GEOREFERENCING, {}), raster)
    values: list[tuple[int, int, Any]] = [(c, geo.TYPES[c], value) for c, value in places.items()]
    if _GDAL_METADATA in native:
        values.append((_GDAL, DATATYPE.ASCII, _of_bands(native[_GDAL_METADATA], raster).encode()))
    if COLOUR_PROFILE in native:
        values.append((_ICC, DATATYPE.UNDEFINED, native[COLOUR_PROFILE]))
    if ORIENTATION in native:
        values.append((_ORIENTATION, DATATYPE.SHORT, (native[ORIENTATION],)))
    if raster.nodata is not None:
        values.append((_NODATA, DATATYPE.ASCII, _number_text(raster.nodata).encode()))
    return [(code, kind, len(value), value, code != _ORIENTATION) for code, kind, value in values]


def _of_bands(gdal: str, raster: Raster) -> str:
    """GDAL's metadata of the bands that a region holds, under their new numbers."""
    spans = zip(raster.axes, raster.start, raster.pixels.shape, strict=False)
    bands = next((range(first, first + n) for axis, first, n in spans if axis in "cs"), None)

    def renumbered(item: re.Match[str]) -> str:
        number = int(item[2])
        return f"{item[1]}{number - bands.start}{item[3]}" if bands and number in bands else ""

    return gdal if bands is None else _OF_A_BAND.sub(renumbered, gdal)


def _number_text(number: float) -> str:
    return (
        str(int(number)) if abs(number) <= 2**64 and number == int(number) else str(float(number))
    )
