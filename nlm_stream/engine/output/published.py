"""What an output that is in its place says of itself."""

from collections.abc import Mapping
from typing import Any

from nlm_stream.errors import InputError
from nlm_stream.formats.registry import open_raster


def read_provenance(location: str) -> Mapping[str, Any] | None:
    """What `finish` stored in an output. `None` for anything else, and for a damaged output."""
    try:
        return open_raster(location).provenance or None
    except InputError:
        return None
