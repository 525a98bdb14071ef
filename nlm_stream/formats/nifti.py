"""NIfTI 1 and 2. The axes are x, y, z, t, so that the array is the one nibabel gives."""

import gzip
import json
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.formats.format import (
    Finished,
    Reader,
    Storage,
    Writer,
    import_extra,
    losses,
    refuse_storage,
)
from nlm_stream.formats.metadata.units import convert, decimal_size, is_length, is_time
from nlm_stream.formats.raster import Pixels, Raster, Series
from nlm_stream.formats.storage.gzipped import is_gzipped
from nlm_stream.formats.storage.raw import SLAB_MEMORY, open_raw, slabs
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.version import VERSION

nibabel = import_extra("nibabel", "nifti")

_AFFINE = "NIfTI affine"
"""In `Raster.native`: the header's bytes."""
_EXTENSIONS = "NIfTI extensions"
"""In `Raster.native`: the code and the content of each."""

_AXES = "xyztctt"
_LENGTH_CODES = {1: "meter", 2: "millimeter", 3: "micrometer"}
_TIME_CODES = {8: "second", 16: "millisecond", 24: "microsecond"}
_COLOURS = {3: "RGB", 4: "RGBA"}
_COMMENT = 6
_PROVENANCE_START = b'{"nlm_stream":'
_LONGEST_NIFTI1_SIDE = 32767


@dataclass(frozen=True)
class _Scaled:
    """The values that the stored numbers stand for."""

    stored: Pixels
    slope: float
    intercept: float
    dtype: np.dtype[Any]

    @property
    def shape(self) -> Shape:
        return self.stored.shape

    @property
    def chunks(self) -> Shape:
        return self.stored.chunks

    def __getitem__(self, region: Region) -> NDArray[Any]:
        values = self.stored[region].astype(np.float64) * self.slope + self.intercept
        return values.astype(self.dtype, copy=False)


def _header(path: str) -> Any:
    with (gzip.open if is_gzipped(path) else open)(path, "rb") as file:
        start = file.read(540)
        file.seek(0)
        if start[4:7] == b"n+2":
            return nibabel.Nifti2Header.from_fileobj(file, check=False)
        if start[344:347] == b"n+1":
            return nibabel.Nifti1Header.from_fileobj(file, check=False)
    raise ValueError("it has no NIfTI header")


def _pixels(path: str, header: Any) -> Pixels:
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    offset = header.get_data_offset() or header.single_vox_offset
    order = range(len(shape) - 1, -1, -1)
    if dtype.names:
        stored_shape = (*shape[::-1], len(dtype.names))
        return open_raw(path, offset, stored_shape, np.dtype(np.uint8), (*order, len(shape)))
    stored = open_raw(path, offset, shape[::-1], dtype, order)
    slope, intercept = header.get_slope_inter()
    if (slope, intercept) in ((None, None), (1, 0)) or dtype.kind == "c":
        return stored
    return _Scaled(stored, slope, intercept, _exact_type(dtype, slope, intercept))


def _exact_type(stored: np.dtype[Any], slope: float, intercept: float) -> np.dtype[Any]:
    """The smallest float type that holds every scaled value."""
    if stored.kind in "iu" and stored.itemsize <= 2:
        values = np.arange(np.iinfo(stored).min, np.iinfo(stored).max + 1) * slope + intercept
        with np.errstate(over="ignore"):
            if np.array_equal(values, values.astype(np.float32)):
                return np.dtype(np.float32)
    return np.dtype(np.float64)


def _series(path: str) -> list[Series]:
    pixels = _pixels(path, _header(path))
    return [Series("0", pixels.shape, pixels.dtype)]


def _read(path: str, series: Series) -> Raster:
    header = _header(path)
    pixels = _pixels(path, header)
    ndim, codes = len(header.get_data_shape()), int(header["xyzt_units"])
    axes = _AXES[:ndim] + "s" * (len(pixels.shape) - ndim)
    length, time = _LENGTH_CODES.get(codes & 7), _TIME_CODES.get(codes & 56)
    steps = [decimal_size(step) for step in header["pixdim"][1:5]]
    if time is None and steps[3] == 1:
        steps[3] = None
    unknown = [None] * len(axes)
    scale = (*steps[:ndim], *unknown)[: len(axes)]
    units = (*[length, length, length, time][:ndim], *unknown)[: len(axes)]
    native: dict[str, Any] = {_AFFINE: header.binaryblock}
    extensions = tuple((item.get_code(), item.content) for item in header.extensions)
    if foreign := tuple(item for item in extensions if not item[1].startswith(_PROVENANCE_START)):
        native[_EXTENSIONS] = foreign
    alpha = (3,) if axes[-1] == "s" and pixels.shape[-1] == 4 else ()
    return Raster(pixels, axes, scale, units, alpha=alpha, native=native, files=(path,))


def _colour_axis(raster: Raster) -> int | None:
    """The axis that is stored as the bytes of an RGB or RGBA value."""
    if _AFFINE in raster.native:
        return len(raster.axes) - 1 if _input_header(raster).get_data_dtype().names else None
    axis = raster.axes.find("s")
    fits = axis >= 0 and raster.pixels.shape[axis] in _COLOURS and raster.pixels.dtype == np.uint8
    return axis if fits else None


def _slots(raster: Raster) -> list[int | None]:
    """The raster's axis for each of the file's, with `None` for a filler of length 1."""
    rest = [axis for axis in range(len(raster.axes)) if axis != _colour_axis(raster)]
    if _AFFINE in raster.native:
        # The affine refers to the input's order, whatever its axes have been called since.
        return [*rest]
    # Many tools take only three axes, so those that hold nothing are left out.
    rest = [axis for axis in rest if raster.axes[axis] in "zyx" or raster.pixels.shape[axis] > 1]
    slots = [
        next((axis for axis in rest if raster.axes[axis] in letters), None)
        for letters in ("x", "y", "z", "t", "cs")
    ]
    slots += [axis for axis in rest if axis not in slots]
    while slots[-1] is None:
        slots.pop()
    return slots


def _input_header(raster: Raster) -> Any:
    block = raster.native[_AFFINE]
    kind = nibabel.Nifti1Header if len(block) == 348 else nibabel.Nifti2Header
    return kind(block, check=False).as_byteswapped("=")


def _output_header(raster: Raster) -> Any:
    pixels, slots, colour = raster.pixels, _slots(raster), _colour_axis(raster)
    if _AFFINE in raster.native:
        header = _input_header(raster)
    else:
        shape = tuple(1 if axis is None else pixels.shape[axis] for axis in slots)
        fits = max(shape) <= _LONGEST_NIFTI1_SIDE
        header = nibabel.Nifti1Header() if fits else nibabel.Nifti2Header()
        header.set_data_shape(shape)
        _calibrate(header, raster, [*slots, None, None, None][:4])
    header.set_data_dtype(pixels.dtype if colour is None else _COLOURS[pixels.shape[colour]])
    header.set_slope_inter(1, 0)
    return header


def _calibrate(header: Any, raster: Raster, slots: list[int | None]) -> None:
    sizes = [(None, None) if a is None else (raster.scale[a], raster.units[a]) for a in slots]
    length = next((unit for _, unit in sizes[:3] if is_length(unit)), None)
    time = sizes[3][1] if is_time(sizes[3][1]) else None
    length = length if length in (None, *_LENGTH_CODES.values()) else "micrometer"
    time = time if time in (None, *_TIME_CODES.values()) else "second"
    targets = (length, length, length, time)
    steps = [convert(*size, to) or 1 for size, to in zip(sizes, targets, strict=True)]
    header["pixdim"][1:5] = steps
    codes = _LENGTH_CODES | _TIME_CODES
    header["xyzt_units"] = sum(code for code, unit in codes.items() if unit in (length, time))
    header.set_sform(np.diag([*steps[:3], 1]), "aligned")


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "NIfTI")
    if raster.pixels.dtype == np.float16:
        raise InputError("NIfTI has no float16. Ask for dtype float32.")
    if len(_slots(raster)) > len(_AXES):
        raise InputError(f"NIfTI has no place for all the axes {raster.axes!r}. Write to .zarr.")
    kept = ["voxel size", "units", "time step", _AFFINE, _EXTENSIONS]
    in_colour = _colour_axis(raster) is not None
    if in_colour and raster.pixels.dtype != np.uint8:
        raise InputError("NIfTI keeps colour only as uint8. Leave out dtype, or write to .zarr.")
    warnings = losses(raster, "NIfTI", kept + ["alpha"] * (in_colour and raster.alpha == (3,)))
    if "s" in raster.axes and not in_colour and _AFFINE not in raster.native:
        warnings.append("NIfTI keeps colour only as uint8 RGB, so the samples become channels.")
    return warnings


def _write(path: Path, finished: Finished) -> None:
    raster = finished.raster
    header = _output_header(raster)
    provenance = json.dumps({"nlm_stream": dict(finished.provenance)}).encode()
    for code, content in (*raster.native.get(_EXTENSIONS, ()), (_COMMENT, provenance)):
        header.extensions.append(nibabel.nifti1.Nifti1Extension(code, content))
    header["descrip"] = header["descrip"].item() or f"nlm-stream {VERSION}"
    header["vox_offset"] = 0  # Makes nibabel count the extensions.
    order = [axis for axis in reversed(_slots(raster)) if axis is not None]
    order += [axis for axis in range(len(raster.axes)) if axis not in order]
    with _create(path) as file:
        header.write_to(file)
        for slab in slabs(raster.pixels, order, raster.pixels.dtype):
            file.write(slab.data)


def _create(path: Path) -> IO[bytes] | gzip.GzipFile:
    if path.suffix.lower() == ".gz":
        return gzip.GzipFile(path, "wb", compresslevel=1, mtime=0)
    return path.open("wb")


READER = Reader(_series, _read)
WRITER = Writer(_check, _write, lambda raster: SLAB_MEMORY)
