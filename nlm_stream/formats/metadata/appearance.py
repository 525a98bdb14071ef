"""Keys of `Raster.native` that say how pixels are to be shown."""

import struct
from typing import Any

from nlm_stream.formats.raster import Raster

CHANNEL_COLOURS = "channel colours"
"""One RRGGBB a channel."""
CHANNEL_TABLES = "colour tables"
"""One lookup table a channel: 256 bytes each of red, green and blue."""
DISPLAY_RANGES = "display ranges"
"""For each channel, the values that are shown darkest and brightest."""
DISPLAY_MODE = "display mode"
"""ImageJ's word for how channels are shown: "composite", "color" or "grayscale"."""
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


def orientation_exif(orientation: int) -> bytes:
    """EXIF of one directory with one tag."""
    return struct.pack(">2sHIHHHIH2xI", b"MM", 42, 8, 1, _ORIENTATION_TAG, 3, 1, orientation, 0)


def colour_tables(raster: Raster) -> tuple[bytes, ...]:
    """The lookup table of each channel, or none if the input does not give them."""
    ramps = (_ramp(colour) for colour in per_channel(raster, CHANNEL_COLOURS))
    return per_channel(raster, CHANNEL_TABLES) or tuple(ramps)


def colours(raster: Raster) -> tuple[str, ...]:
    """The colour of each channel, for which a lookup table gives its last entry."""
    ends = (table[255::256].hex().upper() for table in per_channel(raster, CHANNEL_TABLES))
    return per_channel(raster, CHANNEL_COLOURS) or tuple(ends)


def kept_by_colours(raster: Raster) -> list[str]:
    """The keys that survive in a format that blends the channels, each in one colour."""
    tables = zip(colour_tables(raster), colours(raster), strict=True)
    survives = {
        CHANNEL_COLOURS: bool(colours(raster)),
        CHANNEL_TABLES: bool(colours(raster)) and all(_is_ramp(*pair) for pair in tables),
        DISPLAY_MODE: raster.native.get(DISPLAY_MODE) == "composite",
    }
    return [key for key, kept in survives.items() if kept]


def per_channel(raster: Raster, key: str) -> tuple[Any, ...]:
    """An entry of `native`, unless other axes were given, so that it no longer fits."""
    items = tuple(raster.native.get(key, ()))
    channels = dict(zip(raster.axes, raster.pixels.shape, strict=True)).get("c", 1)
    return items if len(items) == channels else ()


def _ramp(colour: str) -> bytes:
    return bytes(level * end // 255 for end in bytes.fromhex(colour) for level in range(256))


def _is_ramp(table: bytes, colour: str) -> bool:
    """Programs round a ramp in different ways."""
    return all(abs(a - b) <= 1 for a, b in zip(table, _ramp(colour), strict=True))
