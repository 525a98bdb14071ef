"""The part of OME-XML that travels with an image: voxel size, time step and channel names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from nlm_stream.formats.metadata.calibration import Calibration, positive
from nlm_stream.formats.metadata.units import is_length, is_time, normalise_unit, unit_symbol
from nlm_stream.version import VERSION

PIXEL_TYPES = {
    **{name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")},
    "float32": "float",
    "float64": "double",
}
"""OME's name for each numpy type that it has."""

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NAMESPACE = "nlm-stream"
_STEPS = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True, kw_only=True)
class OmeImage(Calibration):
    name: str = ""
    in_tiff: bool = False
    """Whether its pixels lie in TIFF pages."""


@dataclass(frozen=True)
class OmeDocument:
    images: tuple[OmeImage, ...]
    uuid: str | None
    files: Mapping[str, str]
    """The name of each TIFF file that holds pixels, by its UUID."""
    metadata_file: str | None
    """Where the real document is, if this one only points to it."""


def parse_ome_xml(text: str | bytes) -> list[OmeImage]:
    """Each image of a document. Raises `ValueError` if it is not OME-XML."""
    return list(parse_ome_document(text).images)


def parse_ome_document(text: str | bytes) -> OmeDocument:
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"its OME-XML is malformed ({error})") from error
    pointer = root.find("{*}BinaryOnly")
    members = root.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID[@FileName]")
    return OmeDocument(
        images=tuple(map(_image, root.iterfind("{*}Image"))),
        uuid=root.get("UUID"),
        files={member.text or "": member.attrib["FileName"] for member in members},
        metadata_file=None if pointer is None else pointer.get("MetadataFile"),
    )


def legal_xml(text: str) -> str:
    """The text with a replacement for each character that XML forbids."""
    return _NOT_XML.sub("\ufffd", text)


def _image(image: Element) -> OmeImage:
    pixels = image.find("{*}Pixels")
    if pixels is None:
        return OmeImage(name=image.get("Name", ""))
    scale, units = {}, {}
    for axis, attribute in _STEPS.items():
        if step := positive(pixels.get(attribute)):
            scale[axis] = step
            default = "s" if axis == "t" else "µm"
            if unit := normalise_unit(pixels.get(f"{attribute}Unit", default)):
                units[axis] = unit
    names = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
    return OmeImage(
        name=image.get("Name", ""),
        scale=scale,
        units=units,
        channel_names=names if any(names) else (),
        in_tiff=pixels.find("{*}TiffData") is not None,
    )


def write_ome_xml(
    image: OmeImage, sizes: Mapping[str, int], dtype: np.dtype[Any], record: str
) -> str:
    """A document, in ASCII, for one image whose planes are a TIFF file's pages.

    `sizes` has the lengths of all of `tczyxs`, from the slowest axis to the fastest. `record` is
    kept as an annotation.
    """
    root = Element("OME", xmlns=_SCHEMA, Creator=f"nlm-stream {VERSION}")
    element = SubElement(root, "Image", ID="Image:0", Name=image.name)
    pixels = SubElement(
        element,
        "Pixels",
        {f"Size{axis.upper()}": str(sizes[axis]) for axis in "xyzt"} | _steps(image),
        ID="Pixels:0",
        SizeC=str(sizes["c"] * sizes["s"]),
        Type=PIXEL_TYPES[dtype.name],
        DimensionOrder="".join(axis for axis in reversed(list(sizes)) if axis != "s").upper(),
        Interleaved=str(sizes["s"] > 1 and list(sizes)[-1] == "s").lower(),
    )
    for index in range(sizes["c"]):
        channel = SubElement(pixels, "Channel", ID=f"Channel:0:{index}")
        channel.set("SamplesPerPixel", str(sizes["s"]))
        if any(image.channel_names[index : index + 1]):
            channel.set("Name", image.channel_names[index])
    SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(prod(sizes[axis] for axis in "tcz")))
    SubElement(element, "AnnotationRef", ID="Annotation:0")
    annotations = SubElement(root, "StructuredAnnotations")
    comment = SubElement(annotations, "CommentAnnotation", ID="Annotation:0", Namespace=_NAMESPACE)
    SubElement(comment, "Value").text = record
    text = legal_xml(ElementTree.tostring(root, encoding="unicode"))
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return declaration + text.encode("ascii", "xmlcharrefreplace").decode()


def _steps(image: OmeImage) -> dict[str, str]:
    attributes: dict[str, str] = {}
    for axis, step in image.scale.items():
        unit = image.units.get(axis, "")
        if axis == "t":
            symbol = unit_symbol(unit) if is_time(unit) else None
        else:
            # Without a unit, readers would take micrometers.
            symbol = unit_symbol(unit) if is_length(unit) else "reference frame"
        if symbol:
            attributes |= {_STEPS[axis]: repr(step), f"{_STEPS[axis]}Unit": symbol}
    return attributes
