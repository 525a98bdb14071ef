"""Which files are slices, and in what order, judged by their names alone."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from pathlib import Path

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.axis_names import without_repeats
from nlm_stream.geometry.regions import Shape

KINDS = {
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    **dict.fromkeys((".jpg", ".jpeg"), "jpeg"),
    ".png": "png",
    ".bmp": "bmp",
}
BATCH = "If they are separate images, use `nlm-stream batch` (denoise_files in Python)."

_NUMBER = re.compile(r"([0-9]+)")
_LABEL = re.compile(r"(?<![a-z])(t|time|tp|z|c|ch|channel)\Z")
_PLACE = re.compile(r"(?<![a-z])(position|well|site|field|fov|scene|series)_?\Z")
"""Such a number counts images that are denoised one by one, as times are."""
_NOTES = (".txt", ".log", ".xml", ".json", ".csv", ".ini", ".yaml", ".yml", ".md5", ".tfw", ".prj")
_MOST_CHANNELS = 16
_MOST_LISTED = 5
_DOMINANCE = 5
"""A sequence this many times as long as any other is the image, beside its flats or previews."""


@dataclass(frozen=True)
class Listing:
    """The files in order, as an array of `shape`. An axis that no name labels is `?`."""

    paths: tuple[str, ...]
    shape: Shape
    axes: str
    warnings: tuple[str, ...]


def kind_of(path: str) -> str | None:
    return KINDS.get(_split(path)[1])


def _split(path: str) -> tuple[str, str]:
    """The path without its suffix, and that, in lower case. `Path` is slow for 10,000 files."""
    stem, dot, suffix = path.lower().rpartition(".")
    return (stem, dot + suffix) if dot and os.sep not in suffix else (path.lower(), "")


def find_images(location: str) -> list[str]:
    """The image files in a folder or matched by a glob, in numeric order."""
    is_folder = Path(location).is_dir()
    # A dangling link stays in, so that it is named and not passed over.
    if is_folder:
        found = [entry.path for entry in os.scandir(location) if not entry.is_dir()]
    else:
        found = [path for path in _matches(location) if not Path(path).is_dir()]
    found = [path for path in found if not path.rpartition(os.sep)[2].startswith(".")]
    images = list(filter(kind_of, found))
    _refuse_other_slices(location, [path for path in found if not kind_of(path)], len(images))
    if not images:
        raise InputError(
            f"{location} {'holds' if is_folder else 'matches'} no TIFF, PNG, JPEG or BMP file. "
            "Name a folder of slices, a glob such as 'scan/*.tif', or one image file."
        )
    return sorted(images, key=lambda path: (_words(path), path))


def _refuse_other_slices(location: str, others: Sequence[str], images: int) -> None:
    """The few images beside a long sequence in another format are only its previews."""
    runs = Counter((*_words(path)[::2], _split(path)[1]) for path in others)
    for (*_, suffix), length in runs.most_common():
        if length >= max(2, min(_DOMINANCE, images + 1) * images) and suffix not in _NOTES:
            raise InputError(
                f"{location} holds {length} numbered {str(suffix)[1:].upper() or 'unknown'} files, "
                "but only TIFF, PNG, JPEG and BMP files are stacked as slices. Convert them to "
                f"TIFF, or name one file. {BATCH}"
            )


def _matches(pattern: str) -> list[str]:
    # Brackets in the name of a folder that exists are no wildcards.
    folder = next(parent for parent in Path(pattern).parents if parent.is_dir())
    rest = str(Path(pattern).relative_to(folder))
    return [str(folder / name) for name in glob.glob(rest, root_dir=folder, recursive=True)]  # noqa: PTH207


def _words(path: str) -> tuple[str | int, ...]:
    """The text and the numbers of a path without its suffix, in turn."""
    parts = _NUMBER.split(_split(path)[0])
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts))


def _pattern(path: str) -> tuple[object, ...]:
    return (*_words(path)[::2], kind_of(path))


def arrange(location: str, images: Sequence[str]) -> Listing:
    """Pick the slices among sorted images, and find the axes that their numbers count along."""
    warnings: list[str] = []
    paths = _without_strays(location, images, warnings) if Path(location).is_dir() else images
    if len(set(map(_pattern, paths))) > 1:
        warnings.append(
            f"The files of {location} share no pattern, and are taken for slices in order of "
            f"name. {BATCH}"
        )
        return Listing(tuple(paths), (len(paths),), "?", tuple(warnings))
    paths, words = _with_fractions(paths)
    for (one, one_words), (other, other_words) in pairwise(zip(paths, words, strict=True)):
        if one_words == other_words:
            raise InputError(f"{one} and {other} have the same number. Move one of them away.")
    shape, axes = _counted_axes(location, words, warnings)
    return Listing(tuple(paths), shape, axes, tuple(warnings))


def _with_fractions(paths: Sequence[str]) -> tuple[Sequence[str], list[tuple[str | int, ...]]]:
    """The paths and their words, where a position such as 0.25 counts as the one number 25."""
    words = list(map(_words, paths))
    for i in range(2, len(words[0]) - 1, 2):
        if words[0][i] == "." and all(len({w[j] for w in words}) > 1 for j in (i - 1, i + 1)):
            digits = [_NUMBER.split(_split(path)[0])[i + 1] for path in paths]
            width = max(map(len, digits))
            joined = [
                (*w[: i - 1], int(f"{w[i - 1]}{fraction:0<{width}}"), *w[i + 2 :])
                for w, fraction in zip(words, digits, strict=True)
            ]
            # With both 1.1 and 1.10, they are two counters.
            if len(set(joined)) == len(set(words)):
                return [path for _, path in sorted(zip(joined, paths, strict=True))], sorted(joined)
    return paths, words


def _counted_axes(
    location: str, words: Sequence[tuple[str | int, ...]], warnings: list[str]
) -> tuple[Shape, str]:
    """One axis for each number that varies, if together they make a full grid."""
    values = {i: sorted({int(w[i]) for w in words}) for i in range(1, len(words[0]), 2)}
    counters = {i: numbers for i, numbers in values.items() if len(numbers) > 1}
    shape = tuple(map(len, counters.values()))
    axes = without_repeats(_axis(str(words[0][i - 1]), len(counters[i])) for i in counters)
    if counters and prod(shape) == len(words):
        warnings += [gap for numbers in counters.values() for gap in _gaps(location, numbers)]
        return shape, axes
    # Further numbers, such as a time or an angle, may merely accompany one that counts the files.
    running = [_gaps(location, each) for each in counters.values() if len(each) == len(words)]
    if counters and not running:
        if "c" in axes or "?" not in axes:
            raise InputError(
                f"The names in {location} count along axes of lengths {shape}, but there are "
                f"only {len(words)} files. Add the missing ones, or choose some with a glob."
            )
        warnings.append(
            f"No one number counts the files of {location}, so they are taken by name. {BATCH}"
        )
    elif running and all(running):
        warnings += running[0]
    return (len(words),), "?"


def _without_strays(location: str, images: Sequence[str], warnings: list[str]) -> Sequence[str]:
    groups = defaultdict(list)
    for path in images:
        groups[_pattern(path)].append(path)
    runs = sorted((group for group in groups.values() if len(group) > 1), key=len, reverse=True)
    if len(runs) > 1 and len(runs[0]) < _DOMINANCE * len(runs[1]):
        starts = _listed([f"{len(run)} from {Path(run[0]).name}" for run in runs])
        raise InputError(
            f"{location} holds {len(runs)} sequences of slices: {starts}. Choose one with a glob, "
            f"such as '{Path(location, _NUMBER.sub('*', Path(runs[0][0]).name))}'. {BATCH}"
        )
    if not runs:
        return images
    if strays := sorted(set(images) - set(runs[0])):
        names = _listed([Path(path).name for path in strays])
        if len(strays) > 2 * len(runs[0]):
            raise InputError(
                f"Most files in {location} are not numbered as slices are: {names}. {BATCH} "
                "Otherwise choose the slices with a glob."
            )
        advice = f" {BATCH}" if len(strays) >= len(runs[0]) else ""
        warnings.append(
            f"Left out of {location}, as they are not named like its slices: {names}.{advice}"
        )
    return runs[0]


def _axis(text_before: str, length: int) -> str:
    if _PLACE.search(text_before):
        return "t"
    label = _LABEL.search(text_before)
    if label is None or (label[1][0] == "c" and length > _MOST_CHANNELS):
        return "?"
    return label[1][0]


def _gaps(location: str, numbers: Sequence[int]) -> list[str]:
    # Files may be numbered in tens.
    step = min(b - a for a, b in pairwise(numbers))
    gaps = [(a, b) for a, b in pairwise(numbers) if b - a > step]
    if not gaps:
        return []
    missing = [f"{a + step}" if b - a <= 2 * step else f"{a + step} to {b - step}" for a, b in gaps]
    return [
        f"The numbering in {location} has a gap: missing are {_listed(missing)}. "
        "The slices on either side are treated as neighbours."
    ]


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
