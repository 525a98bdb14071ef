"""Leica LIF and LOF. Each image is a series, and so is each tile of an unstitched scan.

Pixels are uncompressed, and each axis states its stride, so only the rows asked for are read.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.assembled import Assembled
from nlm_stream.formats.metadata.steps import Axis, channel_meaning, in_micrometers, raster_along
from nlm_stream.formats.parsed import once_a_process, open_bounded, reader_of
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.formats.raw import refuse_cut_off
from nlm_stream.geometry.regions import Region, Shape

liffile = import_extra("liffile", "lif")

_SPACE = {"1": "x", "2": "y", "3": "z"}
_TIME, _WAVELENGTHS, _TILE = "4", ("5", "9"), "10"
_COLOURS = {
    "Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Cyan": "00FFFF", "Magenta": "FF00FF",
    "Yellow": "FFFF00", "Gray": "FFFFFF",
}  # fmt: skip
_SKIPPED_BYTES = 16 << 10
"""Reading past this much between rows costs about the same as one more call."""
_ROWS_AT_ONCE = 64


class _Dimension(NamedTuple):
    axis: Axis
    offsets: range | tuple[int, ...]
    """In bytes, for each index."""


@dataclass(frozen=True)
class _Planes:
    path: str
    start: int
    outer: tuple[range | tuple[int, ...], ...]
    inner: tuple[Any, ...]
    """The offsets of rows and of columns, as ranges, and perhaps those of colour samples."""
    channel_axis: int | None
    dtypes: tuple[np.dtype[Any], ...]

    def __call__(self, index: Shape, region: Region) -> NDArray[Any]:
        start = self.start + sum(offsets[at] for offsets, at in zip(self.outer, index, strict=True))
        dtype = self.dtypes[0 if self.channel_axis is None else index[self.channel_axis]]
        rows, columns, *colours = (a[part] for a, part in zip(self.inner, region, strict=True))
        samples = colours[0] if colours else (0,)
        width = columns[-1] - columns[0] + max(samples) + dtype.itemsize
        count = _ROWS_AT_ONCE if rows.step - width < _SKIPPED_BYTES else 1
        values = np.empty((len(rows), len(columns), len(samples)), dtype)
        with Path(self.path).open("rb") as file:
            for first in range(0, len(rows), count):
                run, target = rows[first : first + count], values[first : first + count]
                file.seek(start + run[0] + columns[0])
                data = file.read(run[-1] - run[0] + width)
                for n, at in enumerate(samples):
                    strides = rows.step, columns.step
                    target[..., n] = np.ndarray(target.shape[:2], dtype, data, at, strides)
        return values if colours else values[..., 0]


def _axis(stated: Element, has_channels: bool) -> Axis:
    kind = stated.attrib["DimID"]
    step = float(stated.get("Length", 0)) / (int(stated.attrib["NumberOfElements"]) - 1)
    if kind in _SPACE:
        in_meters = stated.get("Unit") == "m"
        return in_micrometers(_SPACE[kind], step) if in_meters else Axis(_SPACE[kind])
    if kind == _TIME:
        return Axis("t", step, stated.get("Unit"))
    return Axis("c" if kind in _WAVELENGTHS and not has_channels else "t")


def _dtype(channel: Element) -> np.dtype[Any]:
    size = next(size for size in (1, 2, 4, 8) if 8 * size >= int(channel.attrib["Resolution"]))
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _tiles(
    path: str, block: Any, image: Element
) -> Iterator[tuple[Assembled, Callable[[], Raster]]]:
    """The one image, or each of its tiles. `block` is None if the file ends before its pixels."""
    channels = image.findall("ImageDescription/Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.attrib["BytesInc"]))
    places = [int(channel.attrib["BytesInc"]) for channel in channels]
    tags = [channel.get("ChannelTag", "0") for channel in channels]
    colours = []
    if sorted(tags[:3]) == ["1", "2", "3"] and tags == tags[:3] * (len(tags) // 3):
        colours = [_Dimension(Axis("s"), tuple(places[tags.index(t)] - places[0] for t in "123"))]
        channels, places = channels[::3], places[::3]
    dimensions, tiles = [], range(1)
    for stated in image.iterfind("ImageDescription/Dimensions/DimensionDescription"):
        length, stride = int(stated.attrib["NumberOfElements"]), int(stated.attrib["BytesInc"])
        if length > 1 and stated.get("DimID") == _TILE:
            tiles = range(0, length * stride, stride)
        elif length > 1:
            offsets = range(0, length * stride, stride)
            dimensions.append(_Dimension(_axis(stated, len(channels) > 1), offsets))
    if len(dimensions) < 2 or not channels:
        return
    *outer, rows, columns = sorted(dimensions, key=lambda each: -each.offsets[1])
    channel_axis = None
    if len(channels) > 1:
        channel_axis = sum(each.offsets[1] > places[1] - places[0] for each in outer)
        outer.insert(channel_axis, _Dimension(Axis("c"), tuple(at - places[0] for at in places)))
    dimensions = [*outer, rows, columns, *colours]
    shape, dtypes = tuple(len(d.offsets) for d in dimensions), tuple(map(_dtype, channels))
    strides = tuple(each.offsets for each in dimensions)

    def open_tile(pixels: Assembled, start: int) -> Raster:
        end = start + sum(max(each[0], each[-1]) for each in strides) + dtypes[-1].itemsize
        if block is None or end > block.offset + block.size:
            raise InputError(
                f"{path} lacks some pixels of this image. It is cut off, or its acquisition was "
                "stopped: copy it again, or crop the image in LAS X."
            )
        refuse_cut_off(path, end)
        reach = min(dtype.itemsize for dtype in dtypes)
        for offsets in sorted((s for s in strides if isinstance(s, range)), key=lambda s: s.step):
            if offsets.step < reach:
                raise ValueError("the steps that it states would make its pixels overlap")
            reach += offsets[-1]
        axes = [each.axis for each in dimensions]
        if all(axis.letter != "y" for axis in axes):  # Viewers and OME need the planes to be y, x.
            axes = [axis._replace(letter=axis.letter.replace("z", "y")) for axis in axes]
        raster = raster_along(axes, pixels, native={"LIF metadata": True}, files=(path,))
        tables = [_COLOURS.get(channel.get("LUTName", ""), "") for channel in channels]
        return channel_meaning(raster, _channel_names(image), tables)

    for tile in tiles:
        start = (block.offset if block else 0) + places[0] + tile
        n = len(outer)
        planes = _Planes(path, start, strides[:n], strides[n:], channel_axis, dtypes)
        pixels = Assembled(path, shape, np.result_type(*dtypes), (1,) * len(shape), n, planes)
        yield pixels, partial(open_tile, pixels, start)


def _channel_names(image: Element) -> list[str]:
    """The dye that LAS X notes for each channel, or else the user's name for each camera's."""
    dyes = [
        channel.findtext("ChannelProperty[Key='DyeName']/Value", "")
        for channel in image.iterfind("ImageDescription/Channels/ChannelDescription")
    ]
    cameras = image.iterfind("Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    return dyes if any(dyes) else [each.get("UserDefName", "") for each in cameras]


def _elements(parent: Element, folder: str) -> Iterator[tuple[str, Element]]:
    """liffile's own list drops one of two images with the same name, before its version 2026.10."""
    for element in parent.iterfind("Children/Element"):
        name = folder + element.get("Name", "")
        yield name, element
        yield from _elements(element, f"{name}/")


@once_a_process
def _images(path: str) -> dict[Series, Callable[[], Raster]]:
    with open_bounded(path) as stream, liffile.LifFile(stream) as file:
        root, blocks = file.xml_element.find("Element"), file.memory_blocks
    found: dict[Series, Callable[[], Raster]] = {}
    for name, element in [(root.get("Name", ""), root), *_elements(root, "")]:
        image, memory = element.find("Data/Image"), element.find("Memory")
        if image is None or memory is None or memory.get("Size") == "0":
            continue
        tiles = list(_tiles(path, blocks.get(memory.get("MemoryBlockID")), image))
        for number, (pixels, open_tile) in enumerate(tiles):
            title = f"{name} tile {number}" if len(tiles) > 1 else name
            found[Series(str(len(found)), pixels.shape, pixels.dtype, title)] = open_tile
    return found


READER = reader_of(_images)
