"""GeoTIFF: where the pixels lie on a map."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from tifffile import DATATYPE, TiffPage

from nlm_stream.formats.metadata.calibration import Calibration, calibration_of, positive
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.raster import Placement, Raster

Tags: TypeAlias = Mapping[int, Any]
"""The value of each GeoTIFF tag, by its code."""

_SCALE, _TIE_POINTS, _MATRIX, _KEYS, _CAMERA_MODEL = 33550, 33922, 34264, 34735, 50844
TYPES = {
    **dict.fromkeys((_SCALE, _TIE_POINTS, _MATRIX, 34736, _CAMERA_MODEL), DATATYPE.DOUBLE),
    _KEYS: DATATYPE.SHORT,
    34737: DATATYPE.ASCII,
}
_RASTER_TYPE_KEY, _LINEAR_UNIT_KEY = 1025, 3076
_PIXEL_IS_POINT = 2
_UNITS = {9001: "meter", 9002: "foot"}


def read_tags(page: TiffPage) -> Tags:
    return {code: _stored(page, code) for code in TYPES if code in page.tags}


def _stored(page: TiffPage, code: int) -> Any:
    if TYPES[code] == DATATYPE.ASCII:
        # Keys point into this text by position, and tifffile's value is stripped and decoded.
        return page.tags[code].astuple()[3].rstrip(b"\0")
    return tuple(np.ravel(page.tags[code].value).tolist())


def _key(tags: Tags, wanted: int) -> int:
    """The value of a key that is one number, or 0."""
    keys = tags.get(_KEYS, ())
    places = range(4, len(keys) - 3, 4)
    return next((keys[i + 3] for i in places if keys[i : i + 2] == (wanted, 0)), 0)


def _transform(tags: Tags) -> NDArray[np.float64] | None:
    """The matrix from (column, row, 1) to the map's (x, y), unless there are only tie points."""
    if len(tags.get(_MATRIX, ())) == 16:
        return np.reshape(tags[_MATRIX], (4, 4))[:2, [0, 1, 3]].astype(float)
    if len(tags.get(_SCALE, ())) < 2:
        return None
    (across, down), (column, row, _, x, y) = tags[_SCALE][:2], (*_ties(tags), [0] * 6)[0][:5]
    return np.array([[across, 0, x - column * across], [0, -down, y + row * down]], float)


def _ties(tags: Tags) -> NDArray[np.float64]:
    numbers = tags.get(_TIE_POINTS, ())
    return np.array(numbers[: len(numbers) // 6 * 6], float).reshape(-1, 6)


def read_calibration(tags: Tags) -> Calibration:
    transform = _transform(tags)
    steps = () if transform is None else map(positive, np.hypot(*transform[:, :2]))
    scale = {axis: step for axis, step in zip("xy", steps, strict=False) if step}
    unit = _UNITS.get(_key(tags, _LINEAR_UNIT_KEY))
    return Calibration(scale=scale, units=dict.fromkeys(scale, unit) if unit else {})


def read_placement(tags: Tags) -> Placement | None:
    transform = _transform(tags)
    if transform is None:
        return None
    centre = 0 if _key(tags, _RASTER_TYPE_KEY) == _PIXEL_IS_POINT else 0.5
    across, down, _ = map(tuple, transform.T.tolist())
    return Placement("GeoTIFF", tuple((transform @ (centre, centre, 1)).tolist()), (down, across))


def moved(tags: Tags, raster: Raster) -> Tags:
    """The tags made true of a region of their image, and of a pixel size given since."""
    start = dict(zip(raster.axes, raster.start, strict=False))
    column, row = start.get("x", 0), start.get("y", 0)
    stated, given = read_calibration(tags), calibration_of(raster)
    factors = [1.0, 1.0]
    for index, axis in enumerate("xy"):
        # A size in meters says nothing about a grid in degrees, which then stays as it is.
        size = convert(given.scale.get(axis), given.units.get(axis), stated.units.get(axis))
        if size and axis in stated.scale:
            factors[index] = size / stated.scale[axis]
    if (column, row, *factors) == (0, 0, 1, 1):
        return tags

    result, transform = dict(tags), _transform(tags)
    if transform is None:
        result[_TIE_POINTS] = tuple((_ties(tags) - (column, row, 0, 0, 0, 0)).ravel().tolist())
    else:
        transform[:, :2] *= factors
        transform[:, 2] = transform @ (column, row, 1)
        if len(tags.get(_MATRIX, ())) == 16:
            matrix = np.array(tags[_MATRIX], float).reshape(4, 4)
            matrix[:2, [0, 1, 3]] = transform
            result[_MATRIX] = tuple(matrix.ravel().tolist())
        else:
            (across, _, x), (_, up, y) = transform.tolist()
            result[_SCALE] = (across, -up, *tags[_SCALE][2:])
            result[_TIE_POINTS] = (0.0, 0.0, 0.0, x, y, (*_ties(tags), [0.0] * 6)[0][5])
    if len(model := tags.get(_CAMERA_MODEL, ())) > 3:
        result[_CAMERA_MODEL] = (*model[:2], model[2] - row, model[3] - column, *model[4:])
    return {code: value for code, value in result.items() if value}
