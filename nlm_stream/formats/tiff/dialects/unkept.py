"""The names of all that a TIFF file says and no output keeps, so that its loss is reported.

Whatever is not known to be carried counts, so a new instrument's tags need no code.
"""

from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

from tifffile import TIFF, TiffPage

from nlm_stream.formats.metadata.record import KEY
from nlm_stream.formats.pictures.exif import EXIF, GPS
from nlm_stream.formats.tiff import geo

_OF_STORAGE = {
    *(254, 255, 256, 257, 258, 259, 262, 263, 266, 273, 277, 278, 279, 280, 281, 284, 292, 293),
    *(297, 305, 317, 322, 323, 324, 325, 330, 332, 334, 338, 339, 340, 341, 347, 512, 513, 514),
    *(529, 530, 531, 532, 32995, 32996, 32997, 32998, 50674),
}
"""How the pixels are stored, and by which program."""
_READ = {270, 274, 282, 283, 296, 320, 34675, 42112, 42113, 50838, 50839, *geo.TYPES}
_NAMED = {
    700: "XMP",
    33723: "IPTC",
    34665: EXIF,
    34853: GPS,
    34118: "Zeiss SEM metadata",
    34412: "LSM metadata",
    51123: "Micro-Manager metadata",
    **dict.fromkeys((34680, 34682, 34683), "FEI metadata"),
    **dict.fromkeys((33628, 33629, 33630, 33631), "MetaMorph metadata"),
    **dict.fromkeys((34361, 34362, 34386), "FluoView metadata"),
    **dict.fromkeys((33471, 33560), "Olympus SIS metadata"),
}
_FIRST_PRIVATE = 32768
_MOST_LISTED = 6
_OME_READ = {"Image", "Pixels", "Channel", "TiffData", "UUID", "BinaryOnly", "MetadataOnly"}
_OME_PLAIN = {"ID", "Name", "SamplesPerPixel", "Color", "TheZ", "TheC", "TheT"}


def unkept(page: TiffPage, attributes: Mapping[str, Any], ome_xml: str, sized: bool) -> list[str]:
    """`attributes` is the JSON in the description. `sized` says whether a pixel size was found."""
    codes = sorted({tag.code for tag in page.tags} - _OF_STORAGE - _READ)
    others = [code for code in codes if code not in _NAMED]
    plain = ("shape", "axes", "truncated")
    keys = [repr(key) for key in attributes if key not in plain and not key.startswith(KEY)]
    is_free = page.description and not (page.is_imagej or page.is_shaped or page.is_ome or ome_xml)
    # These are where instruments put what they know.
    private = [
        *_group("further tags", [TIFF.TAGS.get(c, str(c)) for c in others if c >= _FIRST_PRIVATE]),
        *dict.fromkeys(_NAMED[code] for code in codes if code in _NAMED),
        *_group("description", keys),
        *(["ScanImage settings"] if page.is_scanimage else ["description"] if is_free else []),
    ]
    if not sized and set(private) - {EXIF, GPS}:
        private[-1] += " (with any pixel size or other calibration there)"
    standard = [TIFF.TAGS.get(code, str(code)) for code in others if code < _FIRST_PRIVATE]
    return _group("TIFF tags", standard) + _group("OME metadata", list(_of_ome(ome_xml))) + private


def _group(name: str, items: list[str]) -> list[str]:
    items = list(dict.fromkeys(items))
    more = ", and more" if len(items) > _MOST_LISTED else ""
    return [f"{name} ({', '.join(items[:_MOST_LISTED])}{more})"] if items else []


def _of_ome(xml: str) -> Iterator[str]:
    root = ElementTree.fromstring(xml or "<none/>")
    if root.get("Creator", "").startswith("nlm-stream"):
        return
    elements = list(root)
    for element in elements:
        name = element.tag.rpartition("}")[2]
        if name in ("Channel", "Plane"):
            yield from (key for key in element.attrib if key not in _OME_PLAIN)
        if name in _OME_READ:
            elements += element
        elif name != "Plane" and not name.endswith("Ref"):
            yield from [name] * bool(len(element) or element.attrib or (element.text or "").strip())
