"""What a worker does in a file job. Every task can be repeated, or cut short, without harm."""

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from nlm_stream.engine.plan.costs import WRITE_VALUES
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.formats.output import Output
from nlm_stream.formats.raster import Level
from nlm_stream.formats.storage.locations import is_url
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, describe, pieces, relative


@dataclass(frozen=True)
class TileWriter:
    """Computes a tile of whole units and stores it, unless an earlier run has."""

    compute: Callable[..., NDArray[Any]]
    level: Level
    folder: str
    resumed: bool

    def __call__(self, tile: Region, *arguments: Any) -> bool:
        """Whether there was anything to do."""
        level = self.level
        with _failures(f"The tile {describe(tile)}"):
            if self.resumed and all(level.has(index) for index, _ in pieces(tile, level.unit)):
                return False
            values = self.compute(tile, *arguments)
            # Writing would make the folder anew, on a disk where nobody will look for it.
            if not is_url(self.folder) and not Path(self.folder).is_dir():
                raise ProcessingError(
                    f"The folder {self.folder} is gone, or a worker cannot see it."
                )
            for part in regions.cut(tile, regions.grow(level.unit, values.shape, WRITE_VALUES, ())):
                level.write(part, values[relative(part, tile)])
        return True


def finish(output: Output, folder: str, provenance: Mapping[str, Any]) -> str:
    with _failures(f"Writing {output.destination}"):
        return output.finish(folder, provenance)


@contextmanager
def _failures(what: str) -> Iterator[None]:
    try:
        yield
    except ProcessingError:
        raise
    except Exception as error:
        raise ProcessingError(f"{what} failed. {explain(error)}") from error


def explain(error: Exception) -> str:
    """The cause, and the cure where there is a usual one."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out: give a lower memory limit or fewer workers."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk is full ({error.strerror}): free some space."
    return f"{type(error).__name__}: {str(error).rstrip('.')}."
