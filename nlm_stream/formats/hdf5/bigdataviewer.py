"""BigDataViewer's HDF5: a pyramid for each time point and setup, which is a channel or a view."""

import re
from typing import Any

from nlm_stream.formats.hdf5.contents import refuse_broken_links
from nlm_stream.formats.hdf5.datasets import numbered, stack_of
from nlm_stream.formats.hdf5.files import h5py, location_of
from nlm_stream.formats.metadata import cf
from nlm_stream.formats.metadata.bigdataviewer import setup_axes
from nlm_stream.formats.metadata.steps import Axis, raster_along
from nlm_stream.formats.raster import Raster


def images(file: Any) -> dict[str, Raster]:
    """The full resolution of each setup, with its time points if it has several."""
    found = {}
    times = numbered(file, r"t(\d{5,})").values()
    for number, setup in numbered(file, r"s(\d{2,})").items():
        cells = [f"{time}/{setup}/0/cells" for time in times if f"{time}/{setup}" in file]
        if not cells or f"{setup}/resolutions" not in file:
            continue
        # A large export links to a file for each group of time points.
        refuse_broken_links(file, [path for path in cells if file.get(path) is None])
        outer = (len(cells),) if len(cells) > 1 else ()
        paths = {(t,)[: len(outer)]: path for t, path in enumerate(cells)}
        pixels = stack_of(file, paths, (*outer, *file[cells[0]].shape))
        axes = [Axis("t")] * len(outer) + setup_axes(pixels.location, number)
        files = {pixels.location, *(location_of(file[p].file) for p in cells)}
        native = {"BigDataViewer transforms": True}
        raster = raster_along(axes, pixels, native=native, files=tuple(sorted(files)))
        found[setup] = unsigned(raster) if holds(file, cells[0]) else raster
    return found


def holds(file: Any, path: str) -> bool:
    """Whether this is one of its datasets with no stated type, where int16 stands for uint16."""
    match = re.fullmatch(r"t\d+/(s\d+)/\d+/cells", path)
    setup = file.get(match[1]) if match else None
    return isinstance(setup, h5py.Group) and cf.text_of(setup.attrs.get("dataType")) != "int16"


def unsigned(raster: Raster) -> Raster:
    return cf.decode(raster, {"_Unsigned": "true"}) if raster.pixels.dtype == "int16" else raster
