"""The frames of one DICOM file: where each lies, and how its pixels are decoded."""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from nlm_stream.errors import InputError
from nlm_stream.extras import import_extra
from nlm_stream.formats.format import reading
from nlm_stream.formats.metadata.appearance import BILEVEL_REFUSAL, PALETTE_REFUSAL
from nlm_stream.formats.raw import refuse_cut_off

pydicom = import_extra("pydicom", "dicom")

_PIXEL_TAGS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_DEFLATED = pydicom.uid.DeflatedExplicitVRLittleEndian
_UNDEFINED_LENGTH = 0xFFFFFFFF
_CODECS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("51", "57", "70"), imagecodecs.jpeg_decode),
    **dict.fromkeys(("80", "81"), imagecodecs.jpegls_decode),
    **dict.fromkeys(("90", "91", "201", "202", "203"), imagecodecs.jpeg2k_decode),
}
"""By the end of a JPEG transfer syntax. For most, pydicom needs plugins, some under the GPL."""
_ORDER = (
    *("TemporalPositionIndex", "TemporalPositionIdentifier", "EchoNumbers", "EffectiveEchoTime"),
    *("AcquisitionNumber", "TriggerTime", "InstanceNumber"),
)
"""What tells apart the frames at one position."""
_OTHERS = (
    *("PixelSpacing", "ImagerPixelSpacing", "SpacingBetweenSlices", "SliceThickness"),
    *("ImagePositionPatient", "ImageOrientationPatient", "SliceLocation", "GridFrameOffsetVector"),
    *("RescaleSlope", "RescaleIntercept", "PixelPaddingValue", "FrameTime"),
    *("SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "SOPInstanceUID", "ImageType"),
    *("ComplexImageComponent", "TotalPixelMatrixColumns"),
)
_GROUPS = (
    *("PixelMeasuresSequence", "PlanePositionSequence", "PlaneOrientationSequence"),
    *("PixelValueTransformationSequence", "FrameContentSequence", "MREchoSequence"),
    "MRImageFrameTypeSequence",
)


@dataclass(frozen=True)
class PixelData:
    """All that decoding needs, so that a long header is not parsed again for each frame."""

    path: str
    syntax: str
    offset: int | None
    """None if the whole file is deflated."""
    options: Mapping[str, Any]

    def decode(self, index: int) -> NDArray[Any]:
        with reading(self.path), Path(self.path).open("rb") as file:
            if self.offset is None:
                return pydicom.pixels.pixel_array(pydicom.dcmread(file), index=index)
            file.seek(self.offset)
            codec = _CODECS.get(self.syntax.removeprefix("1.2.840.10008.1.2.4."))
            colours = self.options.get("photometric_interpretation", "")
            if codec is None or colours.startswith("YBR_FULL"):  # pydicom makes RGB of that.
                decoder = pydicom.pixels.get_decoder(pydicom.uid.UID(self.syntax))
                return decoder.as_array(file, index=index, **self.options)[0]
            frames = self.options["number_of_frames"]
            values = codec(pydicom.encaps.get_frame(file, index, number_of_frames=frames))
            # Shifting up and down drops the unused bits, and gives a negative number its sign.
            unused = self.options["bits_allocated"] - self.options["bits_stored"]
            return (values.astype(self.dtype) << unused) >> unused

    @property
    def dtype(self) -> np.dtype[Any]:
        is_float = self.options["pixel_keyword"] != "PixelData"
        kind = "f" if is_float else "ui"[self.options.get("pixel_representation", 0)]
        return np.dtype(f"{kind}{max(self.options['bits_allocated'] // 8, 1)}")

    @property
    def shape(self) -> tuple[int, ...]:
        samples = self.options["samples_per_pixel"]
        return (self.options["rows"], self.options["columns"], samples)[: 2 + (samples > 1)]


@dataclass(frozen=True)
class Frame:
    data: PixelData
    index: int
    stated: Mapping[str, Any]
    """By keyword: the frame's own attributes, over the shared ones, over the file's."""

    @property
    def order(self) -> tuple[float, ...]:
        return (*(float(np.ravel(self.stated.get(key, 0))[0]) for key in _ORDER), self.index)

    @property
    def rescaling(self) -> tuple[float, float]:
        slope, intercept = self.stated.get("RescaleSlope"), self.stated.get("RescaleIntercept")
        return float(slope or 1), float(intercept or 0)


def _attributes(dataset: Any) -> dict[str, Any]:
    values = ((key, dataset.get(key)) for key in (*_ORDER, *_OTHERS))
    many = pydicom.multival.MultiValue
    return {k: tuple(v) if isinstance(v, many) else v for k, v in values if v not in (None, "")}


def _in_groups(groups: Any) -> dict[str, Any]:
    items = (item for name in _GROUPS for item in (groups.get(name) or ())[:1])
    return {key: value for item in items for key, value in _attributes(item).items()}


def frames_of(path: str) -> list[Frame] | None:
    """Empty for an index or a report, and None for an image whose pixels were taken out."""
    with reading(path), Path(path).open("rb") as file:
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        if not header:
            raise EOFError("it ends before its first attribute")
        # pydicom takes the end of the file for the end of the header.
        last = header.get_item(max(header.keys()), keep_deferred=True)
        deflated = header.file_meta.get("TransferSyntaxUID") == _DEFLATED
        if last.is_raw and last.length != _UNDEFINED_LENGTH and not deflated:
            refuse_cut_off(path, last.value_tell + last.length)
        data = _pixel_data(path, header, file)
        if data is None:
            kind = getattr(header.file_meta.get("MediaStorageSOPClassUID"), "name", "")
            return None if "Image Storage" in kind else []
        shared = _attributes(header)
        for groups in header.get("SharedFunctionalGroupsSequence") or ():
            shared |= _in_groups(groups)
        own = [_in_groups(each) for each in header.get("PerFrameFunctionalGroupsSequence") or ()]
        count = data.options["number_of_frames"]
        refuse_cut_off(path, count)
        return [Frame(data, n, shared | own[n] if n < len(own) else shared) for n in range(count)]


def _pixel_data(path: str, header: Any, file: Any) -> PixelData | None:
    """From a header, and its file as `stop_before_pixels` leaves it."""
    if not header.get("Rows") or "BitsAllocated" not in header:
        return None
    implicit, little = header.original_encoding
    unstated = "1.2.840.10008.1.2" + ("" if implicit else ".1" if little else ".2")
    syntax = pydicom.uid.UID(header.file_meta.get("TransferSyntaxUID") or unstated)
    options = pydicom.pixels.as_pixel_options(header, pixel_keyword="PixelData")
    options.setdefault("planar_configuration", 0)
    if syntax == _DEFLATED:
        return PixelData(path, str(syntax), None, options)
    start, order = file.tell(), "<" if little else ">"
    tag = file.read(12)
    if not tag:
        return None
    explicit = tag[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN")
    element, length = struct.unpack_from(f"{order}2xH{4 * explicit}xI", tag)
    offset = start + 8 + 4 * explicit
    refuse_cut_off(path, offset + length * (length != _UNDEFINED_LENGTH))
    options["pixel_keyword"] = _PIXEL_TAGS[element]
    if explicit:
        options["pixel_vr"] = tag[4:6].decode()
    return PixelData(path, str(syntax), offset, options)


def refuse_unreadable(frame: Frame) -> None:
    path, syntax = frame.data.path, pydicom.uid.UID(frame.data.syntax)
    if frame.data.options.get("photometric_interpretation") == "PALETTE COLOR":
        raise InputError(PALETTE_REFUSAL.format(path=path))
    if frame.data.options["bits_allocated"] == 1:
        raise InputError(BILEVEL_REFUSAL.format(path=path))
    if "TotalPixelMatrixColumns" in frame.stated:
        raise InputError(
            f"{path} is a DICOM whole-slide image, which is not read. "
            "Convert it to OME-Zarr, for example with bioformats2raw."
        )
    try:
        if syntax.removeprefix("1.2.840.10008.1.2.4.") not in _CODECS:
            pydicom.pixels.get_decoder(syntax)
    except NotImplementedError as error:
        raise InputError(
            f"{path} is stored as {syntax.name}, which is not read. Export it uncompressed."
        ) from error
