"""Nikon ND2. Each stage position is a series."""

import math
import operator
import os
import re
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from nlm_stream.extras import import_extra
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.metadata.steps import Axis, channel_meaning, raster_along
from nlm_stream.formats.parsed import once_a_process, open_bounded, reader_of
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.raw import read_box, refuse_cut_off
from nlm_stream.geometry.regions import Region, Shape, extent

nd2 = import_extra("nd2", "nd2")

_IN_A_FRAME = "CYXS"
_MARK, _FRAME = b"\xda\xce\xbe\n", b"ImageDataSeq|"
_lock = threading.RLock()


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    with open_bounded(path) as stream:
        source = stream if stream.peek().startswith(_MARK) else path
        with nd2.ND2File(source) as file:
            yield file


@once_a_process
def _file(path: str) -> Any:
    """An old file, in JPEG 2000. It is closed between reads."""
    with nd2.ND2File(path) as file:
        return file


@once_a_process
def _places(path: str) -> dict[int, int]:
    """Where each frame's chunk starts, from the map to which the file's last bytes point."""
    with Path(path).open("rb") as file:
        file.seek(-8, os.SEEK_END)
        size = _enter(file, int.from_bytes(file.read(), "little"), b"ND2 FILEMAP")
        entries = re.findall(rb"([^!]+)!(.{8}).{8}", file.read(size), re.DOTALL)
    frames = ((name[len(_FRAME) :], at) for name, at in entries if name.startswith(_FRAME))
    return {int(number): int.from_bytes(at, "little") for number, at in frames}


def _enter(file: IO[bytes], at: int, name: bytes) -> int:
    """Go to the content of a chunk, which must have this name, and give its size."""
    file.seek(at)
    mark, room, size, found = struct.unpack(f"<4sIQ{len(name)}s", file.read(16 + len(name)))
    if (mark, found) != (_MARK, name):
        raise ValueError(f"it has no chunk {name.decode()} at byte {at:,}")
    refuse_cut_off(file.name, file.seek(at + 16 + room) + size)
    return size


@dataclass(frozen=True)
class _Frames:
    """They are read here, since nd2 takes whatever lies where the map points, or else zeros."""

    path: str
    first: int
    strides: Shape
    sizes: dict[str, int]
    """The length of each of `_IN_A_FRAME` that is longer than 1."""
    dtype: np.dtype[Any]
    row_bytes: int
    coding: str | None

    def __call__(self, index: Shape, region: Region) -> NDArray[Any]:
        number = self.first + sum(map(operator.mul, index, self.strides))
        if self.coding == "legacy":
            with _lock, _file(self.path) as file:
                return file.read_frame(number).reshape(*self.sizes.values())[region].copy()
        parts = dict(zip(self.sizes, region, strict=True))
        channels, rows, columns, colours = (parts.get(name, slice(0, 1)) for name in _IN_A_FRAME)
        pixel = self.sizes.get("C", 1), self.sizes.get("S", 1)
        step = math.prod(pixel) * self.dtype.itemsize
        data = self._bytes(number, (rows, slice(columns.start * step, columns.stop * step)))
        values = data.view(self.dtype).reshape(len(data), -1, *pixel)
        # Colours are stored as blue, green and red.
        return np.moveaxis(values[..., ::-1][..., channels, colours], 2, 0).reshape(extent(region))

    def _bytes(self, number: int, box: Region) -> NDArray[np.uint8]:
        if (at := _places(self.path).get(number)) is None:
            raise ValueError(f"its frame {number} is missing")
        shape = self.sizes.get("Y", 1), self.row_bytes
        with Path(self.path).open("rb", buffering=0) as file:
            size = _enter(file, at, b"%s%d!" % (_FRAME, number)) - 8
            start = file.seek(8, os.SEEK_CUR)  # After the time.
            if self.coding == "lossless":
                data = imagecodecs.zlib_decode(file.read(size), out=math.prod(shape))
                return np.frombuffer(data, np.uint8).reshape(shape)[box].copy()
            if size < math.prod(shape):
                raise ValueError(f"its frame {number} is too short, or compressed with loss")
            return read_box(file, start, shape, np.dtype(np.uint8), box)


def _acquired(loops: dict[str, int], strides: Shape, frames: int) -> list[int]:
    """The lengths of the loops, cut to what is whole within this many frames."""
    lengths = list(loops.values())
    for axis, stride in enumerate(strides):
        inner = sum((n - 1) * s for n, s in list(zip(lengths, strides, strict=True))[axis + 1 :])
        lengths[axis] = min(lengths[axis], max(-(-(frames - inner) // stride), 1))
    return lengths


def _axis(name: str, file: Any) -> Axis:
    if name in "XYZ":
        channels = [] if file.is_legacy else file.metadata.channels
        step = file.voxel_size()["XYZ".index(name)]
        known = channels[0].volume.axesCalibrated["XYZ".index(name)] if channels else step != 1
        return Axis(name.lower(), step if known else None, "micrometer")
    for loop in file.experiment if name == "T" else ():
        if loop.type in ("TimeLoop", "NETimeLoop"):
            periods = getattr(loop.parameters, "periods", [loop.parameters])
            # What was measured comes first: a microscope may not keep up with its plan.
            steps = [period.periodDiff.avg or period.periodMs or 0 for period in periods]
            if steps and max(steps) <= 1.05 * min(steps):
                return Axis("t", steps[0] / 1000, "second")
    return Axis(name.lower() if name in "CS" else "t")


def _raster(pixels: Assembled, names: list[str], warnings: tuple[str, ...]) -> Raster:
    with _opened(pixels.location) as file:
        axes = [_axis(name, file) for name in names]
        channels = [] if file.is_legacy else [each.channel for each in file.metadata.channels or ()]
    native = {"ND2 metadata": True}
    raster = raster_along(axes, pixels, native=native, files=(pixels.location,), warnings=warnings)
    colours = [f"{each.color.r:02X}{each.color.g:02X}{each.color.b:02X}" for each in channels]
    return channel_meaning(raster, [each.name for each in channels], colours)


def _images(path: str) -> dict[Series, Callable[[], Raster]]:
    with _opened(path) as file:
        sizes, dtype, stated = dict(file.sizes), file.dtype, file.attributes
        coding = "legacy" if file.is_legacy else stated.compressionType
        stages = [loop.parameters.points for loop in file.experiment if loop.type == "XYPosLoop"]
    titles = dict(enumerate(point.name or "" for points in stages for point in points))
    frame = {name: length for name, length in sizes.items() if name in _IN_A_FRAME}
    loops = {name: length for name, length in sizes.items() if name not in frame}
    planned = math.prod(loops.values())
    strides = {name: math.prod(list(loops.values())[i + 1 :]) for i, name in enumerate(loops)}
    positions, apart = loops.pop("P", 1), strides.pop("P", 0)
    steps, inner = tuple(strides.values()), tuple(frame.values())
    row = math.prod(inner) // frame.get("Y", 1) * dtype.itemsize
    row_bytes, packed = stated.widthBytes or row, coding in ("legacy", "lossless")
    is_short = coding != "legacy" and row_bytes < row
    if is_short or min(sizes.values()) < 1 or positions > Path(path).stat().st_size // 16:
        raise ValueError(f"it does not fit the sizes {sizes} that it states")
    warnings: tuple[str, ...] = ()
    if stated.sequenceCount != planned:
        warnings = (
            f"{path} holds {stated.sequenceCount} frames, and its experiment describes {planned}. "
            "Only whole time points and stacks of those described are read.",
        )
    found: dict[Series, Callable[[], Raster]] = {}
    for position in range(positions):
        if (frames := stated.sequenceCount - position * apart) > 0:
            outer = _acquired(loops, steps, frames)
            chunks = (*[1] * len(outer), *(n if packed else 1 for n in inner))
            read = _Frames(path, position * apart, steps, frame, dtype, row_bytes, coding)
            pixels = Assembled(path, (*outer, *inner), np.dtype(dtype), chunks, len(outer), read)
            series = Series(str(position), pixels.shape, dtype, titles.get(position, ""))
            found[series] = partial(_raster, pixels, [*loops, *frame], warnings)
    return found


READER = reader_of(_images)
