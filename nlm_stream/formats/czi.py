"""Zeiss CZI. A scene is a series, whose subblocks are laid into its bounding box.

czifile lists the subblocks. They are decoded here, since its release for Python 3.11 lacks zstd.
"""

import struct
from collections import defaultdict
from collections.abc import Callable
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
from nlm_stream.formats.parsed import once_a_process, reader_of
from nlm_stream.formats.raster import Raster, Series, Stored
from nlm_stream.formats.raw import read_box, refuse_cut_off
from nlm_stream.geometry.regions import Region, Shape, clamp, extent, relative

czifile = import_extra("czifile", "czi")

_COMPRESSIONS = _RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_CURE = "Save it as one CZI file with zstd or no compression, or as OME-TIFF, in ZEN."
_MOST_CELLS = 10**7


class _Subblock(NamedTuple):
    position: int
    compression: int
    dtype: np.dtype[Any]
    spans: dict[str, tuple[int, int]]
    """The start and size along each dimension, in the order of storage. "s" is for colours."""
    resampled: bool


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


def _subblock(entry: Any) -> tuple[int, int, _Subblock]:
    """The scene and the mosaic index of a directory entry, and the rest of it."""
    if hasattr(entry, "scene_index"):
        spans = dict(zip(entry.dims, zip(entry.start, entry.shape, strict=True), strict=True))
        scene, mosaic, dtype = entry.scene_index, entry.mosaic_index, entry.dtype
        del spans["S"]
    else:  # czifile 2019
        spans = {each.dimension: (each.start, each.size) for each in entry.dimension_entries}
        scene, mosaic = spans.pop("S", (0,))[0], spans.pop("M", (-1,))[0]
        dtype = np.dtype(entry.dtype).base
        if entry.file_part:
            raise InputError(f"This CZI is split over several files. {_CURE}")
    spans["s"] = (0, entry.shape[-1])
    resampled = entry.shape != entry.stored_shape
    block = _Subblock(entry.file_position, int(entry.compression), dtype, spans, resampled)
    return max(scene, 0), mosaic, block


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
    with czifile.CziFile(path) as file:
        header = file.header
        refuse_cut_off(path, max(header.directory_position, header.metadata_position) + 32)
        entries = [entry for entry in file.subblock_directory if not entry.pyramid_type]
        listed = sorted(map(_subblock, entries), key=lambda entry: entry[:2])
        xml = ElementTree.fromstring((file.metadata() or "").strip("\0") or "<none/>")
    groups = defaultdict(list)
    for scene, _, block in listed:
        groups[scene, block.spans["s"]].append(block)  # Grey and colour make separate images.
    if listed:
        with Path(path).open("rb") as file:
            refuse_cut_off(path, sum(_locate(file, max(block.position for _, _, block in listed))))
    return [_scene(scene, blocks) for (scene, _), blocks in groups.items()], xml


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


def _locate(file: IO[bytes], position: int) -> tuple[int, int]:
    """Where a subblock's pixels start, and their size."""
    file.seek(position)
    name, metadata, size, dimensions = struct.unpack("<14s18xi4xq28xi", file.read(80))
    if name != b"ZISRAWSUBBLOCK":
        raise ValueError(f"it has no subblock at byte {position}")
    return position + 48 + max(240, 32 + 20 * dimensions) + metadata, size


def _read(file: IO[bytes], block: _Subblock, shape: Shape, part: Region) -> NDArray[Any]:
    offset, size = _locate(file, block.position)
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
    if block.compression in (_JPEG, _JPEG_XR):
        decode = (
            imagecodecs.jpeg8_decode if block.compression == _JPEG else imagecodecs.jpegxr_decode
        )
        return np.asarray(decode(data)).reshape(shape)[part]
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
