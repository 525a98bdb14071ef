"""The part of OME-XML that travels with an image: its calibration, position and channels."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import isfinite, prod
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from nlm_stream.formats.metadata import appearance
from nlm_stream.formats.metadata.calibration import Calibration, calibration_of, positive
from nlm_stream.formats.metadata.record import apply_record
from nlm_stream.formats.metadata.units import (
    convert,
    is_length,
    is_time,
    normalise_unit,
    unit_symbol,
)
from nlm_stream.formats.raster import PerChannel, Raster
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
_POSITIONS = {"x": "PositionX", "y": "PositionY", "z": "PositionZ", "t": "DeltaT"}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True, kw_only=True)
class OmeImage(Calibration):
    name: str = ""
    colours: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """The annotation that holds our record."""
    in_tiff: bool = False
    """Whether its pixels lie in TIFF pages."""

    def applied_to(self, raster: Raster) -> Raster:
        colours = {appearance.CHANNEL_COLOURS: PerChannel(self.colours)} if self.colours else {}
        return replace(
            apply_record(super().applied_to(raster), self.attributes),
            nodata=raster.nodata,
            native={**raster.native, **colours},
        )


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
    attributes = _attributes(root)
    return OmeDocument(
        images=tuple(_image(image, attributes) for image in root.iterfind("{*}Image")),
        uuid=root.get("UUID"),
        files={member.text or "": member.attrib["FileName"] for member in members},
        metadata_file=None if pointer is None else pointer.get("MetadataFile"),
    )


def legal_xml(text: str) -> str:
    """The text with a replacement for each character that XML forbids."""
    return _NOT_XML.sub("\ufffd", text)


def legal_name(text: str) -> str:
    """Legal text without the white space that an attribute holds only as a reference."""
    return legal_xml(re.sub("[\t\n\r]", " ", text))


def _attributes(root: Element) -> Mapping[str, Any]:
    text = root.findtext(f"{{*}}StructuredAnnotations/*[@Namespace='{_NAMESPACE}']/{{*}}Value")
    with suppress(ValueError, RecursionError):
        if text and isinstance(attributes := json.loads(text), dict):
            return attributes
    return {}


def _image(image: Element, attributes: Mapping[str, Any]) -> OmeImage:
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
    channels = pixels.findall("{*}Channel")
    names = tuple(channel.get("Name", "") for channel in channels)
    return OmeImage(
        name=image.get("Name", ""),
        scale=scale,
        units=units,
        channel_names=names if any(names) else (),
        colours=_colours([channel.get("Color") for channel in channels]),
        position=_position(pixels.find("{*}Plane[@TheZ='0'][@TheC='0'][@TheT='0']"), scale, units),
        attributes=attributes,
        in_tiff=pixels.find("{*}TiffData") is not None,
    )


def _colours(stated: Sequence[str | None]) -> tuple[str, ...]:
    """OME's colour is RGBA as a signed number. White is its default, so all white says nothing."""
    try:
        numbers = [int(text or -1) % 2**32 >> 8 for text in stated]
    except ValueError:
        return ()
    return tuple(f"{number:06X}" for number in numbers) if set(numbers) - {0xFFFFFF} else ()


def _position(
    plane: Element | None, scale: Mapping[str, float], units: Mapping[str, str]
) -> dict[str, float]:
    """Those coordinates of the first plane that can be put in the units of their axes."""
    position: dict[str, float] = {}
    stated = {} if plane is None else plane.attrib
    for axis, attribute in _POSITIONS.items():
        unit = normalise_unit(stated.get(f"{attribute}Unit", "s" if axis == "t" else None))
        if axis in scale and axis not in units and unit:
            continue
        with suppress(KeyError, ValueError):
            at = convert(float(stated[attribute]), unit, units.get(axis))
            if at and isfinite(at):
                position[axis] = at
    return position


def ome_image(name: str, raster: Raster, attributes: Mapping[str, Any]) -> OmeImage:
    """What OME-XML can say about a raster."""
    return OmeImage(
        name=name,
        **vars(calibration_of(raster)),
        colours=() if "s" in raster.axes else appearance.colours(raster),
        attributes=attributes,
    )


def describe_images(images: Sequence[tuple[str, Raster]]) -> str:
    """A document for named images whose pixels lie in OME-Zarr, where samples are channels."""
    root = _root()
    for number, (name, raster) in enumerate(images):
        lengths = list(zip(raster.axes.replace("s", "c"), raster.pixels.shape, strict=True))
        sizes = {letter: prod(n for axis, n in lengths if axis == letter) for letter in "tczyxs"}
        image = ome_image(name, raster, {})
        if len(image.channel_names) != sizes["c"]:
            image = replace(image, channel_names=())
        # OME lacks some types, and readers take the type from the zarr array.
        _add_image(root, number, image, sizes, PIXEL_TYPES.get(raster.pixels.dtype.name, "double"))
    return _text(root)


def write_ome_xml(image: OmeImage, sizes: Mapping[str, int], dtype: np.dtype[Any]) -> str:
    """A document for one image whose planes are a TIFF file's pages.

    `sizes` has the lengths of all of `tczyxs`, from the slowest axis to the fastest.
    """
    root = _root()
    element = _add_image(root, 0, replace(image, in_tiff=True), sizes, PIXEL_TYPES[dtype.name])
    if image.attributes:
        SubElement(element, "AnnotationRef", ID="Annotation:0")
        notes = SubElement(root, "StructuredAnnotations")
        comment = SubElement(notes, "CommentAnnotation", ID="Annotation:0", Namespace=_NAMESPACE)
        SubElement(comment, "Value").text = json.dumps(image.attributes)
    return _text(root)


def _root() -> Element:
    return Element("OME", xmlns=_SCHEMA, Creator=f"nlm-stream {VERSION}")


def _text(root: Element) -> str:
    """To be stored as UTF-8. Bio-Formats gives up on a character reference such as `&#181;`."""
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, encoding="unicode")


def _add_image(
    root: Element, number: int, image: OmeImage, sizes: Mapping[str, int], pixel_type: str
) -> Element:
    element = SubElement(root, "Image", ID=f"Image:{number}", Name=legal_name(image.name))
    pixels = SubElement(
        element,
        "Pixels",
        {f"Size{axis.upper()}": str(sizes[axis]) for axis in "xyzt"},
        ID=f"Pixels:{number}",
        SizeC=str(sizes["c"] * sizes["s"]),
        Type=pixel_type,
        DimensionOrder="".join(axis for axis in reversed(list(sizes)) if axis != "s").upper(),
        Interleaved=str(sizes["s"] > 1 and list(sizes)[-1] == "s").lower(),
    )
    pixels.attrib |= _quantities(_STEPS, image.scale, image.units)
    for index in range(sizes["c"]):
        channel = SubElement(pixels, "Channel", ID=f"Channel:{number}:{index}")
        channel.set("SamplesPerPixel", str(sizes["s"]))
        if any(image.channel_names[index : index + 1]):
            channel.set("Name", legal_name(image.channel_names[index]))
        if image.colours:
            rgba = bytes.fromhex(f"{image.colours[index]}FF")
            channel.set("Color", str(int.from_bytes(rgba, signed=True)))
    if image.in_tiff:
        SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(prod(sizes[a] for a in "tcz")))
    else:
        SubElement(pixels, "MetadataOnly")
    if position := _quantities(_POSITIONS, image.position, image.units):
        SubElement(pixels, "Plane", position, TheZ="0", TheT="0", TheC="0")
    return element


def _quantities(
    names: Mapping[str, str], values: Mapping[str, float], units: Mapping[str, str]
) -> dict[str, str]:
    attributes: dict[str, str] = {}
    for axis in filter(names.__contains__, values):
        unit = units.get(axis, "")
        if axis == "t":
            symbol = unit_symbol(unit) if is_time(unit) else None
        else:
            # Without a unit, readers would take micrometers.
            symbol = unit_symbol(unit) if is_length(unit) else "reference frame"
        if symbol:
            attributes |= {names[axis]: repr(float(values[axis])), f"{names[axis]}Unit": symbol}
    return attributes
