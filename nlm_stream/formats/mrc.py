"""MRC maps, tomograms and stacks. The array is the one mrcfile gives."""

import re
from math import isfinite, prod, sqrt
from pathlib import Path
from typing import Any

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
from nlm_stream.formats.metadata.steps import origin_of
from nlm_stream.formats.metadata.units import convert, decimal_size
from nlm_stream.formats.raster import Placement, Raster, Series
from nlm_stream.formats.raw import SLAB_MEMORY, RawPixels, open_raw, slabs
from nlm_stream.storage.gzipped import read_start

mrcfile = import_extra("mrcfile", "mrc")

_HEADER = "MRC origin and labels"
"""In `Raster.native`: the header's bytes."""
_EXTENDED = "MRC extended header"

_LAYOUT = mrcfile.dtypes.HEADER_DTYPE
_MODES = {"int8": 0, "int16": 1, "float32": 2, "uint8": 6, "uint16": 6, "float16": 12}
_IMAGE_STACK, _VOLUME, _VOLUME_STACK = 0, 1, 401
_STACK_SUFFIXES = (".mrcs", ".st", ".ali")
_LABEL = re.compile(r"nlm-stream (?P<version>\S+): (?P<method>[^,]+)(?:, job (?P<job>\w+))?")
_IMOD_STAMP = 1146047817
_IMOD_SIGNED, _IMOD_USUAL_ORIGIN = 1, 4
_PRIISM_STAMP = -16224
_OF_A_CAMERA = (b"FEI1", b"FEI2", b"SERI", b"AGAR")
"""Extended headers with a record for each exposure."""
_OF_A_CRYSTAL = (b"CCP4", b"MRCO")


def _byte_order(content: bytes) -> str:
    # Old files have no machine stamp, but only one byte order gives them small numbers.
    mode, axis = np.frombuffer(content, "<u4")[[3, 16]]
    return "<" if max(mode, axis) < 2**16 else ">"


def _parse(content: bytes) -> Any:
    layout = np.dtype((np.record, _LAYOUT.newbyteorder(_byte_order(content))))
    return np.recarray((), layout, buf=bytearray(content))


def _imod_flags(content: bytes) -> int | None:
    stamp, flags = np.frombuffer(content, f"{_byte_order(content)}i4")[38:40]
    return int(flags) if stamp == _IMOD_STAMP else None


def _open(path: str) -> tuple[Any, RawPixels]:
    content = read_start(path, _LAYOUT.itemsize)
    if len(content) < _LAYOUT.itemsize:
        raise EOFError("it is shorter than an MRC header")
    header = _parse(content)
    stamp, times, waves = np.frombuffer(content, f"{_byte_order(content)}i2")[[48, 90, 98]]
    if stamp == _PRIISM_STAMP and max(times, waves) > 1:
        raise InputError(
            f"{path} is a DeltaVision or Priism file, whose sections mix channels or times. "
            "Convert it to OME-TIFF, for example with Bio-Formats' bfconvert."
        )
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or has MRC mode {header.mode}, which is not read. "
            "Convert it to mode 0, 1, 2, 6 or 12, for example with IMOD's newstack."
        ) from error
    if header.mode == 0 and _has_unsigned_bytes(header, _imod_flags(content)):
        dtype = np.dtype(np.uint8)
    shape = mrcfile.utils.data_shape_from_header(header)
    if header.nsymbt < 0 or prod(shape[:-2]) != header.nz:
        raise ValueError("its header contradicts itself")
    offset = _LAYOUT.itemsize + int(header.nsymbt)
    return header, open_raw(path, offset, shape, dtype, range(len(shape)))


def _has_unsigned_bytes(header: Any, imod_flags: int | None) -> bool:
    """Before the standard of 2014 they often were, which the stated range gives away."""
    if imod_flags is not None:
        return not imod_flags & _IMOD_SIGNED
    return bool(header.dmin >= 0 and 127 < header.dmax <= 255)


def _series(path: str) -> list[Series]:
    _, pixels = _open(path)
    return [Series("0", pixels.shape, pixels.dtype)]


def _read(path: str, series: Series) -> Raster:
    header, pixels = _open(path)
    space, steps = _space(header), _steps(header)
    # Tomograms often claim to be stacks too, but then sample the cell with all their sections.
    stack = header.ispg == _IMAGE_STACK and (header.mz == 1 or header.exttyp in _OF_A_CAMERA)
    stack = stack or path.lower().endswith(_STACK_SUFFIXES)
    axes = ("t" + ("t" if stack else space[0]) + space[1:])[-len(pixels.shape) :]
    scale = tuple(map(steps.get, axes))
    native = {_HEADER: header.tobytes()}
    if header.nsymbt:
        native[_EXTENDED] = read_start(path, pixels.offset)[_LAYOUT.itemsize :]
    return Raster(
        pixels,
        axes,
        scale,
        units=tuple("angstrom" if step else None for step in scale),
        native=native,
        files=(path,),
        warnings=_surplus(pixels),
        origin=origin_of(_corner(header), (), axes) or (),
        placement=_placement(header, axes),
        provenance=_provenance(header),
    )


def _provenance(header: Any) -> dict[str, str]:
    """From the last label, since a program that changes the pixels adds one of its own."""
    last = _LABEL.fullmatch(b"".join(_labels(header)[-1:]).decode("latin-1").strip())
    return {key: text for key, text in last.groupdict().items() if text} if last else {}


def _labels(header: Any) -> list[bytes]:
    return [label for label in header.label if label.strip()]


def _space(header: Any) -> str:
    """The axes of the sections, the rows and the columns."""
    mapping = [int(header.maps), int(header.mapr), int(header.mapc)]
    return "".join("xyz"[n - 1] for n in mapping) if sorted(mapping) == [1, 2, 3] else "zyx"


def _steps(header: Any) -> dict[str, float | None]:
    with np.errstate(all="ignore"):
        sizes = {axis: header.cella[axis] / np.float64(header[f"m{axis}"]) for axis in "xyz"}
        return {axis: decimal_size(np.float32(size)) for axis, size in sizes.items()}


def _starts(header: Any) -> dict[str, str]:
    """For each axis, the field with the index of its first voxel, which crystallographers use."""
    return dict(zip(_space(header), ("nzstart", "nystart", "nxstart"), strict=True))


def _origin_sign(header: Any) -> int:
    flags = _imod_flags(header.tobytes())
    return -1 if flags is not None and not flags & _IMOD_USUAL_ORIGIN else 1


def _corner(header: Any) -> tuple[float, ...]:
    if any(header.origin.item()):
        return tuple(_origin_sign(header) * at for at in header.origin.item())
    return tuple(int(header[_starts(header)[a]]) * (_steps(header)[a] or 1) for a in "xyz")


def _placement(header: Any, axes: str) -> Placement | None:
    steps = _steps(header)
    if not all(steps[axis] for axis in axes if axis != "t"):
        return None
    along = [tuple((steps[a] or 0) * (a == axis) for a in "xyz") for axis in axes if axis != "t"]
    return Placement("MRC", _corner(header), tuple(along))


def _surplus(pixels: RawPixels) -> tuple[str, ...]:
    """A program that is stopped may have written more sections than it has counted."""
    section = prod(pixels.shape[-2:]) * pixels.dtype.itemsize
    end = pixels.offset + prod(pixels.shape) * pixels.dtype.itemsize
    more = 0 if pixels.gzipped else (Path(pixels.path).stat().st_size - end) // section
    warning = f"{pixels.path} has room for {more:,} more sections than its header counts."
    return (f"{warning} They are not read.",) if more > 0 else ()


def _order(raster: Raster) -> list[int]:
    """The raster's axes from the file's slowest to its fastest."""
    axes = range(len(raster.axes))
    if _HEADER in raster.native:
        return list(axes)
    return sorted(axes, key=lambda axis: "tcszyx".index(raster.axes[axis]))


def _new_header(raster: Raster) -> Any:
    shape, order = raster.pixels.shape, _order(raster)
    space = [axis for axis in order if raster.axes[axis] in "zyx"]
    depth, height, width = [1, *(shape[axis] for axis in space)][-3:]
    frames = prod(shape) // (depth * height * width)
    header = _parse(bytes(_LAYOUT.itemsize))
    header.nx, header.ny, header.nz = width, height, frames * depth
    header.mx, header.my, header.mz = width, height, depth
    header.ispg = _IMAGE_STACK if depth == 1 else _VOLUME if frames == 1 else _VOLUME_STACK
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.cellb = (90, 90, 90)
    for name, axis in zip("xyz", reversed(space), strict=False):
        step = convert(raster.scale[axis], raster.units[axis] or "angstrom", "angstrom")
        header.cella[name] = (step or 0) * shape[axis]
        if raster.origin:
            header.origin[name] = raster.origin[axis] * (step or 1) / (raster.scale[axis] or 1)
    return header


def _kept_header(raster: Raster) -> Any:
    """The input's header, made true of a region of its image and of a voxel size given since."""
    header, shape = _parse(raster.native[_HEADER]), raster.pixels.shape
    steps, starts, sign = _steps(header), _starts(header), _origin_sign(header)
    by_index = not any(header.origin.item()) and any(header[name] for name in starts.values())
    depth = header.mz if len(shape) == 4 else header.nz
    before = dict(zip(_space(header), map(int, (depth, header.ny, header.nx)), strict=True))
    for axis, name in zip(range(-1, -len(shape) - 1, -1), reversed(before), strict=False):
        if raster.axes[axis] == "t" and header[f"m{name}"] != before[name]:
            continue
        unit = raster.units[axis] or "angstrom"
        step = convert(raster.scale[axis], unit, "angstrom") or steps[name] or 0
        if (step, shape[axis]) != (steps[name] or 0, before[name]):
            # A crystal's cell is sampled by more voxels than its map holds, and stays as it is.
            if header[f"m{name}"] in (before[name], 0):
                header[f"m{name}"] = shape[axis]
            header.cella[name] = step * header[f"m{name}"]
        first = raster.start[axis] if raster.start else 0
        if by_index:
            header[starts[name]] += first
        else:
            header.origin[name] += sign * first * (step or 1)
    header.nx, header.ny, header.nz = shape[-1], shape[-2], prod(shape[:-2])
    return header


def _keeps_extended(raster: Raster) -> bool:
    """Records of sections no longer fit once some sections are left out."""
    if _HEADER not in raster.native:
        return False
    header = _parse(raster.native[_HEADER])
    return int(header.nz) == prod(raster.pixels.shape[:-2]) or header.exttyp in _OF_A_CRYSTAL


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "MRC")
    dtype = raster.pixels.dtype
    if dtype.name not in _MODES:
        raise InputError(f"MRC has no {dtype.name}. Ask for dtype float32, or write to .zarr.")
    kept = ["voxel size", "units", "origin", _HEADER] + [_EXTENDED] * _keeps_extended(raster)
    warnings = losses(raster, "MRC", kept)
    warnings.append("MRC records the version and the method, but has no room for the model.")
    if dtype == np.uint8:
        warnings.append("MRC has no uint8, so the same values are stored as uint16.")
    axes = list(zip(raster.axes, raster.pixels.shape, raster.scale, raster.units, strict=True))
    if any(axis in "zyx" and step and not unit for axis, _, step, unit in axes):
        warnings.append("The voxel size has no unit, and MRC will read it as ångströms.")
    stacked = "".join(axis for axis, length, _, _ in axes if axis not in "zyx" and length > 1)
    if stacked not in ("", "t"):
        warnings.append(f"MRC has one axis for frames, so the axes {stacked!r} are stored as that.")
    return warnings


class _Summary:
    """The header's statistics, over runs of values."""

    def __init__(self) -> None:
        self.low, self.high = np.inf, -np.inf
        self.count, self.mean, self.squares = 0, 0.0, 0.0

    def add(self, values: NDArray[Any]) -> None:
        for start in range(0, values.size, 1 << 16):
            run = values[start : start + (1 << 16)].astype(np.float64)
            self.low, self.high = min(self.low, run.min()), max(self.high, run.max())
            with np.errstate(invalid="ignore"):
                shift, share = run.mean() - self.mean, run.size / (self.count + run.size)
                self.squares += run.size * run.var() + shift**2 * self.count * share
                self.mean += shift * share
            self.count += run.size

    def fields(self) -> tuple[float, float, float, float]:
        if not isfinite(self.mean):
            return 0, -1, -2, -1  # The format's way to say "not determined".
        return self.low, self.high, self.mean, sqrt(self.squares / self.count)


def _write(path: Path, finished: Finished) -> None:
    raster = finished.raster
    header = _kept_header(raster) if _HEADER in raster.native else _new_header(raster)
    # The extended header's fields are unknown, so the input's byte order must stay.
    byte_order = _byte_order(header.tobytes())
    extended = raster.native.get(_EXTENDED, b"") if _keeps_extended(raster) else b""
    header.mode, header.nsymbt = _MODES[raster.pixels.dtype.name], len(extended)
    header.map, header.nversion = b"MAP ", 20141
    header.machst = mrcfile.utils.machine_stamp_from_byte_order(byte_order)
    ours = "nlm-stream {version}: {method}" + ", job {job}" * ("job" in finished.provenance)
    labels = [*_labels(header)[:9], ours.format_map(finished.provenance).encode()]
    header.label, header.nlabl = labels + [b""] * (10 - len(labels)), len(labels)
    summary = _Summary()
    with path.open("wb") as file:
        file.write(bytes(_LAYOUT.itemsize) + extended)
        dtype = mrcfile.utils.data_dtype_from_header(header)
        for slab in slabs(raster.pixels, _order(raster), dtype):
            summary.add(slab)
            file.write(slab.data)
        header.dmin, header.dmax, header.dmean, header.rms = summary.fields()
        content = bytearray(header.tobytes())
        if _imod_flags(bytes(content)) is not None:
            content[156 if byte_order == "<" else 159] |= _IMOD_SIGNED
        file.seek(0)
        file.write(content)


READER = Reader(_series, _read)
WRITER = Writer(
    _check, _write, lambda raster: SLAB_MEMORY, lambda raster, _: 1 + (raster.pixels.dtype == "u1")
)
