"""The option `conserve`: adding a Gaussian blur of all that a method removed."""

from typing import TypeAlias

import numpy as np

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats, Triple, trim
from nlm_stream.geometry.cells import Box, Placed

Widths: TypeAlias = tuple[float, float, float]
"""The Gaussian's sigma along z, y and x, in pixels."""


def reach(widths: Widths) -> Triple:
    """Four widths, beyond which a Gaussian has under 0.01% of its weight."""
    z, y, x = (int(4 * width + 0.5) for width in widths)
    return z, y, x


def blurred(removed: Placed, core: Box, widths: Widths) -> Floats:
    """In `core`, the Gaussian mean of the pixels of `removed` that are not NaN.

    `removed` holds all of the image within `reach`. Beyond the image it is mirrored with the edge
    pixel repeated, which keeps the sum over the image.
    """
    radii = reach(widths)
    values = removed.padded(core.grown(radii), "symmetric")
    missing = np.isnan(values)

    def blur(plane: Floats) -> Floats:
        for axis, (width, radius) in enumerate(zip(widths, radii, strict=True)):
            if radius:
                profile = kernels.stencils.gaussian(width, radius)
                plane = kernels.stencils.smooth(plane, [axis], profile, False)
        return trim(plane, radii)

    totals = np.stack([blur(each) for each in np.where(missing, np.float32(0), values)])
    weights = np.stack([blur(each) for each in (~missing).astype(np.float32)])
    return np.divide(totals, weights, out=np.zeros_like(totals), where=~trim(missing, radii))
