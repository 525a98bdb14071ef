"""The tags that travel from a TIFF input to a TIFF output, through `Raster.native`."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from nlm_stream.formats.metadata.appearance import (
    COLOUR_MODEL,
    COLOUR_PROFILE,
    ORIENTATION,
    PREMULTIPLIED,
    implied_colour_model,
)
from nlm_stream.formats.pictures.palette import COLOUR_TABLE
from nlm_stream.formats.pictures.resolution import PRINT_RESOLUTION
from nlm_stream.formats.raster import Raster

Tag: TypeAlias = tuple[int, int, int, Any, bool]
"""Code, type, count, value, and whether only the first page gets it: tifffile's `extratags`."""

GEOREFERENCING = "georeferencing"
"""The value of each GeoTIFF tag, by its code."""
_GDAL_METADATA = "GDAL metadata"
KEPT = (
    *(GEOREFERENCING, _GDAL_METADATA, PRINT_RESOLUTION),
    *(COLOUR_MODEL, COLOUR_TABLE, COLOUR_PROFILE, PREMULTIPLIED, ORIENTATION),
)

_GEO_TYPES = {
    **dict.fromkeys((33550, 33922, 34264, 34736, 50844), DATATYPE.DOUBLE),
    34735: DATATYPE.SHORT,
    34737: DATATYPE.ASCII,
}
_ORIENTATION, _ICC, _GDAL, _NODATA = 274, 34675, 42112, 42113
_STATISTICS = re.compile(r'\s*<Item name="STATISTICS_.*?</Item>', re.DOTALL)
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
    geo = {code: _stored(page, code) for code in _GEO_TYPES if code in tags}
    gdal = _STATISTICS.sub("", str(tags.valueof(_GDAL, "")))
    model = _colour_model(page)
    implied = implied_colour_model(page.samplesperpixel, read_alpha(page))
    has_table = page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None
    found = {
        GEOREFERENCING: geo,
        _GDAL_METADATA: "<Item" in gdal and gdal,
        COLOUR_MODEL: model != implied and model,
        COLOUR_TABLE: has_table and np.asarray(page.colormap, "<u2").tobytes(),
        COLOUR_PROFILE: isinstance(tags.valueof(_ICC), bytes) and tags.valueof(_ICC),
        PREMULTIPLIED: EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        ORIENTATION: tags.valueof(_ORIENTATION) in range(2, 9) and int(tags.valueof(_ORIENTATION)),
    }
    return {key: value for key, value in found.items() if value}


def _stored(page: TiffPage, code: int) -> Any:
    if _GEO_TYPES[code] == DATATYPE.ASCII:
        # Keys point into this text by position, and tifffile's value is stripped and decoded.
        return page.tags[code].astuple()[3].rstrip(b"\0")
    return tuple(np.ravel(page.tags[code].value).tolist())


def _colour_model(page: TiffPage) -> str:
    if "PhotometricInterpretation" not in page.tags:
        return implied_colour_model(page.samplesperpixel, read_alpha(page))
    model = getattr(page.photometric, "name", "").lower()
    if model == "ycbcr" and page.compression in (*_JPEG, 33003) and page.planarconfig == 1:
        return "rgb"  # The codec converts it.
    return model if model in _BASE_SAMPLES else "minisblack"


def colour_options(raster: Raster, samples: int) -> dict[str, Any]:
    """tifffile's options for pages with this many of the raster's colour samples."""
    model = raster.native.get(COLOUR_MODEL)
    if model is None or _BASE_SAMPLES[model] > samples:
        model = implied_colour_model(samples, raster.alpha) if "s" in raster.axes else "minisblack"
    table = np.frombuffer(raster.native.get(COLOUR_TABLE, b""), "<u2").reshape(3, -1)
    if samples == 1 and raster.pixels.dtype == np.uint8 and table.shape[1] == 256:
        return {"photometric": "palette", "colormap": table}
    alpha = "assocalpha" if PREMULTIPLIED in raster.native else "unassalpha"
    extras = range(_BASE_SAMPLES[model], samples)
    return {
        "photometric": model,
        "extrasamples": [alpha if i in raster.alpha else "unspecified" for i in extras] or None,
    }


def extra_tags(raster: Raster) -> list[Tag]:
    native = raster.native
    values: list[tuple[int, int, Any]] = [
        (code, _GEO_TYPES[code], value) for code, value in native.get(GEOREFERENCING, {}).items()
    ]
    if _GDAL_METADATA in native:
        values.append((_GDAL, DATATYPE.ASCII, native[_GDAL_METADATA].encode()))
    if COLOUR_PROFILE in native:
        values.append((_ICC, DATATYPE.UNDEFINED, native[COLOUR_PROFILE]))
    if ORIENTATION in native:
        values.append((_ORIENTATION, DATATYPE.SHORT, (native[ORIENTATION],)))
    if raster.nodata is not None:
        values.append((_NODATA, DATATYPE.ASCII, _number_text(raster.nodata).encode()))
    return [(code, kind, len(value), value, code != _ORIENTATION) for code, kind, value in values]


def _number_text(number: float) -> str:
    return (
        str(int(number)) if abs(number) <= 2**64 and number == int(number) else str(float(number))
    )


def geo_keys(geo: Mapping[int, Any]) -> dict[int, int]:
    """The GeoTIFF keys whose value is one number."""
    keys = geo.get(34735, ())
    return {keys[i]: keys[i + 3] for i in range(4, len(keys) - 3, 4) if keys[i + 1] == 0}
