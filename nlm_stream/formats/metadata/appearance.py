"""Keys of `Raster.native` that say how TIFF, PNG and JPEG pixels are to be shown."""

import struct
from contextlib import suppress

COLOUR_MODEL = "colour model"
"""TIFF's name for it, such as "miniswhite" or "separated", unless the samples imply it."""
PREMULTIPLIED = "premultiplication by alpha"
COLOUR_PROFILE = "colour profile"
"""The bytes of an ICC profile."""
ORIENTATION = "orientation"
"""The EXIF number, from 2 to 8, of the turn or mirroring that a viewer applies."""
_ORIENTATION_TAG = 274

PALETTE_REFUSAL = (
    "{path} is a palette image: its values are indices of colours, which cannot be averaged. "
    "Convert it to grey or RGB first."
)
BILEVEL_REFUSAL = (
    "{path} is a bilevel (1-bit) image, which has no grey values to denoise. "
    "Use the grey image that it was made from, or convert it to 8 bits."
)


def implied_colour_model(samples: int, alpha: tuple[int, ...]) -> str:
    return "rgb" if samples in (3, 4) and min(alpha, default=3) == 3 else "minisblack"


def exif_orientation(exif: bytes) -> int | None:
    order = "<" if exif.startswith(b"II") else ">"
    # The pixels are as good without it, so unreadable EXIF is no reason to refuse them.
    with suppress(struct.error):
        (directory,) = struct.unpack_from(f"{order}I", exif, 4)
        for index in range(struct.unpack_from(f"{order}H", exif, directory)[0]):
            code, _, _, value = struct.unpack_from(f"{order}HHIH", exif, directory + 2 + 12 * index)
            if code == _ORIENTATION_TAG and 2 <= value <= 8:
                return value
    return None


def orientation_exif(orientation: int) -> bytes:
    """EXIF of one directory with one tag."""
    return struct.pack(">2sHIHHHIH2xI", b"MM", 42, 8, 1, _ORIENTATION_TAG, 3, 1, orientation, 0)
