"""The OME-XML that bioformats2raw keeps beside its images."""

from dataclasses import replace

from nlm_stream.formats.metadata.ome_xml import parse_ome_xml
from nlm_stream.formats.raster import Raster
from nlm_stream.formats.zarr.hierarchy import Node

_NAME = "METADATA.ome.xml"


def with_ome_xml(raster: Raster, image: Node) -> Raster:
    """Fill in what early versions wrote only there: voxel size, units and channel names."""
    root = image.parent
    try:
        content = _xml(root) if image.name.isdigit() else None
        if content is None:
            return raster
        described = parse_ome_xml(content)[int(image.name)]
    except PermissionError:
        return raster  # An image may be shared without the folder above it.
    except (ValueError, IndexError) as error:
        return replace(raster, warnings=(*raster.warnings, f"{_NAME} was ignored: {error}."))
    sizes = [
        (described.scale[axis], described.units.get(axis))
        if unit is None and axis in described.scale
        else (step, unit)
        for axis, step, unit in zip(raster.axes, raster.scale, raster.units, strict=True)
    ]
    scale, units = zip(*sizes, strict=True)
    channels = dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("c", 1)
    names = tuple(described.channel_names) if len(described.channel_names) == channels else ()
    return replace(raster, scale=scale, units=units, channel_names=raster.channel_names or names)


def _xml(root: Node) -> bytes | None:
    if root.name == "data.zarr" and (content := root.parent.content(_NAME)):
        return content
    if "bioformats2raw.layout" in root.ome:
        return root.child("OME").content(_NAME) or root.content(_NAME)
    return None
