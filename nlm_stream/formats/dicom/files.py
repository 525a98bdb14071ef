"""Which files are DICOM. Many have no suffix, so their first bytes tell. This needs no library."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path

_FIRST_TAGS = (b"\2\0\0\0", b"\2\0\1\0", b"\x08\0\0\0", b"\x08\0\5\0", b"\x08\0\x08\0")
"""How a file starts that lacks the preamble, as old ones do."""
SUFFIXES = (".dcm", ".dicom", ".ima")
_DEEPEST = 5


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    if start[128:] == b"DICM" or path.suffix.lower() in SUFFIXES:
        return True
    # MRC and other headers may start with the same small numbers, but come with a suffix.
    return not path.suffix[1:].isalpha() and len(start) == 132 and start.startswith(_FIRST_TAGS)


def candidates(location: str, depth: int = 0) -> Iterator[Path]:
    """A file, a glob's matches, or a folder's files.

    Subfolders count where the folder has an index, or no DICOM file of its own.
    """
    path = Path(location)
    if not path.is_dir():
        names = [location] if path.is_file() else sorted(glob.glob(location, recursive=True))  # noqa: PTH207
        yield from filter(Path.is_file, map(Path, names))
        return
    entries = sorted((e for e in os.scandir(path) if e.name[0] != "."), key=lambda e: e.name)
    files = [Path(entry) for entry in entries if entry.is_file()]
    yield from files
    has_index = any(file.name.upper() == "DICOMDIR" for file in files)
    if depth < _DEEPEST and (has_index or not any(map(is_dicom, files))):
        for entry in entries:
            if entry.is_dir() and os.access(entry, os.R_OK | os.X_OK):
                yield from candidates(entry.path, depth + 1)
