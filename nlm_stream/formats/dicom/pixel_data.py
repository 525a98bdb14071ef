"""Where the pixels of a DICOM file lie, and how they are decoded."""

import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.appearance import BILEVEL_REFUSAL, PALETTE_REFUSAL
from nlm_stream.formats.parsed import BoundedFile
from nlm_stream.formats.pictures.jpeg import decode_whole
from nlm_stream.formats.raw import refuse_cut_off
from nlm_stream.storage.gzipped import unpacked

pydicom = import_extra("pydicom", "dicom")

UNDEFINED_LENGTH = 0xFFFFFFFF
_PIXEL_TAGS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_ITEM, _END_OF_ITEMS = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_CODECS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("50", "51", "57", "70"), imagecodecs.jpeg_decode),
    **dict.fromkeys(("80", "81"), imagecodecs.jpegls_decode),
    **dict.fromkeys(("90", "91", "201", "202", "203"), imagecodecs.jpeg2k_decode),
}
"""By the end of a JPEG transfer syntax. For most, pydicom needs plugins, some under the GPL."""
_NAMES_COLOURS = re.compile(rb"JFIF\0|Adobe|R..G..B..", re.DOTALL)


class _Inflated(io.RawIOBase):
    """Deflate without a header, for which Python has no kind of file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._stream = file, zlib.decompressobj(-zlib.MAX_WBITS)

    def read(self, size: int = -1) -> bytes:
        while not self._stream.eof:
            packed = self._stream.unconsumed_tail or self._file.read(1 << 16)
            if data := self._stream.decompress(packed, size):
                return data
            if not packed:
                raise EOFError("it ends before its pixels do")
        return b""


@contextmanager
def open_dataset(path: str, deflated_from: int) -> Iterator[IO[bytes]]:
    """The file, or what it unpacks to. pydicom would hold all of that in memory."""
    opened = unpacked(path, deflated_from, _Inflated) if deflated_from else Path(path).open("rb")  # noqa: SIM115
    with opened as file, BoundedFile(io.FileIO(file.fileno(), closefd=False)) as bounded:
        bounded.seek(0)
        yield bounded


@dataclass(frozen=True)
class PixelData:
    """All that decoding needs, so that a long header is not parsed again for each frame."""

    path: str
    deflated_from: int
    """0 unless the whole file is deflated."""
    syntax: str
    offset: int
    options: Mapping[str, Any]
    surplus: int
    """The bytes of pixels that its attributes do not account for."""

    def decode(self, index: int) -> NDArray[Any]:
        with reading(self.path), open_dataset(self.path, self.deflated_from) as file:
            file.seek(self.offset)
            if self.codec is None:
                decoder = pydicom.pixels.get_decoder(pydicom.uid.UID(self.syntax))
                return decoder.as_array(file, index=index, **self.options)[0]
            frames = self.options["number_of_frames"]
            return self._decoded(pydicom.encaps.get_frame(file, index, number_of_frames=frames))

    def _decoded(self, stream: bytes) -> NDArray[Any]:
        colours, codec = self.options.get("photometric_interpretation", ""), self.codec
        if b"\xff\xd9" not in stream:
            raise ValueError("a compressed frame has no end")
        if codec is imagecodecs.jpeg_decode and len(self.shape) > 2:
            # The file says which colours these are, unless the stream does. libjpeg only guesses.
            header = stream[: stream.find(b"\xff\xda")]
            if self.syntax.endswith(("57", "70")) or not _NAMES_COLOURS.search(header):
                codec = partial(codec, colorspace="RGB", outcolorspace="RGB")
            else:
                colours = "RGB"
        is_jpeg = self.codec is imagecodecs.jpeg_decode
        values = decode_whole(codec, stream) if is_jpeg else codec(stream)
        if values.shape != self.shape:
            raise ValueError(f"a frame of {self.shape} decodes to {values.shape}")
        # Shifting up and down drops the unused bits, and gives a negative number its sign.
        unused = self.options["bits_allocated"] - self.options["bits_stored"]
        values = (values.astype(self.dtype) << unused) >> unused
        if colours.startswith("YBR_FULL"):
            return pydicom.pixels.convert_color_space(values, colours, "RGB")
        return values

    @property
    def codec(self) -> Any:
        return _CODECS.get(self.syntax.removeprefix("1.2.840.10008.1.2.4."))

    @property
    def dtype(self) -> np.dtype[Any]:
        is_float = self.options["pixel_keyword"] != "PixelData"
        kind = "f" if is_float else "ui"[self.options.get("pixel_representation", 0)]
        return np.dtype(f"{kind}{max(self.options['bits_allocated'] // 8, 1)}")

    @property
    def shape(self) -> tuple[int, ...]:
        samples = self.options["samples_per_pixel"]
        return (self.options["rows"], self.options["columns"], samples)[: 2 + (samples > 1)]

    def refuse_unreadable(self) -> None:
        path, syntax = self.path, pydicom.uid.UID(self.syntax)
        if self.options.get("photometric_interpretation") == "PALETTE COLOR":
            raise InputError(PALETTE_REFUSAL.format(path=path))
        if self.options["bits_allocated"] == 1:
            raise InputError(BILEVEL_REFUSAL.format(path=path))
        try:
            if self.codec is None:
                pydicom.pixels.get_decoder(syntax)
        except NotImplementedError as error:
            raise InputError(
                f"{path} is stored as {syntax.name}, which is not read. Export it uncompressed."
            ) from error


def find_pixel_data(path: str, deflated_from: int, header: Any, file: Any) -> PixelData | None:
    """From a header, and its file as `stop_before_pixels` leaves it. All frames must be there."""
    start, tag = file.tell(), file.read(12)
    if not header.get("Rows") or "BitsAllocated" not in header or not tag:
        return None
    implicit, little = header.original_encoding
    unstated = "1.2.840.10008.1.2" + ("" if implicit else ".1" if little else ".2")
    syntax = str(header.file_meta.get("TransferSyntaxUID") or unstated)
    options = pydicom.pixels.as_pixel_options(header)
    options.setdefault("planar_configuration", 0)
    explicit = tag[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN")
    element, length = struct.unpack_from(f"{'<' if little else '>'}2xH{4 * explicit}xI", tag)
    options["pixel_keyword"] = _PIXEL_TAGS[element]
    if explicit:
        options["pixel_vr"] = tag[4:6].decode()
    offset, size = start + 8 + 4 * explicit, file.seek(0, io.SEEK_END)
    frames, surplus = options["number_of_frames"], 0
    if length == UNDEFINED_LENGTH:
        if _count_fragments(path, file, offset, size) < frames:
            raise ValueError(f"it lacks some of its {frames:,} frames")
    else:
        refuse_cut_off(path, offset + length, size)
        halved = options.get("photometric_interpretation") == "YBR_FULL_422"
        samples = 2 if halved else options["samples_per_pixel"]
        bits = prod(options[key] for key in ("rows", "columns", "bits_allocated")) * samples
        if not bits or (surplus := length - bits * frames // 8) < 0:
            raise ValueError(f"its {length:,} bytes of pixels do not fit the size that it states")
    return PixelData(path, deflated_from, syntax, offset, options, surplus)


def _count_fragments(path: str, file: Any, at: int, size: int) -> int:
    """The items of compressed pixels, which pydicom takes as they are when the file ends in one."""
    count = -1  # The first is a table of offsets.
    while file.seek(at) < size and (item := file.read(8))[:4] != _END_OF_ITEMS:
        at, count = at + 8 + int.from_bytes(item[4:], "little"), count + 1
        if len(item) == 8 and item[:4] != _ITEM:
            raise ValueError("its compressed frames do not follow one another")
        refuse_cut_off(path, at, size)
    return count
