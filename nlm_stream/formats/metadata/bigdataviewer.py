"""The XML file beside BigDataViewer's HDF5 or N5, which alone holds the voxel size."""

from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from nlm_stream.formats.metadata.steps import Axis
from nlm_stream.storage.locations import read_file


def setup_axes(container: str, setup: int) -> list[Axis]:
    """The z, y and x of one of its setups."""
    with suppress(OSError, ElementTree.ParseError, ValueError):
        xml = read_file(container.removesuffix(Path(container).suffix) + ".xml")
        for view in ElementTree.fromstring(xml or "").iter("ViewSetup"):
            if int(view.findtext("id", "")) == setup:
                sizes = view.findtext("voxelSize/size", "").split()[::-1]
                unit = view.findtext("voxelSize/unit")
                return [Axis(a, size, unit) for a, size in zip("zyx", sizes, strict=True)]
    return [Axis(letter) for letter in "zyx"]
