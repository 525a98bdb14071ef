"""What a format's module provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Pixels, Raster, Series, Shape


@dataclass(frozen=True)
class Storage:
    """How the user asked for the output to be stored. `None` leaves the choice to the format."""

    chunks: Shape | None = None
    shards: Shape | None = None
    compression: str | None = None
    zarr_format: int | None = None
    levels: int | None = None
    """The number of resolutions, the full one included."""


@dataclass(frozen=True)
class Reader:
    """Both functions take an absolute path or a URL, and read no more pixels than they must."""

    series: Callable[[str], Sequence[Series]]
    read: Callable[[str, Series], Raster]


@dataclass(frozen=True)
class Finished:
    """A denoised image, ready to be streamed into a file."""

    raster: Raster
    lower_levels: Sequence[Pixels]
    """Each half the size of the one before along y and x, rounded up. Empty without a pyramid."""
    storage: Storage
    provenance: Mapping[str, Any]
    """The version, method and model that made it, as JSON values."""


@dataclass(frozen=True)
class Writer:
    """A format that one task streams from the staged tiles."""

    check: Callable[[Raster, Storage], list[str]]
    """Before any work: refuses what the format cannot store, and lists what it will lose."""
    write: Callable[[Path, Finished], None]
    """The path has the destination's own name, in a scratch folder."""
    memory: Callable[[Raster], int]
    """The most bytes that `write` holds at once."""
    pyramid: bool = False


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. Run `pip install {module}`, or "
            f'`pip install ".[{extra}]"` in a clone of nlm-stream.'
        ) from error
