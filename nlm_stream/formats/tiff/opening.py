"""Opening a TIFF file, with the other files of its OME set, only if all of them are sound."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tifffile import TiffFile

from nlm_stream.errors import InputError
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.ome_xml import OmeDocument, OmeImage, legal_xml, parse_ome_document
from nlm_stream.formats.tiff.directories import count_layouts

_log = logging.getLogger(__name__)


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
    tiff: TiffFile
    ome_images: tuple[OmeImage, ...]
    files: tuple[str, ...]


@contextmanager
def open_tiff(path: str, alone: bool) -> Iterator[Opened]:
    """Open a file. If `alone`, it stands for its own pages even where it belongs to a set."""
    with reading(path), _quietly(), ExitStack() as stack:
        tiff = stack.enter_context(TiffFile(path))
        ome = _ome_set(path, tiff)
        if ome is not None and alone and len(ome.files) > 1:
            ignored: dict[str, Any] = dict.fromkeys(("is_ome", "is_imagej", "is_mmstack"), False)
            tiff = stack.enter_context(TiffFile(path, **ignored))
        elif ome is not None:
            _check_members(path, ome)
            tiff = stack.enter_context(TiffFile(ome.root, omexml=ome.xml))
        # ScanImage leaves its last pointer dangling, and NDPI has pointers of its own kind.
        if not (tiff.is_scanimage or tiff.is_ndpi) and count_layouts(path) > 1:
            # tifffile compares only a few pages before it takes all to be like the first.
            tiff.is_uniform = False
        images = () if ome is None else ome.document.images
        files = ome.files if ome is not None and not alone else (path,)
        yield Opened(tiff, tuple(image for image in images if image.in_tiff), files)


def ome_set_files(path: str) -> tuple[str, ...]:
    """The files of the OME set that a file belongs to, whether they exist or not."""
    with reading(path), _quietly(), TiffFile(path) as tiff:
        ome = _ome_set(path, tiff)
    return () if ome is None else ome.files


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


def _check_members(path: str, ome: _OmeSet) -> None:
    for member in ome.files[1:]:
        _require(path, Path(member))
        if Path(member).suffix.lower() not in (".ome", ".xml"):
            with reading(member):
                count_layouts(member)


def _require(path: str, member: Path) -> None:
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
