"""What a camera says of a picture. Outputs keep its orientation, and report the rest as lost."""

import struct
from contextlib import suppress
from typing import Any

from nlm_stream.formats.metadata.appearance import ORIENTATION

EXIF, GPS = "EXIF", "GPS position"
_ORIENTATION_TAG, _GPS_TAG = 274, 34853


def read_exif(exif: bytes) -> dict[str, Any]:
    """The entries for `Raster.native`."""
    order = "<" if exif.startswith(b"II") else ">"
    native: dict[str, Any] = {}
    # The pixels are as good without it, so unreadable EXIF is no reason to refuse them.
    with suppress(struct.error):
        (directory,) = struct.unpack_from(f"{order}I", exif, 4)
        for index in range(struct.unpack_from(f"{order}H", exif, directory)[0]):
            code, _, _, value = struct.unpack_from(f"{order}HHIH", exif, directory + 2 + 12 * index)
            if code != _ORIENTATION_TAG:
                native |= dict.fromkeys((EXIF, GPS) if code == _GPS_TAG else (EXIF,), True)
            elif 2 <= value <= 8:
                native[ORIENTATION] = value
    return native
