"""Models as versioned JSON."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import msgspec

from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.methods.base import Method
from nlm_stream.methods.model.channel import FittedChannel
from nlm_stream.methods.model.conserve import Widths
from nlm_stream.methods.registry import FILTERS, name_of
from nlm_stream.noise.model import Noise
from nlm_stream.storage.files import replace_file
from nlm_stream.version import VERSION

FORMAT = "nlm-stream model"
FORMAT_VERSION = 3
"""Earlier versions lack some of the fields that have defaults, which are what they meant."""
_LARGEST_FILE = 2**28

_Options = TypeVar("_Options")
_Filter = TypeVar("_Filter")


@dataclass
class _StoredChannel(Generic[_Filter]):
    noise: tuple[Noise, ...]
    filter: _Filter | None
    mosaic: bool = False
    hot_pixels: float | None = None
    time_radius: int = 0
    conserve: Widths | None = None
    repeat_gain: float | None = None


@dataclass
class _Stored(Generic[_Options, _Filter]):
    options: _Options
    axes: str
    slicewise: bool
    ndim: Literal[2, 3]
    channels: tuple[_StoredChannel[_Filter], ...]


Fields = tuple[Method, str, bool, int, tuple[FittedChannel, ...]]
"""Those of a `Model`, in order."""


def encode(
    method: Method, axes: str, slicewise: bool, ndim: Any, channels: tuple[Any, ...]
) -> dict[str, Any]:
    body = json.loads(msgspec.json.encode(_Stored(method, axes, slicewise, ndim, channels)))
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": VERSION}
    return {**header, "method": name_of(method), **body}


def decode(document: Any) -> Fields:
    """The inverse of `encode`, which refuses anything else."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("It is not a model.")
    version = document.get("format_version")
    if type(version) not in (int, float) or version < 1 or version % 1:  # type: ignore[operator]
        raise InputError(
            f"Its format_version is {version!r}, but must be a whole number, without quotes."
        )
    if version > FORMAT_VERSION:  # type: ignore[operator]
        raise InputError(
            f"It has format version {version}, from nlm-stream "
            f"{document.get('written_by')!r}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade nlm-stream."
        )
    name = document.get("method")
    if not isinstance(name, str) or name not in FILTERS:
        raise unknown_choice("method", name, FILTERS)
    kind: Any = FILTERS[name]
    try:
        stored = msgspec.convert(document, _Stored[kind.options, kind])  # type: ignore[name-defined]
    except msgspec.ValidationError as error:
        raise InputError(f"{error}.") from error
    channels = tuple(FittedChannel(**vars(each)) for each in stored.channels)
    if len({len(channel.noise) for channel in channels}) != 1 or not channels[0].noise:
        raise InputError("Its channels must each have the same number of noise entries.")
    if not re.fullmatch(r"(?!.*([czyxs]).*\1)[tczyxs]{2,}", stored.axes):
        raise InputError(f"Its axes, {stored.axes!r}, are not valid.")
    fields = stored.options, stored.axes, stored.slicewise, stored.ndim, channels
    _check_keys(document, encode(*fields))
    if stored.ndim == 3 and any(each.mosaic for each in channels):
        raise InputError("It is for volumes, but has a mosaic.")
    if stored.ndim == 2 and any(each.halo(2)[0] for each in channels):
        raise InputError("It is for 2D images, but has a radius along z.")
    return fields


def _check_keys(stored: Any, known: Any) -> None:
    """Refuse a misspelt key, which would otherwise silently leave a default in force."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            if key not in known:
                raise unknown_choice("key", key, known)
            _check_keys(value, known[key])
    elif isinstance(stored, list) and isinstance(known, list):
        for pair in zip(stored, known, strict=True):
            _check_keys(*pair)


def write(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Replace the file in one step, so that a failure leaves the old one."""
    try:
        replace_file(Path(path), (json.dumps(document, indent=2) + "\n").encode())
    except OSError as error:
        raise InputError(
            f"Cannot write the model to {path}: {error.strerror}. Choose another place."
        ) from error


def read(path: str | os.PathLike[str]) -> Fields:
    try:
        with Path(path).open("rb") as file:
            # Given bytes, json detects UTF-16 and byte-order marks, which editors add.
            return decode(json.loads(file.read(_LARGEST_FILE)))
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, InputError) else f"It is not JSON: {error}."
        raise InputError(
            f"Cannot use the model {path}. {cause} `nlm-stream fit` makes a new one."
        ) from error
