"""The frames of one DICOM file, and what its header says of each."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from io import SEEK_END
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.formats.dicom.pixel_data import (
    UNDEFINED_LENGTH,
    PixelData,
    find_pixel_data,
    open_dataset,
    pydicom,
)
from nlm_stream.formats.format import reading
from nlm_stream.formats.raw import refuse_cut_off

ORDER = (
    *("TemporalPositionIndex", "TemporalPositionIdentifier", "DimensionIndexValues", "EchoNumbers"),
    *("EffectiveEchoTime", "AcquisitionNumber", "TriggerTime", "NominalCardiacTriggerDelayTime"),
    *("NominalPercentageOfCardiacPhase", "FrameReferenceTime", "TemporalPositionTimeOffset"),
)
"""What puts the frames at one position in order. After these come the clock and the numbering."""
_PRIVATE = {
    (0x2005, "Philips MR Imaging DD 005"): (0x12, 0x13, 0x29),
    (0x2001, "Philips Imaging DD 001"): (0x03, 0x08),
    (0x0019, "SIEMENS MR HEADER"): (0x0C, 0x0E),
    (0x0019, "GEMS_ACQU_01"): (0xBB, 0xBC, 0xBD),
    (0x0043, "GEMS_PARM_01"): (0x39,),
}
"""Where makers state b-values, gradients, spin labels and cardiac phases."""
CONTRAST = (
    *("DiffusionBValue", "DiffusionGradientOrientation", "EchoTime", "InversionTime", "FlipAngle"),
    *("ASLContext", "NominalPercentageOfRespiratoryPhase", "KVP", "ImageType", "FrameType"),
    *(f"{maker} {element}" for (_, maker), elements in _PRIVATE.items() for element in elements),
)
"""What else may tell the volumes of a series apart."""
_OTHERS = """
    PixelSpacing ImagerPixelSpacing NominalScannedPixelSpacing ImagePlanePixelSpacing
    PhysicalDeltaX PhysicalDeltaY PhysicalUnitsXDirection PhysicalUnitsYDirection
    SpacingBetweenSlices SliceThickness ImagePositionPatient ImageOrientationPatient SliceLocation
    PatientOrientation GridFrameOffsetVector SliceLocationVector SliceVector
    FrameTime FrameTimeVector RepetitionTime ScanningSequence EchoPlanarPulseSequence
    AcquisitionDate AcquisitionTime AcquisitionDateTime FrameAcquisitionDateTime
    RescaleSlope RescaleIntercept DoseGridScaling LUTDescriptor LUTData
    RealWorldValueSlope RealWorldValueIntercept RealWorldValueLUTData
    PixelPaddingValue FloatPixelPaddingValue DoubleFloatPixelPaddingValue
    PixelPaddingRangeLimit FloatPixelPaddingRangeLimit DoubleFloatPixelPaddingRangeLimit
    SeriesInstanceUID SeriesNumber SeriesDescription SOPInstanceUID InstanceNumber
    ComplexImageComponent TotalPixelMatrixColumns
"""
_SEQUENCES = """
    SharedFunctionalGroupsSequence PixelMeasuresSequence PlanePositionSequence
    PlaneOrientationSequence PixelValueTransformationSequence FrameContentSequence MREchoSequence
    MRImageFrameTypeSequence MRDiffusionSequence DiffusionGradientDirectionSequence
    MRTimingAndRelatedParametersSequence MRArterialSpinLabelingSequence TemporalPositionSequence
    CardiacSynchronizationSequence RespiratorySynchronizationSequence ModalityLUTSequence
    RealWorldValueMappingSequence DetectorInformationSequence SequenceOfUltrasoundRegions
"""
"""Those whose first item is searched too."""
_KEYWORDS = {
    pydicom.datadict.tag_for_keyword(keyword): keyword
    for keyword in (*ORDER, *CONTRAST, *_OTHERS.split(), *_SEQUENCES.split())
}
_DEFLATED = pydicom.uid.DeflatedExplicitVRLittleEndian


@dataclass(frozen=True, eq=False)
class Frame:
    data: PixelData
    index: int
    stated: Mapping[str, Any]
    """By keyword: the frame's own attributes, over the shared ones, over the file's."""

    def first(self, *keywords: str) -> Any:
        """The value of the first of these that is stated, or None."""
        return next((self.stated[key] for key in keywords if key in self.stated), None)

    @property
    def moment(self) -> str:
        """When it was taken, as text that sorts: the date, then HHMMSS and any fraction."""
        date, time = self.stated.get("AcquisitionDate", "20000101"), self.first("AcquisitionTime")
        whole = self.first("FrameAcquisitionDateTime", "AcquisitionDateTime")
        return str(whole or (f"{date}{time}" if time else ""))

    @property
    def order(self) -> tuple[Any, ...]:
        numbers = [np.array(self.stated.get(key, ()), float, ndmin=1).tolist() for key in ORDER]
        return (*map(tuple, numbers), self.moment, self.stated.get("InstanceNumber", 0), self.index)

    @property
    def orientation(self) -> NDArray[Any]:
        """The directions of a row and of a column."""
        stated = self.stated.get("ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
        return np.array(stated, float).reshape(2, 3)

    @property
    def offset(self) -> float | None:
        """From the file's first frame along the normal, if the file lists that for each."""
        listed, step = self.first("GridFrameOffsetVector", "SliceLocationVector"), 1.0
        if listed is None:
            listed, step = self.stated.get("SliceVector", ()), float(self.thickness or 1)
        offsets = listed if isinstance(listed, tuple) else (listed,)
        return step * (offsets[self.index] - offsets[0]) if self.index < len(offsets) else None

    @property
    def thickness(self) -> Any:
        return self.stated.get("SpacingBetweenSlices") or self.stated.get("SliceThickness")

    @property
    def corner(self) -> NDArray[Any] | None:
        """The position of its first pixel, or at least how far along the normal that is."""
        position, height = self.first("ImagePositionPatient"), self.first("SliceLocation")
        if position is None and height is None and self.offset is None:
            return None
        along = (self.offset or 0) + float(height or 0) * (position is None)
        corner = np.array(position or (0, 0, 0), float)
        return corner + along * np.cross(*self.orientation) if along else corner

    @property
    def kinds(self) -> set[Any]:
        return {*np.ravel(self.stated.get("ImageType", ())), self.first("ComplexImageComponent")}


def _attributes(dataset: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for tag in sorted(dataset.keys() & _KEYWORDS.keys()):
        value = dataset[tag].value
        if isinstance(value, pydicom.Sequence):
            found |= _attributes(value[0]) if value else {}
        elif value not in (None, "", b""):
            many = isinstance(value, pydicom.multival.MultiValue | list)
            found[_KEYWORDS[tag]] = tuple(value) if many else value
    return found


def _private(header: Any) -> dict[str, str]:
    found, groups = {}, {tag >> 16 for tag in header.keys()}  # noqa: SIM118 - it yields elements
    for (group, maker), elements in _PRIVATE.items():
        for element in elements if group in groups else ():
            with suppress(Exception):  # It is absent, or broken, as private attributes often are.
                stated = header.get_private_item(group, element, maker)
                found[f"{maker} {element}"] = str(stated.value)
    return found


def _deflated_from(path: str) -> int:
    with open_dataset(path, 0) as file:
        if _DEFLATED.encode() not in file.read(1024):
            return 0
        file.seek(0)
        pydicom.filereader.read_preamble(file, force=True)
        meta = pydicom.filereader.read_dataset(
            file, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        return file.tell() if meta.get("TransferSyntaxUID") == _DEFLATED else 0


def frames_of(path: str) -> list[Frame] | None:
    """Empty for an index or a report, and None for an image whose pixels were taken out."""
    with reading(path), open_dataset(path, deflated_from := _deflated_from(path)) as file:
        size = file.seek(0, SEEK_END)
        file.seek(0)
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        if not header:
            raise EOFError("it ends before its first attribute")
        # pydicom takes the end of the file for the end of the header.
        last = header.get_item(max(header.keys()), keep_deferred=True)
        if last.is_raw and last.length != UNDEFINED_LENGTH:
            refuse_cut_off(path, last.value_tell + last.length, size)
        data = find_pixel_data(path, deflated_from, header, file)
        if data is None:
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            return None if "Image Storage" in getattr(kind, "name", "") else []
        shared = _attributes(header) | _private(header)
        own = list(map(_attributes, header.get("PerFrameFunctionalGroupsSequence") or ()))
        count = data.options["number_of_frames"]
        return [Frame(data, n, shared | own[n] if n < len(own) else shared) for n in range(count)]
