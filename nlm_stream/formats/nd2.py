"""Nikon ND2. Each stage position is a series."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.extras import import_extra
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.metadata.steps import Axis, channel_meaning, raster_along
from nlm_stream.formats.parsed import once_a_process, reader_of
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.geometry.regions import Region, Shape

nd2 = import_extra("nd2", "nd2")

_IN_A_FRAME = "CYXS"
_lock = threading.RLock()


@once_a_process
def _file(path: str) -> Any:
    """Closed between reads, since the pages that nd2 maps count as memory until then."""
    with nd2.ND2File(path) as file:
        return file


def _read_frame(
    path: str, first: int, strides: Shape, shape: Shape, index: Shape, region: Region
) -> NDArray[Any]:
    number = first + sum(at * stride for at, stride in zip(index, strides, strict=True))
    with _lock, _file(path) as file:
        frame = file.read_frame(number)
        # nd2 makes up zeros for a frame that the file lacks. Real ones are views of a buffer.
        if getattr(frame.base, "base", True) is None and not (file.is_legacy or frame.any()):
            raise ValueError(f"its frame {number} is missing")
        return frame.reshape(shape)[region].copy()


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
    with _lock, _file(pixels.location) as file:
        axes = [_axis(name, file) for name in names]
        channels = [] if file.is_legacy else [each.channel for each in file.metadata.channels or ()]
    native = {"ND2 metadata": True}
    raster = raster_along(axes, pixels, native=native, files=(pixels.location,), warnings=warnings)
    colours = [f"{each.color.r:02X}{each.color.g:02X}{each.color.b:02X}" for each in channels]
    return channel_meaning(raster, [each.name for each in channels], colours)


def _images(path: str) -> dict[Series, Callable[[], Raster]]:
    with _lock, _file(path) as file:
        sizes, dtype, stated = dict(file.sizes), file.dtype, file.attributes
        packed = file.is_legacy or stated.compressionType == "lossless"
        stages = [loop.parameters.points for loop in file.experiment if loop.type == "XYPosLoop"]
    titles = dict(enumerate(point.name or "" for points in stages for point in points))
    frame = {name: length for name, length in sizes.items() if name in _IN_A_FRAME}
    loops = {name: length for name, length in sizes.items() if name not in frame}
    planned = math.prod(loops.values())
    strides = {name: math.prod(list(loops.values())[i + 1 :]) for i, name in enumerate(loops)}
    positions, apart = loops.pop("P", 1), strides.pop("P", 0)
    steps, inner = tuple(strides.values()), tuple(frame.values())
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
            read = partial(_read_frame, path, position * apart, steps, inner)
            pixels = Assembled(path, (*outer, *inner), np.dtype(dtype), chunks, len(outer), read)
            series = Series(str(position), pixels.shape, dtype, titles.get(position, ""))
            found[series] = partial(_raster, pixels, [*loops, *frame], warnings)
    return found


READER = reader_of(_images)
