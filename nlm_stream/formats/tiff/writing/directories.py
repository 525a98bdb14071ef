"""The header and the page directories of a TIFF file whose segments other tasks write.

tifffile cannot write directories apart from their pixels, and takes longer for each page than a
job can spare in a step that only one worker runs. Here many pages are encoded as one array.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TIFF

from nlm_stream.formats.metadata.calibration import Calibration
from nlm_stream.formats.metadata.units import convert
from nlm_stream.formats.packing import Table
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.tiff import tags
from nlm_stream.formats.tiff.writing.segments import TiffSegments
from nlm_stream.geometry.regions import Shape
from nlm_stream.version import VERSION

HEADER_BYTES = 16
"""BigTIFF's. The segments start after it in either kind of file."""
CLASSIC_LIMIT = 2**32 - 2**25
"""The most bytes for a file that is not BigTIFF, with room for the first page's metadata."""
_DIRECTORY_BYTES = 2048
_SEGMENTS_AT_ONCE = 4096
_RATIONAL = 2**31 - 1
"""Some readers take the numbers of a fraction to be signed."""


class _Entry(NamedTuple):
    code: int
    kind: int
    values: Any
    """Bytes or numbers for every page, or an array with a row of numbers for each page."""


def _entry(name: str, kind: DATATYPE, values: Any) -> _Entry:
    return _Entry(TIFF.TAGS[name], kind, values)


def tag(name: str, kind: DATATYPE, values: Any, first_only: bool = False) -> tags.Tag:
    return TIFF.TAGS[name], kind, 0, values, first_only


def description(text: str) -> tags.Tag:
    return tag("ImageDescription", DATATYPE.ASCII, text, first_only=True)


@dataclass(frozen=True)
class Pages:
    """The pages of one resolution."""

    count: int
    entries: Sequence[_Entry]
    first_only: Sequence[_Entry]
    tiled: bool
    one_strip: bool
    """Whether a page's strips, being uncompressed and adjacent, are listed as one."""


def pages_of(
    raster: Raster,
    segments: TiffSegments,
    shape: Shape,
    extra: Sequence[tags.Tag],
    one_strip: bool = False,
) -> Pages:
    """The pages of a level of this shape, with further tags in tifffile's form."""
    paging, dtype = segments.paging, segments.dtype
    samples = paging.sample_count(shape)
    colour = tags.colour_options(raster, samples)
    rows = shape[paging.rows] if one_strip else segments.box[paging.rows]
    columns = segments.box[paging.columns]
    shorts = {
        "BitsPerSample": [8 * dtype.itemsize] * samples,
        "Compression": segments.codec,
        "PhotometricInterpretation": PHOTOMETRIC[colour["photometric"].upper()],
        "SamplesPerPixel": samples,
        "PlanarConfiguration": 1 if paging.interleaved or samples == 1 else 2,
        "Predictor": 2 if segments.predicted else None,
        "ColorMap": np.ravel(colour["colormap"]) if "colormap" in colour else None,
        "ExtraSamples": [EXTRASAMPLE[n.upper()] for n in colour.get("extrasamples") or ()] or None,
        "SampleFormat": ["uif".index(dtype.kind) + 1] * samples,
        "YCbCrSubSampling": (1, 1) if colour["photometric"] == "ycbcr" else None,
    }
    longs = {"ImageWidth": shape[paging.columns], "ImageLength": shape[paging.rows]}
    longs |= (
        {"TileWidth": columns, "TileLength": rows} if segments.tiled else {"RowsPerStrip": rows}
    )
    entries = [_entry(name, DATATYPE.SHORT, n) for name, n in shorts.items() if n is not None]
    entries += [_entry(name, DATATYPE.LONG, n) for name, n in longs.items()]
    first = [_entry("Software", DATATYPE.ASCII, f"nlm-stream {VERSION}".encode())]
    for code, kind, _, values, first_only in extra:
        (first if first_only else entries).append(_Entry(code, kind, values))
    return Pages(paging.page_count(shape), entries, first, segments.tiled, one_strip)


def resolution_in_centimeters(
    raster: Raster, calibration: Calibration, factor: int = 1
) -> list[tags.Tag]:
    """The pixel size as any reader understands it, for a level that is `factor` times smaller."""
    sizes = (
        convert(calibration.scale.get(a), calibration.units.get(a), "centimeter") for a in "xy"
    )
    x, y = (size and size * factor for size in sizes)
    return resolution(raster, x, y, RESUNIT.CENTIMETER)


def resolution(raster: Raster, x: float | None, y: float | None, unit: RESUNIT) -> list[tags.Tag]:
    """The tags for pixels of this size if TIFF's fractions can hold it, or else for printing."""
    if not (x and y and 1e-9 < min(x, y) <= max(x, y) < 1e9):
        dpi = raster.native.get(tags.PRINT_RESOLUTION)
        x, y, unit = (1 / dpi[0], 1 / dpi[1], RESUNIT.INCH) if dpi else (1, 1, RESUNIT.NONE)
    return [
        tag("XResolution", DATATYPE.RATIONAL, _density(x)),
        tag("YResolution", DATATYPE.RATIONAL, _density(y)),
        tag("ResolutionUnit", DATATYPE.SHORT, unit),
    ]


def _density(step: float) -> tuple[int, int]:
    size = Fraction(repr(step)).limit_denominator(int(_RATIONAL / max(1, step + 1)))
    return size.denominator, size.numerator


def fits_classic(pixel_bytes: int, pages: int, segments: int) -> bool:
    return pixel_bytes + pages * _DIRECTORY_BYTES + 8 * segments <= CLASSIC_LIMIT


def write_all(file: BinaryIO, tables: Sequence[Table], levels: Sequence[Pages]) -> None:
    """A directory for each page after the segments, with lower levels as its sub-directories."""
    end, count = int(tables[-1].offsets[-1]) + int(tables[-1].sizes[-1]), levels[0].count
    segments = sum(table.sizes.size for table in tables)
    big = not fits_classic(end, count * len(levels), segments)
    step = max(1, _SEGMENTS_AT_ONCE * count // segments)
    runs = [range(1), *(range(n, min(n + step, count)) for n in range(1, count, step))]
    file.seek(end + end % 2)
    following = 0
    # Backwards, since a directory holds the offset of the next.
    for run in reversed(runs):
        following = _write_run(file, tables, levels, run, big, following)
    if not big and file.tell() >= 2**32:
        raise ValueError("the metadata is too long for a TIFF file")
    _write_header(file, following, big)


def _write_run(
    file: BinaryIO,
    tables: Sequence[Table],
    levels: Sequence[Pages],
    run: range,
    big: bool,
    last: int,
) -> int:
    """The directories of some pages at all levels. Returns the offset of the first."""
    below: list[NDArray[Any]] = []
    for pages, table in reversed(list(zip(levels, tables, strict=True))[1:]):
        entries = [*pages.entries, *_locations(pages, table, run, big)]
        below.insert(0, _write(file, entries, big, below[0] if below else np.zeros(len(run))))
    entries = [*levels[0].entries, *_locations(levels[0], tables[0], run, big)]
    entries += levels[0].first_only if 0 in run else ()
    if below:
        entries.append(
            _entry("SubIFDs", DATATYPE.IFD8 if big else DATATYPE.IFD, np.stack(below, 1))
        )
    return int(_write(file, entries, big, last)[0])


def write_first(file: BinaryIO, table: Table, pages: Pages) -> None:
    """ImageJ's form for more than 4 GB: one directory before the segments, and no BigTIFF."""
    own = _locations(pages, table, range(1), big=False)
    file.seek(HEADER_BYTES)
    _write(file, [*pages.entries, *pages.first_only, *own], big=False, following=0)
    if file.tell() > table.offsets[0]:
        raise ValueError("the metadata is too long for an ImageJ file of this size")
    _write_header(file, HEADER_BYTES, big=False)


def _write_header(file: BinaryIO, first: int, big: bool) -> None:
    file.seek(0)
    file.write(b"II+\0\x08\0\0\0" if big else b"II*\0")
    file.write(struct.pack("<Q" if big else "<I", first))


def _locations(pages: Pages, table: Table, run: range, big: bool) -> list[_Entry]:
    offsets, sizes = (column.reshape(pages.count, -1)[run.start : run.stop] for column in table)
    if pages.one_strip:
        offsets, sizes = offsets[:, :1], sizes.sum(axis=1, keepdims=True)
    name, kind = "Tile" if pages.tiled else "Strip", DATATYPE.LONG8 if big else DATATYPE.LONG
    return [_entry(f"{name}Offsets", kind, offsets), _entry(f"{name}ByteCounts", kind, sizes)]


def _write(
    file: BinaryIO, entries: Sequence[_Entry], big: bool, following: NDArray[Any] | int
) -> NDArray[Any]:
    """Write a directory for each page that the entries describe, and return their offsets.

    Each points to its own of the offsets `following`. Given one offset, they form a chain to it.
    """
    word, size = ("<u8", 8) if big else ("<u4", 4)
    fields = [(code, kind, *_packed(kind, values)) for code, kind, values in entries]
    fields.sort(key=lambda field: field[0])
    head = struct.pack("<Q" if big else "<H", len(fields))
    link = len(head) + len(fields) * (4 + 2 * size)
    pages = max(len(content) for *_, content in fields)
    widths = [content.shape[1] for *_, content in fields]
    length = link + size + sum(width + width % 2 for width in widths if width > size)
    starts = file.tell() + length * np.arange(pages, dtype=np.int64)
    directories = np.zeros((pages, length), np.uint8)

    def put(at: int, content: NDArray[Any]) -> int:
        directories[:, at : at + content.shape[-1]] = content
        return at + content.shape[-1]

    at, spare = put(0, np.frombuffer(head, np.uint8)), link + size
    for code, kind, number, content in fields:
        label = struct.pack("<HHQ" if big else "<HHI", code, kind, number)
        at = put(at, np.frombuffer(label, np.uint8))
        if content.shape[1] > size:
            put(at, _bytes((starts + spare)[:, None], word))
            spare = put(spare, content) + content.shape[1] % 2
        else:
            put(at, content)
        at += size
    following = np.append(starts[1:], following) if isinstance(following, int) else following
    put(link, _bytes(np.reshape(following, (-1, 1)), word))
    file.write(directories.data)
    return starts


def _packed(kind: int, values: Any) -> tuple[int, NDArray[Any]]:
    """TIFF's count of the values, and their bytes: one row for all pages, or one for each."""
    layout = TIFF.DATA_FORMATS[kind]  # Such as "2I" for a fraction.
    if isinstance(values, str | bytes):
        raw = values.encode() if isinstance(values, str) else values
        content = np.frombuffer(raw + b"\0" * (kind == DATATYPE.ASCII), np.uint8)[None]
    else:
        content = _bytes(np.atleast_2d(values), f"<{layout[-1]}")
    return content.shape[1] // struct.calcsize(f"<{layout}"), content


def _bytes(numbers: NDArray[Any], dtype: str) -> NDArray[Any]:
    return np.ascontiguousarray(numbers, dtype).view(np.uint8)
