"""Opening a TIFF file, with the other files of its set, only if all of them are sound."""

import json
import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

from tifffile import TiffFile, TiffPage, TiffPageSeries

from nlm_stream.errors import InputError
from nlm_stream.formats.fetched import open_bytes, status_of
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.ome_xml import OmeDocument, OmeImage, legal_xml, parse_ome_document
from nlm_stream.formats.tiff.dialects import scanimage
from nlm_stream.formats.tiff.directories import check_plane_index, count_layouts
from nlm_stream.formats.tiff.pages import check_extent
from nlm_stream.formats.tiff.stacks import BARE, Page, PageStack, joined, whole_steps
from nlm_stream.storage.locations import is_url

_log = logging.getLogger(__name__)

_AUXILIARY = re.compile(r"(thumbnail|label|macro|overview|map|probability)( ?image)?", re.I)
_ACQUIRED = ("mmstack", "ndtiff")
"""The kinds of series that Micro-Manager plans, and may not have finished."""
_LEAST_PAGE_BYTES = 16
_JOINING = ("is_ome", "is_imagej", "is_mmstack", "is_ndtiff")


@dataclass(frozen=True)
class _OmeSet:
    root: str
    """The TIFF file through which to open the set."""
    xml: str
    document: OmeDocument
    files: tuple[str, ...]
    """All that belong to it, a separate file of metadata included."""


@dataclass(frozen=True)
class Opened:
    stacks: Sequence[PageStack]
    files: tuple[str, ...]
    ome_images: tuple[OmeImage, ...] = ()
    ome_xml: str = ""

    @cached_property
    def masks(self) -> list[PageStack]:
        return [stack for stack in self.stacks if stack.keyframe.is_mask]


@dataclass(frozen=True)
class FileSet:
    """The files that make one dataset, by their own account."""

    members: tuple[str, ...] = ()
    """Whether they exist or not."""
    opens_by: tuple[str, ...] = ()
    """What `open_tiff` needs to open them all."""


@contextmanager
def open_tiff(*paths: str, alone: bool = False) -> Iterator[Opened]:
    """Open a file, or the consecutive files of a ScanImage acquisition.

    If `alone`, a file stands for its own pages even where it belongs to a set.
    """
    with reading(paths[0]), _quietly(), ExitStack() as files:
        tiff = files.enter_context(_tiff_file(paths[0]))
        if not tiff.pages:
            raise ValueError("the directory of its first page is missing")
        if scanimage.is_scanimage(tiff):
            parts = [_scanimage_pages(path) for path in paths]
            yield Opened([scanimage.read_stack(tiff, parts)], paths)
        else:
            yield _open_series(paths[0], tiff, alone, files)


def _tiff_file(path: str, **options: Any) -> TiffFile:
    return TiffFile(open_bytes(path, status_of(path)) if is_url(path) else path, **options)


def _scanimage_pages(path: str) -> list[Page]:
    """The file is closed again, since an acquisition may have thousands."""
    with reading(path), open_bytes(path) as file:
        is_linked = b"+" in file.read(4) or status_of(path).size < scanimage.LARGEST_LINKED
        if is_linked and count_layouts(path, open_end=True) > 1:
            raise ValueError("its frames differ in size or type")
        # With the flag, tifffile only estimates where the pages lie.
        with _tiff_file(path, is_scanimage=not is_linked) as tiff:
            return scanimage.read_pages(tiff)


def _open_series(path: str, tiff: TiffFile, alone: bool, files: ExitStack) -> Opened:
    if tiff.is_micromanager:
        check_plane_index(path)
    ome, is_acquired = _ome_set(path, tiff), tiff.is_mmstack or tiff.is_ndtiff
    if not is_acquired and (tiff.micromanager_metadata or {}).get("MajorVersion", 0) > 1:
        raise InputError(
            f"{path} is part of an NDTiff dataset whose NDTiff.index is missing, so the order of "
            "its planes is unknown. Put that file in the same folder."
        )
    if alone and (len(ome.files) > 1 if ome else is_acquired):
        ignored: dict[str, Any] = dict.fromkeys(_JOINING, False)
        tiff = files.enter_context(_tiff_file(path, **ignored))
    elif ome is not None:
        _check_members(path, ome, is_acquired)
        if not is_acquired:
            _check_plane_count(ome)
        tiff = files.enter_context(_tiff_file(ome.root, omexml=ome.xml))
    # NDPI has pointers of its own kind.
    if not tiff.is_ndpi and count_layouts(path, open_end=is_acquired) > 1:
        # tifffile compares only a few pages before it takes all to be like the first.
        tiff.is_uniform = False
    found = tiff.series
    if not found:
        raise ValueError("it has no page with pixels")
    stacks = [_stack(tiff, series, found[0]) for series in found]
    if ome is None or (tiff.is_ome and found[0].kind in BARE):
        return Opened(joined(stacks), (path,))
    images = tuple(image for image in ome.document.images if image.in_tiff)
    if found[0].kind == "ome" and len(found) < len(images):
        raise ValueError("it lacks some of the images that its OME-XML describes")
    return Opened(stacks, (path,) if alone else ome.files, images, ome.xml)


def _stack(tiff: TiffFile, series: TiffPageSeries, first: TiffPageSeries) -> PageStack:
    for level in series.levels[1:]:
        for page in filter(None, level):
            check_extent(page)
    stack = PageStack(
        series.keyframe,
        series,
        tuple(map(int, series.shape)),
        series.axes,
        series.kind,
        series.name,
        auxiliary=_is_auxiliary(series, first),
        offset=None if series.is_multifile else series.dataoffset,
        warnings=_doubts(tiff, series),
    )
    return whole_steps(replace(stack, offset=None)) if series.kind in _ACQUIRED else stack


def _is_auxiliary(series: TiffPageSeries, first: TiffPageSeries) -> bool:
    page = series.keyframe
    if page.is_reduced or page.is_mask:
        return True
    if series.size >= first.size:
        return False
    beside_slide = series.kind in BARE and first.keyframe.is_tiled and len(first.levels) > 1
    return bool(_AUXILIARY.fullmatch(series.name)) or (beside_slide and not page.is_tiled)


def _doubts(tiff: TiffFile, series: TiffPageSeries) -> tuple[str, ...]:
    page, path = series.keyframe, tiff.filehandle.path
    if series.kind == "bif" or "OverlapsXY" in page.description:
        return (f"The tiles of the slide {path} may overlap, and are read without stitching.",)
    # Programs that crop or extend a file often copy its description, which then does not fit.
    unread = series.kind in BARE and (tiff.is_imagej or tiff.is_shaped or tiff.is_ome)
    surplus = series.kind == "imagej" and len(tiff.pages) > series.size // page.size
    text = (page.shaped_description or "") if series.kind == "shaped" else ""
    reshaped = text[:1] == "{" and prod(json.loads(text)["shape"]) != series.size
    if not (unread or surplus or reshaped):
        return ()
    if len(tiff.pages) == 1 and _pixels_follow(page):
        raise ValueError("it holds fewer planes than it describes")
    return (
        f"The description in {path} does not fit its pages, so it is read as {series.shape}. "
        "Check that no plane is missing.",
    )


def _pixels_follow(page: TiffPage) -> bool:
    """Whether a stack with one directory was cut off, rather than one of its planes saved apart."""
    end = page.dataoffsets[0] + page.nbytes
    directory_end = max(tag.valueoffset + tag.valuebytecount for tag in page.tags)
    return page.is_final and directory_end < end < page.parent.filehandle.size - 1


def find_set(path: str, beside: Sequence[str]) -> FileSet:
    """A ScanImage file does not name the others of its set, so they are sought `beside` it."""
    with reading(path), _quietly(), TiffFile(path) as tiff:
        if tiff.pages and scanimage.is_scanimage(tiff):
            parts = tuple(beside) if scanimage.are_parts(tiff, beside) else ()
            return FileSet(parts, opens_by=parts)
        if ome := _ome_set(path, tiff):
            return FileSet(ome.files, opens_by=(beside[0],))
        if tiff.is_micromanager:
            check_plane_index(path)
        if tiff.is_mmstack or tiff.is_ndtiff:
            names = dict.fromkeys(page.parent.filename for page in filter(None, tiff.series[0]))
            return FileSet(tuple(str(Path(path).with_name(n)) for n in names), opens_by=(path,))
    return FileSet()


def _ome_set(path: str, tiff: TiffFile) -> _OmeSet | None:
    xml = _ome_xml(tiff)
    if xml is None:
        return None
    root, folder = path, Path(path).parent
    document = parse_ome_document(xml)
    files = [path]
    if document.metadata_file:
        holder = folder / document.metadata_file
        _require(path, holder)
        files.append(str(holder))
        with reading(str(holder)):
            if holder.suffix.lower() in (".ome", ".xml"):
                xml = holder.read_text("utf-8")
            else:
                with TiffFile(holder) as other:
                    root, xml = str(holder), _ome_xml(other) or ""
            document = parse_ome_document(xml)
    elif len(set(document.files.values())) == 1 and document.uuid is None:
        # The only file that it names is this one, which may have been renamed since.
        xml = re.sub(r"<(\w+:)?UUID\b.*?</(\w+:)?UUID>", "", xml, flags=re.DOTALL)
        return _OmeSet(root, xml, document, (path,))
    files += [str(folder / name) for uuid, name in document.files.items() if uuid != document.uuid]
    return _OmeSet(root, xml, document, tuple(dict.fromkeys(files)))


def _ome_xml(tiff: TiffFile) -> str | None:
    if not tiff.pages:
        raise ValueError("the directory of its first page is missing")
    return legal_xml(tiff.ome_metadata) if tiff.ome_metadata else None


def _check_members(path: str, ome: _OmeSet, open_end: bool) -> None:
    for member in ome.files[1:]:
        _require(path, Path(member))
        if Path(member).suffix.lower() not in (".ome", ".xml"):
            with reading(member):
                count_layouts(member, open_end)


def _check_plane_count(ome: _OmeSet) -> None:
    """tifffile sets aside a place for each plane that is described, however many that is."""
    most = sum(status_of(file).size for file in ome.files) // _LEAST_PAGE_BYTES
    for element in re.findall(r"<(?:\w+:)?(?:Pixels|TiffData)\s[^>]*", ome.xml):
        counts = re.findall(r"\b(?:Size[ZCT]|PlaneCount|NumPlanes)=.(\d+)", element)
        if (planes := prod(map(int, counts))) > max(most, 1 << 16):
            raise ValueError(f"it is far too short for the {planes:,} planes that it describes")


def _require(path: str, member: Path) -> None:
    if is_url(path):
        raise InputError(f"{path} belongs to a set of OME-TIFF files. Download them all first.")
    if not member.is_file():
        raise InputError(
            f"{member} is missing, and {Path(path).name} belongs to an OME-TIFF set that needs it. "
            "Put all files of the set in one folder, under their original names."
        )


@contextmanager
def _quietly() -> Iterator[None]:
    """Demote this thread's complaints from tifffile. Those that matter are checked and raised."""
    thread = threading.get_ident()

    def demote(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:
            return True
        _log.debug("tifffile: %s", record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(demote)
    try:
        yield
    finally:
        logger.removeFilter(demote)
