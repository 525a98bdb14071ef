"""What a format provides so that many tasks can write its files at once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, Protocol

from numpy.typing import NDArray

from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Raster
from nlm_stream.geometry.regions import Shape


class Segments(Protocol):
    """How a format cuts an array into boxes that it stores one by one, such as TIFF's strips."""

    @property
    def box(self) -> Shape:
        """In the source's order of axes. It is cut off at the edge of a level."""

    @property
    def order(self) -> Shape:
        """The axes along which segments follow one another in a file, the slowest first."""

    def sizes(self, shape: Shape) -> NDArray[Any] | None:
        """The bytes of each segment in a level's grid, or `None` if they depend on the pixels."""

    def plain_bytes(self, shape: Shape) -> int:
        """What a level takes, if its pixels do not compress."""

    def encode(self, values: NDArray[Any]) -> bytes: ...

    def decode(self, content: bytes, shape: Shape) -> NDArray[Any]: ...


class Table(NamedTuple):
    """Where the segments of one level lie in a file, in the order in which they are stored."""

    offsets: NDArray[Any]
    sizes: NDArray[Any]


@dataclass(frozen=True)
class Packing:
    """The plan of one file, or a folder of them, in which segments follow without gaps."""

    segments: Segments
    start: int
    """Where the first segment of each file lies."""
    write_headers: Callable[[Iterable[tuple[BinaryIO, Sequence[Table]]], Mapping[str, Any]], None]
    """Writes all of each file but its segments, given a table a level, and the provenance."""
    warnings: Sequence[str]
    names: Sequence[str] = ()
    """A folder's files, each of which holds an equal share of the first axes."""


@dataclass(frozen=True)
class Packer:
    """A format's writer, where `Writer` would leave all of the work to one task."""

    plan: Callable[[str, Raster, Storage, tuple[Shape, ...]], Packing]
    """Takes the destination's name and the levels' shapes, and refuses what it cannot store."""
    halves: str = ""
    """The axes that the levels of its pyramid halve, if it has one."""
