"""Writing the metadata of an array or a group."""

import json
from typing import Any

from nlm_stream.storage.locations import write_atomically


def write_node(
    location: str, metadata: dict[str, Any], attributes: dict[str, Any], folder: str
) -> None:
    """The file by which readers know an array or a group comes last."""
    if metadata["zarr_format"] == 3:
        files = {"zarr.json": metadata | {"attributes": attributes}}
    else:
        files = {".zattrs": attributes, ".zarray" if "shape" in metadata else ".zgroup": metadata}
    for name, document in files.items():
        write_atomically(f"{location}/{name}", json.dumps(document, indent=2).encode(), folder)
