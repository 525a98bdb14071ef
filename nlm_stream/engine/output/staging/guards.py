"""Refusing a destination whose writing would lose something."""

import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import files_of, open_raster
from nlm_stream.storage import remote
from nlm_stream.storage.files import is_clutter
from nlm_stream.storage.locations import ZARR_METADATA, is_url, is_zarr

_Places: TypeAlias = set[object]


def is_taken(location: str) -> bool:
    """Whether anything is there, even a link that leads nowhere. A failure to look raises."""
    if is_url(location):
        return remote.exists(location)
    try:
        os.lstat(location)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def record_at(location: str) -> Mapping[str, Any]:
    """What made an output of ours. Empty for anything else, and for one that no longer opens."""
    with suppress(InputError):
        return open_raster(location).provenance if is_taken(location) else {}
    return {}


def check_replaceable(destination: str, overwrite: bool, but: str = "") -> None:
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
            f"{destination} already exists{but and ', but '}{but}. Choose another name, or give "
            "--overwrite (overwrite=True in Python) to replace it."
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


def check_apart(outputs: Iterable[str], inputs: Iterable[str]) -> None:
    """Refuse to write at, inside or above any input, however either is spelled or linked."""
    lineage = partial(_lineage, cache(_folder_and_above))
    at: dict[object, str] = {}
    below: dict[object, str] = {}
    for output in outputs:
        itself, above = lineage(output)
        at |= dict.fromkeys(itself, output)
        below |= dict.fromkeys(above, output)
    for source in inputs:
        itself, above = lineage(source)
        ways = ("is", at, itself), ("lies in", below, itself), ("holds", at, above)
        for relation, written, places in ways:
            for place in places & written.keys():
                raise InputError(
                    f"The output {written[place]} {relation} the input {source}, which is never "
                    "touched. Choose a place that is not at, above or inside the input."
                )


def check_sources_apart(outputs: Sequence[str], sources: Collection[str], overwrite: bool) -> str:
    """As `check_apart`, for every image at these paths. Returns one that did not open, if any."""
    unopened = ""

    def files() -> Iterator[str]:
        nonlocal unopened
        for source in sources:
            yield source
            try:
                yield from files_of(source)
            except InputError:
                unopened = source

    # Only what is replaced can be lost, and it takes time to find all that the inputs link to.
    replaces = overwrite and any(map(is_taken, outputs))
    check_apart(outputs, with_links(files()) if replaces else sources)
    return unopened


def with_links(files: Iterable[str]) -> Iterator[str]:
    """The files, and each link within those that are folders, as a store's chunks may be."""
    seen: set[object] = set()

    def links_in(folder: str) -> Iterator[str]:
        if (identity := _identity(Path(folder))) not in seen:
            seen.add(identity)
            with suppress(OSError), os.scandir(folder) as entries:
                for entry in entries:
                    yield from [entry.path] * entry.is_symlink()
                    yield from links_in(entry.path) if entry.is_dir() else ()

    for file in files:
        yield file
        yield from () if is_url(file) else links_in(file)


def _lineage(folders: Callable[[Path], _Places], location: str) -> tuple[_Places, _Places]:
    """What stands for a place under any name, and the same for each folder that holds it."""
    if is_url(location):
        names = _bucket_and_key(location)
        return {*names}, {name[:end] for name in names for end, c in enumerate(name) if c == "/"}
    path = Path(location)
    target = Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114
    return {_identity(path)}, folders(path.parent) | folders(target.parent)


def _folder_and_above(folder: Path) -> _Places:
    spellings = folder, Path(os.path.realpath(folder))
    return {_identity(each) for path in spellings for each in (path, *path.parents)}


def _bucket_and_key(url: str) -> list[str]:
    """What a URL may stand for. A bucket's web address has its name in the path, or in the host."""
    scheme, _, rest = url.partition("://")
    if not scheme.startswith("http"):
        return [rest]
    host, _, path = unquote(rest).partition("/")
    return [path, f"{re.split(r'[.](?:s3|storage)[.-]', host)[0]}/{path}"]


def _identity(path: Path) -> object:
    """What is equal for two names of one file, even if it is not there yet."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(path)
