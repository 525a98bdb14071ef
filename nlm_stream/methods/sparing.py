"""What `Auto` and `Bayes` share: the steps around them that spare small objects."""

from abc import abstractmethod
from dataclasses import dataclass

from nlm_stream.geometry.blocks import Floats, Triple, add
from nlm_stream.geometry.cells import Box, Placed
from nlm_stream.methods import giving_back, hot_pixels
from nlm_stream.methods.base import Filter
from nlm_stream.methods.block import Block

# A pixel this many sigmas from its neighbours is kept as it is, and hidden from them. Otherwise no
# patch would resemble theirs, and they would keep their noise.
_POINT, _POINT_REACH = 6.5, (0, 2, 2)


@dataclass(frozen=True, kw_only=True)
class SparingFilter(Filter):
    """It sets bright points aside before its own work, and gives back faint spots after."""

    flexible = bounded = scales_noise = True

    @abstractmethod
    def change_in(self, block: Block, core: Box) -> Floats:
        """Its own change to a box of the image, around which `block` has `reach`."""

    @property
    @abstractmethod
    def reach(self) -> Triple: ...

    @property
    @abstractmethod
    def spot_ndim(self) -> int:
        """3 if neighbouring planes show the same spots, and otherwise 2."""

    @property
    def halo(self) -> Triple:
        return add(_POINT_REACH, self.reach, giving_back.reach(self.spot_ndim))

    def change(self, block: Block) -> Floats:
        box = block.core.grown(giving_back.reach(self.spot_ndim)).inside(block.image_shape)
        plain = hot_pixels.replaced(block, _POINT * self.strength, rounds=1)
        change = self.change_in(plain, box)
        change[plain.placed[box] != block.placed[box]] = 0  # points, and invalid pixels
        return giving_back.applied(block, Placed(change, box), self.spot_ndim, self.strength)
