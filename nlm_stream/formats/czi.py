"""Zeiss CZI. A scene is a series, whose subblocks are laid into its bounding box.

czifile gives the header and the XML. Subblocks are read here, since its release for Python 3.11
lacks zstd, and later ones pass over those in other files.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.cf import even_step
from nlm_stream.formats.metadata.steps import Axis, channel_meaning, in_micrometers, raster_along
from nlm_stream.formats.parsed import once_a_process, open_bounded, reader_of
from nlm_stream.formats.pictures.jpeg import decode_whole
from nlm_stream.formats.raster import Raster, Series, Stored
from nlm_stream.formats.raw import read_box, refuse_cut_off
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, relative

czifile = import_extra("czifile", "czi")

_COMPRESSIONS = _RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_CURE = "Save it as one CZI file with zstd or no compression, or as OME-TIFF, in ZEN."
_PIXEL_TYPES = {
    0: ("u1", 1), 1: ("u2", 1), 2: ("f4", 1), 3: ("u1", 3), 4: ("u2", 3), 8: ("f4", 3),
    9: ("u1", 4), 10: ("c8", 1), 11: ("c8", 3), 12: ("i4", 1), 13: ("f8", 1),
}  # fmt: skip
_MOST_CELLS = 10**7


class _Subblock(NamedTuple):
    position: int
    compression: int
    dtype: np.dtype[Any]
    spans: dict[str, tuple[int, int]]
    """The start and size along each dimension, in the order of storage. "s" is for colours."""
    resampled: bool
    scene: int
    mosaic: int
    in_pyramid: bool
    file_part: int


@dataclass(frozen=True)
class _Scene:
    number: int
    dimensions: str
    first_channel: int
    subblocks: list[_Subblock]
    """Those that lie on top come last."""
    starts: NDArray[Any]
    stops: NDArray[Any]
    """For each subblock, counted from the scene's corner."""
    fault: str


def _entry(file: IO[bytes]) -> _Subblock:
    """One of the directory's, or the copy with which a subblock starts."""
    head = struct.unpack("<2siqiiB5xi", file.read(32))
    schema, kind, position, part, compression, pyramid, count = head
    if schema != b"DV" or kind not in _PIXEL_TYPES or not 0 < count < 100:
        raise ValueError(f"its entry of a subblock at byte {file.tell() - 32:,} is invalid")
    listed = [struct.unpack("<4sii4xi", file.read(20)) for _ in range(count)][::-1]
    spans = {name.rstrip(b"\0").decode(): (start, size) for name, start, size, _ in listed}
    (scene, _), (mosaic, _) = spans.pop("S", (0, 1)), spans.pop("M", (-1, 1))
    resampled = any(stored not in (0, n) for name, _, n, stored in listed if name[0] not in b"SM")
    dtype, samples = _PIXEL_TYPES[kind]
    form = compression, np.dtype(dtype), spans | {"s": (0, samples)}, resampled
    return _Subblock(position, *form, max(scene, 0), mosaic, pyramid > 0, part)


def _directory(file: IO[bytes], position: int) -> Iterator[_Subblock]:
    file.seek(position)
    name, count = struct.unpack("<15s17xi124x", file.read(160))
    if name == b"ZISRAWDIRECTORY":
        yield from (_entry(file) for _ in range(count))
        return
    # An acquisition that broke off has none, and its segments are searched.
    file.seek(at := 0)
    while len(head := file.read(48)) == 48 and head.startswith((b"ZISRAW", b"DELETED")):
        if head.startswith(b"ZISRAWSUBBLOCK"):
            yield _entry(file)._replace(position=at)
        at = file.seek(at + 32 + int.from_bytes(head[16:24], "little"))


def _plane(block: _Subblock) -> frozenset[tuple[str, int]]:
    starts = ((name, start) for name, (start, _) in block.spans.items())
    return frozenset((name, start) for name, start in starts if start and name not in "YX")


def _scene(number: int, blocks: list[_Subblock]) -> _Scene:
    full = [block for block in blocks if not block.resampled]
    fault = ""
    # Not all pyramids are marked, but they repeat planes. Raw Airyscan's exist only resampled.
    if set(map(_plane, blocks)) - set(map(_plane, full)):
        fault, full = "has planes that are stored larger or smaller than the image", blocks
    if unknown := {block.compression for block in full} - set(_COMPRESSIONS):
        fault = f"has the compression {min(unknown)}, which is not read"
    names = list(max(full, key=lambda block: len(block.spans)).spans)
    spans = np.array([[block.spans.get(name, (0, 1)) for name in names] for block in full])
    corner = spans[..., 0].min(axis=0)
    starts, stops = spans[..., 0] - corner, spans.sum(axis=2) - corner
    kept = [i for i, name in enumerate(names) if name in "YX" or stops[:, i].max() > 1]
    channel = int(corner[names.index("C")]) if "C" in names else 0
    dimensions = "".join(names[i] for i in kept)
    return _Scene(number, dimensions, channel, full, starts[:, kept], stops[:, kept], fault)


@once_a_process
def _contents(path: str) -> tuple[list[_Scene], ElementTree.Element]:
    with open_bounded(path) as stream, czifile.CziFile(stream) as file:
        header = file.header
        refuse_cut_off(path, max(header.directory_position, header.metadata_position) + 32)
        entries = [e for e in _directory(stream, header.directory_position) if not e.in_pyramid]
        if any(entry.file_part not in (0, header.file_part) for entry in entries):
            raise InputError(f"{path} is split over several files. {_CURE}")
        xml = ElementTree.fromstring((file.metadata() or "").strip("\0") or "<none/>")
    groups = defaultdict(list)
    for block in sorted(entries, key=lambda block: (block.scene, block.mosaic)):
        groups[block.scene, block.spans["s"]].append(block)  # Grey and colour make separate images.
    scenes = [_scene(scene, blocks) for (scene, _), blocks in groups.items()]
    with Path(path).open("rb") as file:
        # Those that give a scene its size and its end are checked now, and others as they are read.
        for each in scenes:
            last = np.argmax([block.position for block in each.subblocks])
            for index in {last, *each.starts.argmin(axis=0), *each.stops.argmax(axis=0)}:
                _locate(file, each.subblocks[index])
    return scenes, xml


@dataclass(frozen=True)
class _Pixels(Stored):
    path: str
    series: int
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    coverage: bool = False
    """Give 1 where a subblock lies, in place of its pixels."""

    def __getitem__(self, region: Region) -> NDArray[Any]:
        region = clamp(region, self.shape)
        values = np.zeros(extent(region), self.dtype)
        with reading(self.path, region), Path(self.path).open("rb", buffering=0) as file:
            scene = _contents(self.path)[0][self.series]
            lows = np.maximum(scene.starts, [part.start for part in region])
            highs = np.minimum(scene.stops, [part.stop for part in region])
            for i in np.flatnonzero((lows < highs).all(axis=1)):
                common = tuple(map(slice, lows[i].tolist(), highs[i].tolist()))
                own = tuple(map(slice, scene.starts[i].tolist(), scene.stops[i].tolist()))
                part = relative(common, own)
                read = 1 if self.coverage else _read(file, scene.subblocks[i], extent(own), part)
                values[relative(common, region)] = read
        return values


def _locate(file: IO[bytes], block: _Subblock) -> tuple[int, int]:
    """Where a subblock's pixels start, and their size. It must be what the directory says."""
    file.seek(block.position)
    name, metadata, size = struct.unpack("<14s18xi4xq", file.read(48))
    if name != b"ZISRAWSUBBLOCK" or min(metadata, size) < 0:
        raise ValueError(f"it has no subblock at byte {block.position}")
    own = _entry(file)
    moved = any(block.spans.get(name, span) != span for name, span in own.spans.items())
    if moved or (own.compression, own.dtype) != (block.compression, block.dtype):
        raise ValueError(f"its subblock at byte {block.position} contradicts its directory")
    offset = max(file.tell(), block.position + 288) + metadata
    refuse_cut_off(file.name, offset + size)
    return offset, size


def _read(file: IO[bytes], block: _Subblock, shape: Shape, part: Region) -> NDArray[Any]:
    offset, size = _locate(file, block)
    needed, samples = int(np.prod(shape)) * block.dtype.itemsize, block.spans["s"][1]
    # Colours are stored as blue, green, red and alpha, except in JPEG and JPEG XR.
    colours = [2, 1, 0, 3][part[-1]] if samples > 1 else slice(None)
    box = (*part[:-1], slice(0, samples)) if samples > 1 else part
    if block.compression == _RAW or size == needed:
        if size < needed:
            raise ValueError(f"its subblock at byte {block.position} is too short")
        return read_box(file, offset, shape, block.dtype, box)[..., colours]
    file.seek(offset)
    data = file.read(size)
    if block.compression == _JPEG:
        return decode_whole(imagecodecs.jpeg8_decode, data).reshape(shape)[part]
    if block.compression == _JPEG_XR:
        return np.asarray(imagecodecs.jpegxr_decode(data)).reshape(shape)[part]
    header = data[: data[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    unpack = imagecodecs.lzw_decode if block.compression == _LZW else imagecodecs.zstd_decode
    unpacked = np.frombuffer(unpack(data[len(header) :], out=needed), np.uint8)
    if header == b"\3\1\1" and block.dtype.itemsize == 2:
        unpacked = unpacked.reshape(2, -1).T.ravel()  # All low bytes came before the high ones.
    return unpacked.view(block.dtype).reshape(shape)[box][..., colours]


def _has_gaps(scene: _Scene) -> bool:
    """Whether the subblocks leave part of the box empty. A large mosaic is assumed to."""
    edges = [np.union1d(a, b) for a, b in zip(scene.starts.T, scene.stops.T, strict=True)]
    if np.prod([float(len(each) - 1) for each in edges]) > _MOST_CELLS:
        return True
    covered = np.zeros([len(each) - 1 for each in edges], bool)
    starts, stops = (map(np.searchsorted, edges, ends.T) for ends in (scene.starts, scene.stops))
    for start, stop in zip(zip(*starts, strict=True), zip(*stops, strict=True), strict=True):
        covered[tuple(map(slice, start, stop))] = True
    return not covered.all()


def _axis(name: str, xml: ElementTree.Element) -> Axis:
    if name in "ZYX":
        distance = xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{name}']/Value")
        return in_micrometers(name.lower(), distance)
    if name == "T":
        times = "Metadata/Information/Image/Dimensions/T/Positions"
        offsets = np.array(xml.findtext(f"{times}/List/Offsets", "").split(), float)
        step = xml.findtext(f"{times}/Interval/Increment") or even_step(offsets, unevenness=0.5)
        return Axis("t", step, "second")
    # Views, phases, illuminations and the like are denoised one by one, as frames are.
    return Axis(name.lower() if name in "Cs" else "t")


def _raster(pixels: _Pixels, scene: _Scene, xml: ElementTree.Element) -> Raster:
    if scene.fault:
        raise InputError(f"{pixels.path} {scene.fault}. {_CURE}")
    sizes = dict(zip(scene.dimensions, pixels.shape, strict=True))
    channels = xml.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    channels = channels[scene.first_channel :][: sizes.get("C", 1)]
    names = [channel.get("Name", "") for channel in channels]
    colours = [channel.findtext("Color", "")[-6:] for channel in channels]
    raster = raster_along(
        [_axis(name, xml) for name in scene.dimensions],
        pixels,
        alpha=(3,) if sizes.get("s") == 4 else (),
        native={"CZI metadata": True},
        files=(pixels.path,),
    )
    if _has_gaps(scene):
        valid = replace(pixels, dtype=np.dtype(np.uint8), chunks=(1,) * len(sizes), coverage=True)
        warning = f"No tile or plane of {pixels.path} covers some pixels of this scene. They are 0."
        raster = replace(raster, valid=valid, warnings=(warning,))
    return channel_meaning(raster, names, colours)


def _images(path: str) -> dict[Series, Callable[[], Raster]]:
    scenes, xml = _contents(path)
    names = {each.get("Index"): each.get("Name", "") for each in xml.iterfind(".//Scenes/Scene")}
    found: dict[Series, Callable[[], Raster]] = {}
    for index, scene in enumerate(scenes):
        shape = tuple(scene.stops.max(axis=0).tolist())
        dtype = np.result_type(*{block.dtype for block in scene.subblocks})
        packed = any(block.compression != _RAW for block in scene.subblocks)
        largest = (scene.stops - scene.starts).max(axis=0).tolist()
        pixels = _Pixels(path, index, shape, dtype, tuple(n if packed else 1 for n in largest))
        series = Series(str(index), shape, dtype, names.get(str(scene.number), ""))
        found[series] = partial(_raster, pixels, scene, xml)
    return found


READER = reader_of(_images)
