"""Files beside a picture, in which GDAL and others keep what its own format has no place for."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

from nlm_stream.formats.raster import Raster
from nlm_stream.storage.locations import exists, is_url, read_file
from nlm_stream.storage.remote import concurrently

_AFTER_STEM = (".tfw", ".tifw", ".pgw", ".jgw", ".bpw", ".wld", ".prj", ".RPB", ".xmp", "-tif.hdr")
_AFTER_NAME = (".aux.xml", ".msk")
_NODATA = re.compile(r"<NoDataValue[^>]*>([^<]+)<")


def is_there(side: str) -> bool:
    return exists(side) if is_url(side) else os.access(side, os.F_OK)


def with_side_files(raster: Raster, path: str) -> Raster:
    """The raster with their names, for the report of what is lost, and with their nodata value."""
    stem = path.removesuffix(Path(path).suffix)
    sides = [stem + end for end in _AFTER_STEM] + [path + end for end in _AFTER_NAME]
    found = concurrently(is_there, sides) if is_url(path) else map(is_there, sides)
    names = [f"side file {Path(side).name}" for side in compress(sides, found)]
    raster = replace(raster, native={**raster.native, **dict.fromkeys(names, True)})
    with suppress(OSError, ValueError):
        if stated := _NODATA.search((read_file(f"{path}.aux.xml") or b"").decode()):
            return replace(raster, nodata=float(stated[1]))
    return raster
