"""MRC maps, tomograms and stacks. The array is the one mrcfile gives."""

import gzip
from math import isfinite, prod, sqrt
from pathlib import Path
from typing import Any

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
from nlm_stream.formats.metadata.units import convert, decimal_size
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.storage.gzipped import is_gzipped
from nlm_stream.formats.storage.raw import SLAB_MEMORY, RawPixels, open_raw, slabs

mrcfile = import_extra("mrcfile", "mrc")

_HEADER = "MRC origin and labels"
"""In `Raster.native`: the header's bytes, little-endian."""
_EXTENDED = "MRC extended header"

_LAYOUT = mrcfile.dtypes.HEADER_DTYPE
_MODES = {"int8": 0, "int16": 1, "float32": 2, "uint8": 6, "uint16": 6, "float16": 12}
_IMAGE_STACK, _VOLUME, _VOLUME_STACK = 0, 1, 401
_STACK_SUFFIXES = (".mrcs", ".st", ".ali")
_IMOD_STAMP = 1146047817


def _parse(block: bytes, byte_order: str) -> Any:
    layout = np.dtype((np.record, _LAYOUT.newbyteorder(byte_order)))
    return np.recarray((), layout, buf=bytearray(block))


def _open(path: str) -> tuple[Any, RawPixels]:
    with (gzip.open if is_gzipped(path) else open)(path, "rb") as file:
        block = file.read(_LAYOUT.itemsize)
    if len(block) < _LAYOUT.itemsize:
        raise EOFError("it is shorter than an MRC header")
    # Old files have no machine stamp, but only one byte order gives them small numbers.
    mode, axis = np.frombuffer(block, "<u4")[[3, 16]]
    byte_order = "<" if max(mode, axis) < 2**16 else ">"
    header = _parse(block, byte_order)
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or has MRC mode {header.mode}, which is not read. "
            "Convert it to mode 0, 1, 2, 6 or 12, for example with IMOD's newstack."
        ) from error
    stamp, flags = np.frombuffer(block, f"{byte_order}i4")[38:40]
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    shape = mrcfile.utils.data_shape_from_header(header)
    if header.nsymbt < 0 or prod(shape[:-2]) != header.nz:
        raise ValueError("its header contradicts itself")
    offset = _LAYOUT.itemsize + int(header.nsymbt)
    return header, open_raw(path, offset, shape, dtype, range(len(shape)))


def _series(path: str) -> list[Series]:
    _, pixels = _open(path)
    return [Series("0", pixels.shape, pixels.dtype)]


def _read(path: str, series: Series) -> Raster:
    header, pixels = _open(path)
    mapping = [int(header.maps), int(header.mapr), int(header.mapc)]
    space = "".join("xyz"[n - 1] for n in mapping) if sorted(mapping) == [1, 2, 3] else "zyx"
    # Tomograms often claim to be stacks too, but then sample the cell with all their sections.
    stack = (header.ispg == _IMAGE_STACK and header.mz == 1) or path.lower().endswith(
        _STACK_SUFFIXES
    )
    axes = ("t" + ("t" if stack else space[0]) + space[1:])[-len(pixels.shape) :]
    counts = {"x": header.mx, "y": header.my, "z": header.mz}
    with np.errstate(all="ignore"):
        steps = {a: np.float32(header.cella[a] / np.float64(n)) for a, n in counts.items()}
    scale = tuple(decimal_size(steps.get(axis, 0)) for axis in axes)
    units = tuple("angstrom" if step else None for step in scale)
    native = {_HEADER: np.asarray(header).astype(_LAYOUT.newbyteorder("<")).tobytes()}
    if header.nsymbt:
        with pixels.open() as file:
            file.seek(_LAYOUT.itemsize)
            native[_EXTENDED] = file.read(int(header.nsymbt))
    return Raster(pixels, axes, scale, units, native=native, files=(path,))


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
    header = _parse(bytes(_LAYOUT.itemsize), "<")
    header.nx, header.ny, header.nz = width, height, frames * depth
    header.mx, header.my, header.mz = width, height, depth
    header.ispg = _IMAGE_STACK if depth == 1 else _VOLUME if frames == 1 else _VOLUME_STACK
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.cellb = (90, 90, 90)
    for name, axis in zip("xyz", reversed(space), strict=False):
        step = convert(raster.scale[axis], raster.units[axis] or "angstrom", "angstrom")
        header.cella[name] = (step or 0) * shape[axis]
    return header


def _check(raster: Raster, storage: Storage) -> list[str]:
    refuse_storage(storage, "MRC")
    dtype = raster.pixels.dtype
    if dtype.name not in _MODES:
        raise InputError(f"MRC has no {dtype.name}. Ask for dtype float32, or write to .zarr.")
    warnings = losses(raster, "MRC", ("voxel size", "units", _HEADER, _EXTENDED))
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
    kept = raster.native.get(_HEADER)
    header = _parse(kept, "<") if kept else _new_header(raster)
    extended = raster.native.get(_EXTENDED, b"")
    header.mode, header.nsymbt = _MODES[raster.pixels.dtype.name], len(extended)
    header.map, header.machst, header.nversion = b"MAP ", (0x44, 0x44, 0, 0), 20141
    labels = [label for label in header.label if label.strip()][:9]
    labels.append("nlm-stream {version}: {method}".format_map(finished.provenance).encode())
    header.label, header.nlabl = labels + [b""] * (10 - len(labels)), len(labels)
    summary = _Summary()
    with path.open("wb") as file:
        file.write(bytes(_LAYOUT.itemsize) + extended)
        dtype = mrcfile.utils.data_dtype_from_header(header)
        for slab in slabs(raster.pixels, _order(raster), dtype):
            summary.add(slab)
            file.write(slab.data)
        header.dmin, header.dmax, header.dmean, header.rms = summary.fields()
        block = bytearray(header.tobytes())
        block[156] |= block[152:156] == b"IMOD"  # Tells IMOD that bytes are signed.
        file.seek(0)
        file.write(block)


READER = Reader(_series, _read)
WRITER = Writer(_check, _write, lambda raster: SLAB_MEMORY)
