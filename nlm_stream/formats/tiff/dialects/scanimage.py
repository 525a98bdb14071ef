"""ScanImage, whose pages run through channels, frames, slices and volumes.

tifffile takes the volumes of a fast scan for slices, and drops the last page of old files.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffFrame, matlabstr2py

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.calibration import positive
from nlm_stream.formats.tiff.stacks import Page, PageStack, whole_steps

LARGEST_LINKED = 2**31
"""Past this size, old releases kept writing pages to which their offsets could not point."""

_SETTING = re.compile(r"^(?:scanimage\.)?(?:SI\d?|state)\.([\w.]+) ?= ?(.*?)\s*$", re.MULTILINE)
_PART = re.compile(r"(.*_\d+)_(\d+)")
"""A base name with the number of the acquisition, and the number of the file."""


@dataclass(frozen=True)
class _Settings:
    texts: Mapping[str, Any]

    def get(self, *names: str, default: Any = None) -> Any:
        """Releases differ in their names for a setting. The newest comes first."""
        value = next((self.texts[name] for name in names if name in self.texts), default)
        return matlabstr2py(value) if isinstance(value, str) else value

    def count(self, *names: str) -> int:
        """0 if the setting is absent or endless."""
        return int(positive(self.get(*names)) or 0)

    @property
    def channels(self) -> int:
        saved = self.get("hChannels.channelSave", "channelsSave")
        stated = self.count("acq.numberOfChannelsSave") if saved is None else np.size(saved)
        return max(1, int(stated))

    @property
    def slices(self) -> int:
        names = ("hStackManager.actualNumSlices", "hStackManager.numSlices", "stackNumSlices")
        stated = self.count(*names, "acq.numberOfZSlices")
        return max(1, stated) if self.get("hStackManager.enable", default=True) else 1

    @property
    def is_fast(self) -> bool:
        """Whether the focus sweeps on while frames are taken."""
        mode = self.get("hStackManager.stackMode")
        return mode == "fast" if mode else bool(self.get("hFastZ.enable", "fastZEnable"))

    @property
    def averaged(self) -> int:
        if self.get("acq.averaging"):
            return max(1, self.count("acq.numAvgFramesSave", "acq.numberOfFrames"))
        return max(1, self.count("hScan2D.logAverageFactor", "acqNumAveragedFrames"))

    @property
    def frames(self) -> int:
        """How many are stored of each slice, before the next."""
        if self.is_fast:
            return max(1, self.count("hStackManager.numFramesPerVolume") // self.slices)
        taken = self.count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
        return max(1, taken // self.averaged)

    @property
    def flyback(self) -> int:
        """How many frames after each volume were taken while the focus returned."""
        if not self.is_fast:
            return 0
        if with_flyback := self.count("hStackManager.numFramesPerVolumeWithFlyback"):
            return max(0, with_flyback - self.slices * self.frames)
        if self.get("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames", default=True):
            return self.count("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames")
        return 0

    @property
    def frames_a_file(self) -> int:
        return self.count("hScan2D.logFramesPerFile", "loggingFramesPerFile", "acq.framesPerFile")


def _settings(tiff: TiffFile) -> _Settings:
    page = tiff.pages.first
    text = f"{page.description}\n{page.software}".replace("\r", "\n")
    header = (tiff.scanimage_metadata or {}).get("FrameData") or {}
    stated = {name.removeprefix("SI."): value for name, value in header.items()}
    return _Settings(stated | dict(_SETTING.findall(text)))


def is_scanimage(tiff: TiffFile) -> bool:
    """Programs that save such a file anew may copy its tags, but describe their own order."""
    rewritten = tiff.is_imagej or tiff.is_ome or tiff.is_shaped
    return tiff.pages.first.is_scanimage and not rewritten


def are_parts(tiff: TiffFile, paths: Sequence[str]) -> bool:
    """Whether the files, of which `tiff` is one, are consecutive parts of one acquisition."""
    # Whole acquisitions have such names too, if their base name ends in a number.
    if not (_settings(tiff).frames_a_file or re.search(r"_\d{5}_\d{5}\.\w+$", paths[0])):
        return False
    names = [_PART.fullmatch(str(Path(path).with_suffix(""))) for path in paths]
    if not all(names) or len({name[1] for name in names if name}) > 1:
        return False
    numbers = [int(name[2]) for name in names if name]
    if missing := [a + 1 for a, b in pairwise(numbers) if b != a + 1]:
        raise InputError(
            f"File {missing[0]} of the ScanImage acquisition {paths[0]} is missing, which leaves "
            "a gap. Add it, or choose consecutive files with a glob."
        )
    return True


def read_stack(tiff: TiffFile, parts: Sequence[Sequence[Page]]) -> PageStack:
    """The acquisition that starts in `tiff`, from the pages of each of its files."""
    keyframe, settings = tiff.pages.first, _settings(tiff)
    channels, slices = settings.channels, settings.slices
    frames, flyback = (settings.frames, settings.flyback) if slices > 1 else (1, 0)
    wanted, period = slices * frames * channels, (slices * frames + flyback) * channels
    pages: list[Page | None] = []
    for part in parts:
        pages += part
        if part is not parts[-1] and len(part) < max(map(len, parts)):
            raise InputError(
                f"{part[0].parent.filehandle.path} is cut off: it holds fewer frames than the "
                "other files of its ScanImage acquisition. Copy it again."
            )

    # A later file may start in the middle of a volume.
    path, warnings = tiff.filehandle.path, []
    name = _PART.fullmatch(Path(path).stem)
    earlier = max(0, int(name[2]) - 1) * settings.frames_a_file * channels if name else 0
    if skipped := -earlier % period:
        warnings.append(f"The first {skipped} planes of {path} end a volume, and are left out.")
    pages = pages[skipped:]
    if flyback:
        warnings.append(f"The flyback frames in {path}, {flyback} a volume, are left out.")
    if len(pages) < channels:
        raise ValueError("it holds no whole frame")
    if len(pages) < wanted:
        # Only as many slices as were begun, since the plan may be of any size.
        slices = -(-len(pages) // (frames * channels))
        frames = min(frames, -(-len(pages) // channels))
        wanted = period = slices * frames * channels
        warnings.append(f"{path} holds only the first slices of its stack.")
    volumes = -(-len(pages) // period)
    pages = [page for number, page in enumerate(pages) if number % period < wanted]
    lengths = (volumes, slices, frames, channels)
    pages += [None] * (prod(lengths) - len(pages))
    outer = [(axis, n) for axis, n in zip("TZTC", lengths, strict=True) if n > 1]
    shape = (*(n for _, n in outer), *keyframe.shape)
    axes = "".join(axis for axis, _ in outer) + keyframe.axes
    return whole_steps(
        PageStack(keyframe, pages, shape, axes, "scanimage", warnings=tuple(warnings))
    )


def read_pages(tiff: TiffFile) -> list[Page]:
    tiff.pages.useframes = True
    pages = list(tiff.pages)
    if not tiff.is_bigtiff and tiff.filehandle.size >= LARGEST_LINKED and len(pages) > 1:
        # tifffile has placed them at even distances, and has stopped one short.
        step = pages[-1].dataoffsets[0] - pages[-2].dataoffsets[0]
        offsets, counts = tuple(at + step for at in pages[-1].dataoffsets), pages[0].databytecounts
        if offsets[-1] + counts[-1] <= tiff.filehandle.size:
            where: dict[str, Any] = {"dataoffsets": offsets, "databytecounts": counts}
            pages.append(TiffFrame(tiff, len(pages), keyframe=tiff.pages.first, **where))
    return pages


def read_steps(tiff: TiffFile) -> dict[str, tuple[Any, str]]:
    settings = _settings(tiff)
    depths = np.ravel(settings.get("hStackManager.zs", default=()))
    names = ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize", "stackZStepSize")
    depth = np.median(np.diff(depths)) if depths.size > 1 else settings.get(*names, "acq.zStepSize")
    steps = {"z": (abs(depth or 0), "micrometer")} if settings.slices > 1 else {}
    period = settings.get("hRoiManager.scanFramePeriod", "scanFramePeriod", default=0)
    if settings.slices > 1 and settings.is_fast and settings.frames == 1:
        steps["t"] = period * (settings.slices + settings.flyback), "second"
    elif settings.slices == 1 or settings.frames > 1:
        steps["t"] = period * settings.averaged, "second"
    corners = np.array(settings.get("hRoiManager.imagingFovUm", default=()), float)
    # Several regions are stored below one another in each page.
    if corners.shape == (4, 2) and not settings.get("hRoiManager.mroiEnable"):
        width, height = np.linalg.norm(corners[[1, 3]] - corners[0], axis=1)
        steps["x"] = width / tiff.pages.first.imagewidth, "micrometer"
        steps["y"] = height / tiff.pages.first.imagelength, "micrometer"
    return steps
