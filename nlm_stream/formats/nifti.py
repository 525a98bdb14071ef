"""NIfTI 1 and 2. The axes are x, y, z, t, so that the array is the one nibabel gives."""

import gzip
import json
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.format import (
    Finished,
    Reader,
    Storage,
    Writer,
    losses,
    refuse_storage,
)
from nlm_stream.formats.metadata.steps import POSITION, origin_of
from nlm_stream.formats.metadata.units import convert, decimal_size, is_length, is_time
from nlm_stream.formats.raster import Pixels, Placement, Raster, Series
from nlm_stream.formats.raw import SLAB_MEMORY, open_raw, slabs
from nlm_stream.formats.views import Mapped
from nlm_stream.storage.gzipped import read_start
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
_LABELS = 1002
_CIFTI = range(3000, 3100)


def _header(path: str) -> Any:
    """Without its extensions."""
    start = read_start(path, 540)
    if start[4:7] == b"n+2":
        return nibabel.Nifti2Header(start, check=False)
    if start[344:347] == b"n+1":
        return nibabel.Nifti1Header(start[:348], check=False)
    if start[344:347] == b"ni1" or start[4:7] == b"ni2":
        raise InputError(
            f"{path} is the header of a pair of .hdr and .img files, which is not read. "
            "Convert it to one .nii file, for example with nibabel's nib-convert."
        )
    raise ValueError("it has no NIfTI header")


def _offset(header: Any) -> int:
    # The standard takes an offset inside the header for the first one after it.
    return max(header.get_data_offset(), header.single_vox_offset)


def _extensions(path: str, header: Any) -> list[tuple[int, bytes]]:
    content = read_start(path, _offset(header))[header.single_vox_offset - 4 :]
    found, file = [], BytesIO(content[4:])
    # Each has its size and its code, and what follows the last may be padding.
    while content[0] and len(start := file.read(8)) == 8:
        size, code = np.frombuffer(start, f"{header.endianness}i4").tolist()
        if size < 8:
            break
        found.append((code, file.read(size - 8).rstrip(b"\0")))
    return found


def _provenance(extensions: list[tuple[int, bytes]]) -> dict[str, Any]:
    for _, content in extensions:
        if content.startswith(_PROVENANCE_START):
            with suppress(ValueError, TypeError):
                return dict(json.loads(content)["nlm_stream"])
    return {}


def _pixels(path: str, header: Any) -> Pixels:
    shape, dtype, offset = header.get_data_shape(), header.get_data_dtype(), _offset(header)
    if not 1 <= header["dim"][0] <= len(_AXES) or not dtype.itemsize:
        raise ValueError("its header gives no valid shape and type")
    if int(header["intent_code"]) in _CIFTI:
        raise InputError(
            f"{path} is a CIFTI file, whose values lie on surfaces and not on a grid. "
            "Denoise the volume that it was made from."
        )
    order = range(len(shape) - 1, -1, -1)
    if dtype.names:
        stored_shape = (*shape[::-1], len(dtype.names))
        return open_raw(path, offset, stored_shape, np.dtype(np.uint8), (*order, len(shape)))
    stored = open_raw(path, offset, shape[::-1], dtype, order)
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    # The reference library takes what is not finite for 0, and a slope of 0 for none.
    slope, intercept = np.nan_to_num([slope, intercept], posinf=0, neginf=0).tolist()
    if not slope or (slope, intercept) == (1, 0) or dtype.kind == "c":
        return stored
    return Mapped(stored, partial(_scaled, slope, intercept), _exact_type(dtype, slope, intercept))


def _scaled(slope: float, intercept: float, stored: NDArray[Any]) -> NDArray[Any]:
    return stored.astype(np.float64) * slope + intercept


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
    ndim = len(header.get_data_shape())
    axes = _AXES[:ndim] + "s" * (len(pixels.shape) - ndim)
    sizes = [*_sizes(header)[:ndim], *[(None, None)] * len(axes)][: len(axes)]
    extensions = _extensions(path, header)
    foreign = tuple(item for item in extensions if not item[1].startswith(_PROVENANCE_START))
    labelled = f"{path} says that it holds labels, which denoising mixes into meaningless numbers."
    placement, origin = _placement(header), None
    if placement:
        factor = convert(1, "millimeter", sizes[0][1]) or 1
        origin = origin_of(np.multiply(placement.corner, factor), placement.steps, axes)
    return Raster(
        pixels,
        axes,
        scale=tuple(step for step, _ in sizes),
        units=tuple(unit for _, unit in sizes),
        alpha=(3,) if axes[-1] == "s" and pixels.shape[-1] == 4 else (),
        native={_AFFINE: header.binaryblock, **({_EXTENSIONS: foreign} if foreign else {})},
        files=(path,),
        warnings=(labelled,) if header["intent_code"] == _LABELS else (),
        origin=origin or (),
        placement=placement,
        provenance=_provenance(extensions),
    )


def _sizes(header: Any) -> list[tuple[float | None, str | None]]:
    """The step and its unit along x, y, z and t."""
    codes = int(header["xyzt_units"])
    length, time = _LENGTH_CODES.get(codes & 7), _TIME_CODES.get(codes & 56)
    steps = [decimal_size(step) for step in header["pixdim"][1:5]]
    if time is None and steps[3] == 1:
        steps[3] = None
    return list(zip(steps, (length, length, length, time), strict=True))


def _placement(header: Any) -> Placement | None:
    """In millimeters, which is also what files without a unit mean."""
    if not header["sform_code"] and not header["qform_code"]:
        return None
    affine = header.get_sform() if header["sform_code"] else _qform(header)
    affine = affine[:3] * (convert(1, _sizes(header)[0][1], "millimeter") or 1)
    steps = affine.T[: min(3, len(header.get_data_shape()))].tolist()
    return Placement("NIfTI", tuple(affine[:, 3].tolist()), tuple(map(tuple, steps)))


def _qform(header: Any) -> NDArray[Any]:
    """As the reference library reads it. nibabel refuses some flaws that real files have."""
    header = header.copy()
    header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *abs(header["pixdim"][1:4])]
    names = ("quatern_b", "quatern_c", "quatern_d")
    length = max(1.0, float(np.linalg.norm([float(header[name]) for name in names])))
    for name in names:
        header[name] = header[name] / length
    return header.get_qform()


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
    content = raster.native[_AFFINE]
    kind = nibabel.Nifti1Header if len(content) == 348 else nibabel.Nifti2Header
    return kind(content, check=False).as_byteswapped("=")


def _output_header(raster: Raster) -> Any:
    pixels, slots, colour = raster.pixels, _slots(raster), _colour_axis(raster)
    if _AFFINE in raster.native:
        header = _input_header(raster)
        header.set_data_shape(pixels.shape[: len(slots)])
        # Setting the shape resets the steps of the axes that the image lacks.
        header["pixdim"] = _input_header(raster)["pixdim"]
        _move(header, raster)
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
    placed = _is_placed(raster)
    length = "millimeter" if placed else length
    time = time if time in (None, *_TIME_CODES.values()) else "second"
    targets = (length, length, length, time)
    steps = [convert(*size, to) or 1 for size, to in zip(sizes, targets, strict=True)]
    header["pixdim"][1:5] = steps
    codes = _LENGTH_CODES | _TIME_CODES
    header["xyzt_units"] = sum(code for code, unit in codes.items() if unit in (length, time))
    origin = raster.origin or (0.0,) * len(raster.axes)
    places = [
        0.0 if a is None else origin[a] * step / (raster.scale[a] or 1)
        for a, step in zip(slots, steps, strict=True)
    ]
    header["toffset"] = places[3]
    if placed:
        affine = _placed_affine(raster, slots[:3], steps[:3])
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        if not np.allclose(header.get_qform(), affine, atol=min(steps[:3]) / 1000):
            header["qform_code"] = 0  # It cannot say that slices lean.
    elif POSITION not in raster.native:  # Otherwise this would state a false left and right.
        header.set_sform(nibabel.affines.from_matvec(np.diag(steps[:3]), places[:3]), "aligned")


def _is_placed(raster: Raster) -> bool:
    """Whether another format has given the position in the scanner, in NIfTI's coordinates."""
    placement, space = raster.placement, sum(map(raster.axes.count, "zyx"))
    return placement is not None and (placement.system, len(placement.steps)) == ("NIfTI", space)


def _placed_affine(raster: Raster, slots: list[int | None], sizes: list[float]) -> NDArray[Any]:
    assert raster.placement is not None
    space = [axis for axis, letter in enumerate(raster.axes) if letter in "zyx"]
    steps = dict(zip(space, np.array(raster.placement.steps, float), strict=True))
    # The step of slices that lean is stated from centre to centre, or along their normal.
    normals = dict(zip(space, np.linalg.pinv(raster.placement.steps).T, strict=True))
    for axis, size in zip(slots, sizes, strict=True):
        if axis is not None and raster.scale[axis]:
            # Only a size that differs by more than rounding was given since.
            factors = size / np.linalg.norm(steps[axis]), size * np.linalg.norm(normals[axis])
            steps[axis] *= 1 if np.isclose(factors, 1, rtol=1e-4).any() else factors[0]
    start = raster.start or (0,) * len(raster.axes)
    corner = np.add(raster.placement.corner, sum(start[a] * step for a, step in steps.items()))
    normal = np.cross(*[steps[axis] for axis in slots if axis is not None][:2])
    columns = [normal / np.linalg.norm(normal) if a is None else steps[a] for a in slots]
    return nibabel.affines.from_matvec(np.transpose(columns), corner)


def _move(header: Any, raster: Raster) -> None:
    """Make the input's header true of a region of its image, and of a voxel size given since."""
    for axis, (step, unit) in enumerate(_sizes(header)[: len(header.get_data_shape())]):
        size, given = raster.scale[axis], raster.units[axis]
        if size and (size, given) != (step, unit):
            _resize(header, axis, size, given)
    start = [*raster.start[: len(header.get_data_shape())], 0, 0, 0, 0][:4]
    if any(start[:3]):
        if not header["sform_code"] and not header["qform_code"]:
            header.set_sform(_input_header(raster).get_base_affine(), "aligned")
        corner = [*start[:3], 1]
        for name in "xyz":
            header[f"srow_{name}"][3] = header[f"srow_{name}"] @ corner
        if header["qform_code"]:
            for name, place in zip("xyz", _qform(header) @ corner, strict=False):
                header[f"qoffset_{name}"] = place
    header["toffset"] += start[3] * header["pixdim"][4] if start[3] else 0
    if header["dim"][1:4].tolist() != _input_header(raster)["dim"][1:4].tolist():
        # The order in which slices were taken refers to all of them.
        header["slice_code"] = header["slice_start"] = header["slice_end"] = 0


def _resize(header: Any, axis: int, size: float, unit: str | None) -> None:
    if axis < 3 and is_length(unit) and _sizes(header)[axis][1] is None:
        code = next((code for code, name in _LENGTH_CODES.items() if name == unit), 3)
        header["xyzt_units"] = int(header["xyzt_units"]) & 56 | code
    header["pixdim"][axis + 1] = size = convert(size, unit, _sizes(header)[axis][1]) or size
    if axis < 3 and header["sform_code"]:
        sform = header.get_sform()
        sform[:3, axis] *= size / (np.linalg.norm(sform[:3, axis]) or 1)
        header.set_sform(sform, int(header["sform_code"]))


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "NIfTI")
    if raster.pixels.dtype == np.float16:
        raise InputError("NIfTI has no float16. Ask for dtype float32.")
    if len(_slots(raster)) > len(_AXES):
        raise InputError(f"NIfTI has no place for all the axes {raster.axes!r}. Write to .zarr.")
    kept = ["voxel size", "units", "time step", "origin", _AFFINE, _EXTENSIONS]
    kept += [POSITION] * _is_placed(raster)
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
