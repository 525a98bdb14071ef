"""NRRD, with its header attached or in a file of its own."""

import bz2
import gzip
import io
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.metadata.steps import POSITION, Axis, in_scanner, origin_of, raster_along
from nlm_stream.formats.metadata.units import convert, normalise_unit
from nlm_stream.formats.parsed import reader_of
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.raw import read_box, refuse_cut_off
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.storage.gzipped import unpacked

nrrd = import_extra("nrrd", "nrrd", package="pynrrd")

_PACKED: dict[str, Callable[..., Any]] = {
    "gzip": gzip.open, "gz": gzip.open, "bzip2": bz2.open, "bz2": bz2.open,
}  # fmt: skip
_TEXT = ("ascii", "text", "txt")
_BYTES_A_WORD = 40
"""What a number takes as text, and as an object of Python."""
_IN_SPACE = ("domain", "space")
_PATIENT = {"right-anterior-superior": "RAS", "left-anterior-superior": "LAS"}
_PATIENT |= {"left-posterior-superior": "LPS", "ras": "RAS", "las": "LAS", "lps": "LPS"}
_UNDERSTOOD = {
    *("type", "dimension", "sizes", "encoding", "endian", "kinds", "spacings", "units", "space"),
    *("space dimension", "space directions", "space units", "space origin"),
    *("data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip"),
}


@dataclass(frozen=True)
class _Data:
    """One file of pixels, or one for each index of the first axes."""

    files: tuple[str, ...]
    header_size: int
    lines: int
    skipped: int
    """Bytes before the pixels, after any unpacking. -1 puts the pixels at the end."""
    encoding: str
    outer: Shape
    shape: Shape
    dtype: np.dtype[Any]

    def __call__(self, index: Shape, region: Region) -> NDArray[Any]:
        name = self.files[np.ravel_multi_index(index, self.outer) if index else 0]
        start = self.start_in(name)
        if self.encoding in _TEXT:
            numbers = Path(name).read_bytes()[start + self.skipped :].replace(b",", b" ").split()
            return np.array(numbers).astype(self.dtype).reshape(self.shape)[region]
        opened: AbstractContextManager[Any]
        if self.encoding in _PACKED:
            opened, start = unpacked(name, start, _PACKED[self.encoding]), 0
        else:
            opened = Path(name).open("rb", buffering=0)  # noqa: SIM115
        with opened as file:
            last = file.seek(0, os.SEEK_END) - math.prod(self.shape) * self.dtype.itemsize
            offset = last if self.skipped < 0 else start + self.skipped
            if not start <= offset <= last:
                raise EOFError(f"{name} ends before its pixels do")
            return read_box(file, offset, self.shape, self.dtype, region)

    def start_in(self, name: str) -> int:
        with Path(name).open("rb") as file:
            file.seek(self.header_size)
            for _ in range(self.lines):
                if not file.readline():
                    break
            return file.tell()


def _header(path: str) -> tuple[dict[str, Any], list[str], int]:
    """The fields, the files that hold the pixels, and how much of those the header takes."""
    with Path(path).open("rb") as file:
        lines = [
            line.decode(errors="replace") for line in iter(lambda: file.readline().strip(), b"")
        ]
        size = file.tell()
    fields = (line.replace("datafile:", "data file:", 1) for line in lines)
    at, stated = next(((i, f) for i, f in enumerate(fields) if f.startswith("data file:")), (0, ""))
    name = stated.partition(":")[2].strip()
    words, names = name.split(), [name]
    if words[:1] == ["LIST"]:
        lines, names = lines[:at], lines[at + 1 :]
    elif len(words) >= 4 and "%" in words[0]:
        first, last, step = map(int, words[1:4])
        names = [words[0] % number for number in range(first, last + np.sign(step), step)]
    header = dict(nrrd.read_header(lines))
    files = [str(Path(path).parent / each) for each in names]
    return (header, files, 0) if stated else (header, [path], size)


def _dtype(header: dict[str, Any]) -> np.dtype[Any]:
    """pynrrd tells the type only by reading pixels, so it is given one."""
    one = {"dimension": 1, "sizes": np.ones(1, int), "encoding": "gzip", "byte skip": -1}
    stated = {"type": header["type"], "endian": header.get("endian", "little")}
    return nrrd.read_data(one | stated, io.BytesIO(gzip.compress(bytes(8)))).dtype


def _directions(header: dict[str, Any]) -> list[Any]:
    """For each axis, x first, its step in the space or None."""
    stated = header.get("space directions", [None] * len(header["sizes"]))
    return [None if each is None or np.isnan(each).any() else each for each in stated]


def _patient(header: dict[str, Any]) -> str | None:
    """Where in a patient the coordinates point. A fourth is the time."""
    space = header.get("space", "").lower()
    return _PATIENT.get(space.removesuffix("-time")) or _PATIENT.get(space.removesuffix("t"))


def _axes(header: dict[str, Any]) -> list[Axis]:
    """x first, as the header lists them."""
    sizes, directions = header["sizes"], _directions(header)
    unknown = [None] * len(sizes)
    kinds = [kind.lower() for kind in header.get("kinds", ["???"] * len(sizes))]
    steps, units = header.get("spacings", unknown), header.get("units", unknown)
    space_units = [*header.get("space units", ()), *[None] * 4]
    space_unit = space_units[0] or ("mm" if _patient(header) else None)
    has_directions = any(each is not None for each in directions)
    axes, free = [], list("zyx")
    for number, (kind, direction) in enumerate(zip(kinds, directions, strict=True)):
        step, unit, start = steps[number], units[number], header.get("axis mins", unknown)[number]
        if direction is not None:
            kind = "time" if direction[3:].any() and not direction[:3].any() else kind
            step, unit = np.linalg.norm(direction), space_units[3] if kind == "time" else space_unit
        # A few values that come first, with no spacing, are those of one pixel.
        few_first = number == 0 and len(sizes) > 2 and sizes[0] <= 4 and not (step or 0) > 0
        unstated = kind in ("???", "none") and not has_directions and not few_first
        if kind != "time" and (direction is not None or kind in _IN_SPACE or unstated) and free:
            axes.append(Axis(free.pop(), step, unit, start or 0))
        elif kind.endswith("color"):
            axes.append(Axis("s"))
        elif kind in ("time", "list", *_IN_SPACE) or unstated:
            axes.append(Axis("t", step, unit, start or 0))
        else:
            axes.append(Axis("c"))
    return axes


def _raster(path: str, header: dict[str, Any], pixels: Assembled, data: _Data) -> Raster:
    if data.encoding not in ("raw", *_PACKED, *_TEXT):
        raise InputError(
            f"{path} has the encoding {data.encoding}, which is not read. "
            "Save it as raw or gzip, for example with `unu save`."
        )
    for name in data.files:
        size = math.prod(data.shape) * data.dtype.itemsize + max(data.skipped, 0)
        refuse_cut_off(name, data.start_in(name) + (size if data.encoding == "raw" else 1))
    axes = _axes(header)[::-1]
    native = {"NRRD fields": True} if set(header) - _UNDERSTOOD else {}
    alpha = (3,) if axes[-1].letter == "s" and pixels.shape[-1] == 4 else ()
    raster = raster_along(axes, pixels, alpha=alpha, native=native, files=(path, *data.files))
    along = zip(axes, _directions(header)[::-1], strict=True)
    space = [(axis, step[:3]) for axis, step in along if step is not None and axis.letter != "t"]
    steps, corner = [step for _, step in space], header.get("space origin", np.zeros(3))[:3]
    factor = space and convert(1, normalise_unit(space[0][0].unit), "millimeter")
    if (towards := _patient(header)) and factor:
        placement = in_scanner(corner * factor, np.multiply(steps, factor), towards)
        return replace(raster, placement=placement, native=native | {POSITION: True})
    if towards or (origin := origin_of(corner, steps, raster.axes)) is None:
        return replace(raster, native=native | {POSITION: True})
    return replace(raster, origin=origin or raster.origin)


def _images(path: str) -> dict[Series, Callable[[], Raster]]:
    header, files, size = _header(path)
    shape, dtype = tuple(header["sizes"][::-1].tolist()), _dtype(header)
    outer = next((n for n in range(len(shape)) if math.prod(shape[:n]) == len(files)), None)
    if outer is None or min(shape) < 1:
        raise ValueError(f"its sizes {shape} do not fit its {len(files)} data files")
    lines, skipped = (header.get(f"{k} skip", header.get(f"{k}skip", 0)) for k in ("line", "byte"))
    encoding, inner = header["encoding"].lower(), shape[outer:]
    data = _Data(tuple(files), size, lines, skipped, encoding, shape[:outer], inner, dtype)
    # Text is parsed whole, and only a few unpacked files are kept.
    whole = encoding in _TEXT or (outer and encoding in _PACKED)
    chunks = (*[1] * outer, *(n if whole else 1 for n in inner))
    parsed = _BYTES_A_WORD * math.prod(inner) * (encoding in _TEXT)
    pixels = Assembled(path, shape, dtype.newbyteorder("="), chunks, outer, data, parsed)
    return {Series("0", shape, pixels.dtype): partial(_raster, path, header, pixels, data)}


READER = reader_of(_images)
