"""Which images a batch holds, and what each one's output is called."""

import glob
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from nlm_stream.engine.output.staging.guards import check_sources_apart, record_at
from nlm_stream.errors import InputError
from nlm_stream.formats.format import reading
from nlm_stream.formats.registry import FORMATS, is_image, list_series, suffix_of
from nlm_stream.formats.zarr.hierarchy import open_node
from nlm_stream.storage.locations import is_url, is_zarr, locate

_ZARR = ".zarr", ".ome.zarr"
_WRITTEN = *_ZARR, *(suffix for each in FORMATS for suffix in each.writes)
_MRC = next(each.reads for each in FORMATS if ".mrc" in each.writes)
_OME_ZARR_KEYS = {"multiscales", "plate", "well", "bioformats2raw.layout"}


@dataclass(frozen=True)
class Entry:
    """One image of a batch."""

    source: str
    series: int | str | None
    destination: str
    label: str
    """What messages call it."""
    ome_name: str | None = None
    """With a name, the output is an OME-Zarr image whatever its suffix."""
    spared: str = ""
    """Why what lies at the destination is not replaced, even with `overwrite`."""


def every_series(source: str | os.PathLike[str], series: object) -> list[int] | None:
    """The indices of a file's images, if `series` is "all" and none of them has that path."""
    if not (isinstance(series, str) and series == "all"):
        return None
    found = list_series(source)
    if any("all" in (each.path.strip("/"), each.name) for each in found):
        return None
    return [index for index, each in enumerate(found) if not each.auxiliary] or [*range(len(found))]


def list_entries(
    sources: object, folder: object, suffix: object, options: Mapping[str, Any]
) -> list[Entry]:
    """Refuse outputs that would meet each other or an input."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"The output folder must be a path or a URL, not {folder!r}.")
    place, chosen = locate(folder), _check_suffix(suffix)
    # After `batch *.tif` without a folder, the last input stands in its place.
    if not is_url(place) and (Path(place).is_file() or is_zarr(place)):
        raise InputError(
            f"{place} is a file or a zarr store, and a batch writes into a folder. "
            "Name that folder last."
        )
    paths = _paths(sources)
    entries = [
        each for path in paths for each in _entries_of(path, place, chosen, options["series"])
    ]
    entries = _without_outputs(entries)
    _check_distinct(entries)
    return _guarded(entries, options["overwrite"])


def _check_suffix(suffix: object) -> str | None:
    if suffix is None or suffix == "":
        return None if suffix is None else ""
    dotted = f".{suffix}" if f".{suffix}".lower() in _WRITTEN else suffix
    if not isinstance(dotted, str) or not dotted.lower().endswith(_WRITTEN) or os.sep in dotted:
        raise InputError(f"suffix must be one of {', '.join(_WRITTEN)}, not {suffix!r}.")
    return dotted


def _paths(sources: object) -> list[str]:
    if isinstance(sources, str | os.PathLike):
        return _images_at(locate(sources))
    paths = list(sources) if isinstance(sources, Iterable) else []
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError(
            "sources must be one folder, or a list of one path or more. An array or an Image has "
            "no name for its output: give it to denoise_file."
        )
    return [locate(each) for each in paths]


def _images_at(location: str) -> list[str]:
    """The images that one path stands for: those in a folder or matched by a pattern, or itself."""
    path = Path(location)
    if (
        is_url(location)
        or path.is_file()
        or (path.is_dir() and (is_zarr(location) or suffix_of(location)))
    ):
        return [location]
    found = map(str, path.iterdir()) if path.is_dir() else glob.glob(location)  # noqa: PTH207
    images = sorted(filter(is_image, found))
    if not images:
        what = "holds no image file or zarr store" if path.is_dir() else "does not exist"
        raise InputError(f"{location} {what}. Check the path, or list the images one by one.")
    return images


def _entries_of(
    source: str, folder: str, suffix: str | None, series: int | str | None
) -> Iterator[Entry]:
    name, own = PurePath(source).name, suffix_of(source)
    if not own and Path(source).is_file() and PurePath(name).suffix[1:2].isalpha():
        own = PurePath(name).suffix  # Its content tells its format. "1.2.840" has no suffix.
    stem, own = name[: len(name) - len(own)], name[len(name) - len(own) :]
    try:
        indices = every_series(source, series)
        ome = suffix is None and own.lower() == ".zarr" and _is_ome_zarr(source)
    except InputError:  # Its job will meet the same error, and report it.
        indices, ome = None, False
    ending = _default_suffix(source, own) if suffix is None else suffix
    if indices is None or len(indices) == 1:
        chosen = indices[0] if indices else series
        yield Entry(source, chosen, f"{folder}/{stem}{ending}", name, stem if ome else None)
        return
    for number, index in enumerate(indices):
        part = f"{stem}_s{number}"
        label = f"{name}, series {index}"
        yield Entry(source, index, f"{folder}/{part}{ending}", label, part if ome else None)


def _is_ome_zarr(location: str) -> bool:
    with reading(location), open_node(location) as root:
        return bool(_OME_ZARR_KEYS & root.ome.keys())


def _default_suffix(source: str, own: str) -> str:
    if own.lower() in _WRITTEN:
        return own
    if own.lower() in _MRC:
        return ".mrc"
    return ".ome.zarr" if is_url(source) or is_zarr(source) else ".ome.tif"


def _without_outputs(entries: Sequence[Entry]) -> list[Entry]:
    """A batch that writes beside its inputs finds its own outputs among them the next time."""
    sources = {entry.source: _canonical(entry.source) for entry in entries}
    inputs, made, kept = set(sources.values()), set(), []
    for entry in entries:
        output = _canonical(entry.destination)
        made.add(f"{output}.partial")
        if output in inputs and output != sources[entry.source] and record_at(entry.destination):
            made.add(output)
            why = (
                f"{entry.destination} is an input too, and is not what this call makes of "
                f"{entry.source}. Move it away, or choose another folder."
            )
            entry = replace(entry, spared=why)
        kept.append(entry)
    return [entry for entry in kept if sources[entry.source] not in made]


def _guarded(entries: list[Entry], overwrite: bool) -> list[Entry]:
    """Hold every output apart from every input, as a job holds its own."""
    sources = dict.fromkeys(entry.source for entry in entries)
    outputs = [entry.destination + end for entry in entries for end in ("", ".partial")]
    unopened = check_sources_apart(outputs, sources, overwrite)
    for number, entry in enumerate(entries):
        if unopened and not entry.spared and not record_at(entry.destination):
            why = (
                f"{entry.destination} is no output of nlm-stream, and may hold the pixels of "
                f"{unopened}, which cannot be opened. Leave that out, or choose another folder."
            )
            entries[number] = replace(entry, spared=why)
    return entries


def _check_distinct(entries: Sequence[Entry]) -> None:
    outputs: dict[str, Entry] = {}
    for entry in entries:
        output = _canonical(entry.destination)
        if (other := outputs.setdefault(output, entry)) is not entry:
            raise InputError(
                f"{other.source} and {entry.source} would both be written to {entry.destination}. "
                "Rename one, or denoise them into different folders."
            )


def _canonical(location: str) -> str:
    """The same for two spellings of one place. The usual disks of macOS and Windows ignore case."""
    if is_url(location):
        return str(PurePath(location))
    real = os.path.realpath(location)
    return real.casefold() if sys.platform in ("darwin", "win32") else real
