"""Refusing a destination whose writing would lose something."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from nlm_stream.errors import InputError
from nlm_stream.storage import remote
from nlm_stream.storage.files import is_clutter
from nlm_stream.storage.locations import ZARR_METADATA, is_url, is_zarr


def is_taken(location: str) -> bool:
    """Whether anything is there, even a link that leads nowhere. A failure to look raises."""
    if is_url(location):
        return remote.exists(location)
    try:
        os.lstat(location)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def check_replaceable(destination: str, overwrite: bool) -> None:
    if not is_taken(destination):
        return
    if not is_replaceable(destination):
        raise InputError(
            f"{destination} already exists, and is not a file, a zarr store or a folder of slices "
            "that nlm-stream wrote, which is all that overwrite replaces. Choose another name, or "
            "remove it yourself."
        )
    if not overwrite:
        raise InputError(
            f"{destination} already exists. Choose another name, or give --overwrite "
            "(overwrite=True in Python) to replace it."
        )


def is_replaceable(location: str) -> bool:
    """Whether `overwrite` may delete what is here: a file, a zarr store or our own slices."""
    if is_url(location):
        return is_zarr(location)
    path = Path(location)
    if not path.is_dir():
        return path.is_file()
    if _is_zarr_store(path):
        return True
    entries = [entry for entry in path.iterdir() if not _is_clutter(entry)]
    if not entries:
        return True
    from nlm_stream.formats.slices.writer import are_one_output

    return are_one_output(entries)


def _is_zarr_store(folder: Path) -> bool:
    """A file with the name of zarr's metadata is proof only in a folder named as a store."""
    if folder.suffix.lower() == ".zarr":
        return is_zarr(str(folder))
    for name in ZARR_METADATA:
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            if json.loads((folder / name).read_bytes())["zarr_format"]:
                return True
    return False


def _is_clutter(entry: Path) -> bool:
    """A folder such as `.ipynb_checkpoints` may hold somebody's work."""
    return is_clutter(entry.name) and not (entry.is_dir() and any(entry.iterdir()))


def check_apart(written: str, inputs: Iterable[str]) -> None:
    """Refuse to write at, inside or above any input, however either is spelled or linked."""
    for source, relation in _overlaps(written, inputs):
        raise InputError(
            f"The output {written} {relation} the input {source}, which is never touched. "
            "Choose another place for the output."
        )


def _overlaps(written: str, inputs: Iterable[str]) -> Iterator[tuple[str, str]]:
    if is_url(written):
        ours = written.partition("://")[2]
        for url in filter(is_url, inputs):
            for theirs in _bucket_and_key(url):
                if f"{ours}/".startswith(f"{theirs}/"):
                    yield url, "is" if ours == theirs else "lies inside"
                elif theirs.startswith(f"{ours}/"):
                    yield url, "holds"
        return
    itself, above = _identity(Path(written)), _ancestors(Path(written))
    seen: set[Path] = set()
    for source in (Path(each) for each in inputs if not is_url(each)):
        identity = _identity(source)
        if identity and identity == itself:
            yield str(source), "is"
        elif identity in above:
            yield str(source), "lies inside"
        elif itself and (source.is_symlink() or source.parent not in seen):
            seen.add(source.parent)
            if itself in _ancestors(source):
                yield str(source), "holds"


def _bucket_and_key(url: str) -> list[str]:
    """What a URL may stand for. A bucket's web address has its name in the path, or in the host."""
    scheme, _, rest = url.partition("://")
    if not scheme.startswith("http"):
        return [rest]
    host, _, path = unquote(rest).partition("/")
    return [path, f"{re.split(r'[.](?:s3|storage)[.-]', host)[0]}/{path}"]


def _identity(path: Path) -> object:
    """What is equal for two names of one file, or None if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _ancestors(path: Path) -> set[object]:
    spellings = path, Path(os.path.realpath(path)), Path(os.path.realpath(path.parent), path.name)
    return {_identity(folder) for each in spellings for folder in each.parents} - {None}
