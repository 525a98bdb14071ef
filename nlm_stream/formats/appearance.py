"""Keys of `Raster.native` that say how TIFF, PNG and JPEG pixels are to be shown."""

COLOUR_MODEL = "colour model"
"""TIFF's name for it, such as "miniswhite" or "separated", unless the samples imply it."""
PREMULTIPLIED = "premultiplication by alpha"
COLOUR_PROFILE = "colour profile"
"""The bytes of an ICC profile."""
ORIENTATION = "orientation"
"""The EXIF number, from 2 to 8, of the turn or mirroring that a viewer applies."""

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
