"""Non-local means as Buades, Coll and Morel defined it."""

from dataclasses import dataclass
from typing import Literal, Self

from nlm_stream import kernels
from nlm_stream.geometry.blocks import Floats
from nlm_stream.methods.base import Channel, Filter, Method, option
from nlm_stream.methods.block import Block

PatchKernel = Literal["uniform", "gaussian", "box"]
Weights = Literal["offset", "plain"]


@dataclass(frozen=True, kw_only=True)
class Classic(Method):
    """Each pixel becomes the mean of those nearby, weighted by how alike their patches are.

    After Buades, Coll and Morel, "A non-local algorithm for image denoising". It is the fastest
    method, and its time grows with the number of pixels in the search window. The radii default to
    2 and 5 in 2D, and to 1 and 3 in 3D. `strength` is the paper's `h / sigma`, 0.8 by default.
    The image is mirrored at its edges.

    >>> Classic(patch_radius=3, kernel="gaussian").weights
    'offset'
    """

    kernel: PatchKernel = option("uniform", "how much each position in a patch counts")
    weights: Weights = option("offset", "offset ignores the part of a distance that noise explains")


@dataclass(frozen=True, kw_only=True)
class ClassicFilter(Filter):
    kernel: PatchKernel
    weights: Weights

    options = Classic
    flexible = True

    @classmethod
    def fit(cls, method: Classic, channel: Channel) -> Self:
        return cls(
            patch=channel.radius(method.patch_radius, 2, 1),
            search=channel.radius(method.search_radius, 5, 3),
            strength=method.strength or 0.8,
            kernel=method.kernel,
            weights=method.weights,
        )

    def change(self, block: Block) -> Floats:
        return kernels.search.mean_change(
            block.guide,
            block.values,
            self.patch,
            self.search,
            self.strength,
            kernel=self.kernel,
            offset=self.weights == "offset",
            centre=1.0 if self.weights == "offset" else None,
            has_invalid=block.has_invalid,
            level=block.level,
        )
