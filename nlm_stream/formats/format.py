"""What a format's module provides."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.metadata.appearance import DISPLAY_MODE
from nlm_stream.formats.raster import Raster, Series
from nlm_stream.geometry.regions import Region, Shape, describe


@dataclass(frozen=True)
class Storage:
    """How the user asked for the output to be stored. `None` leaves the choice to the format."""

    chunks: Shape | None = None
    """One number an axis, as for `shards`."""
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
    storage: Storage
    provenance: Mapping[str, Any]
    """The "version", "method" and "model" that made it, as JSON values."""


@dataclass(frozen=True)
class Writer:
    """A format that one task streams from the staged tiles."""

    check: Callable[[Raster, Storage], list[str]]
    """Before any work: refuses what the format cannot store, and lists what it will lose."""
    write: Callable[[Path, Finished], None]
    """The path has the destination's own name, in a scratch folder."""
    memory: Callable[[Raster], int]
    """The most bytes that `write` holds at once."""
    growth: Callable[[Raster, Storage], float] = lambda raster, storage: 1
    """The most bytes in the file for each byte of the pixels."""


@contextmanager
def reading(location: str, region: Region | None = None) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        where = location if region is None else f"{location} at {describe(region)}"
        cure = "It may be cut off or damaged: copy or export it again."
        if isinstance(error, PermissionError):
            cure = "Check your permission to read it."
        elif isinstance(error, FileNotFoundError):
            cure = "Check that it is there, and visible to every worker."
        elif isinstance(error, ImportError):
            cure = "Install that package."
        elif isinstance(error, MemoryError):
            cure = "Unless the file is damaged, allow the process more memory."
        elif "://" in location:
            cure = "Check the address, the endpoint and your credentials, and that it is intact."
        cause = str(error).strip().rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {where}: {cause}. {cure}") from error


def losses(raster: Raster, format_name: str, kept: Collection[str] = ()) -> list[str]:
    """A warning about all that the raster says and a format drops.

    `kept` holds keys of `native`, and any of "voxel size", "units", "time step", "channel names",
    "nodata value", "alpha" and "origin".
    """
    space = [i for i, axis in enumerate(raster.axes) if axis in "zyx"]
    time = [i for i, axis in enumerate(raster.axes) if axis == "t"]
    present = {
        "voxel size": any(raster.scale[i] is not None for i in space),
        "units": any(raster.units[i] is not None for i in space),
        "time step": any(raster.scale[i] is not None for i in time),
        "channel names": any(raster.channel_names),
        "nodata value": raster.nodata is not None,
        "alpha": bool(raster.alpha),
        "origin": any(raster.origin),
        **dict.fromkeys(raster.native, True),
    }
    # Whether a viewer overlays the channels at first is not worth a warning.
    lost = [name for name, there in present.items() if there and name not in (*kept, DISPLAY_MODE)]
    names = ", ".join("marking of a sample as alpha" if n == "alpha" else n for n in lost)
    return [f"The {format_name} output does not keep the input's {names}."] if lost else []


def refuse_storage(storage: Storage, format_name: str, allowed: Collection[str] = ()) -> None:
    """Refuse each option of `storage` that means nothing to a format."""
    for name, value in vars(storage).items():
        if value is not None and name not in allowed and (name, value) != ("levels", 1):
            raise InputError(
                f"The option {name} does not apply to {format_name} output. "
                "Leave it out, or write to .ome.zarr."
            )
