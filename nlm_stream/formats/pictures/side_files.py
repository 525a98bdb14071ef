"""Files beside a picture, in which GDAL and others keep what its own format has no place for."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nlm_stream.formats.raster import Raster

_AFTER_STEM = (".tfw", ".tifw", ".pgw", ".jgw", ".bpw", ".wld", ".prj", ".RPB", ".xmp", "-tif.hdr")
_AFTER_NAME = (".aux.xml", ".msk")
_NODATA = re.compile(r"<NoDataValue[^>]*>([^<]+)<")


def with_side_files(raster: Raster, path: str) -> Raster:
    """The raster with their names, for the report of what is lost, and with their nodata value."""
    stem = str(Path(path).with_suffix(""))
    sides = [Path(stem + end) for end in _AFTER_STEM] + [Path(path + end) for end in _AFTER_NAME]
    names = [f"side file {side.name}" for side in sides if os.access(side, os.F_OK)]
    raster = replace(raster, native={**raster.native, **dict.fromkeys(names, True)})
    with suppress(OSError, ValueError):
        if stated := _NODATA.search(Path(f"{path}.aux.xml").read_text("utf-8")):
            return replace(raster, nodata=float(stated[1]))
    return raster
