"""What a worker does in a file job. Every task can be repeated, or cut short, without harm."""

from dataclasses import dataclass

import numpy as np

from nlm_stream.engine.failures import failures
from nlm_stream.engine.output.receipts import Receipt, place_of
from nlm_stream.engine.output.storing import store
from nlm_stream.engine.runners.overlap import on_a_core
from nlm_stream.engine.source.source import Excerpt, Sent
from nlm_stream.engine.tiles.denoiser import Denoiser
from nlm_stream.errors import InputError
from nlm_stream.formats.raster import Level
from nlm_stream.geometry.regions import Region, Shape, describe, relative
from nlm_stream.storage.files import checksum


@dataclass(frozen=True)
class TileTasks:
    denoiser: Denoiser
    level: Level
    region: Region
    """The part of the image that the level holds."""
    tile: Shape
    folder: str
    receipts: str

    def write(self, tile: Region, sent: Sent) -> None:
        """Denoise a tile, store it, and leave its receipt."""
        part = relative(tile, self.region)
        with failures(f"The tile {describe(tile)}"):
            excerpt = self.denoiser.read(tile, sent)
            of_input = _checksum_of(excerpt)
            values = on_a_core(self.denoiser.denoise, tile, excerpt)
            del excerpt
            store(self.level, part, values, self.folder)
            self._receipt(part).save(checksum(np.ascontiguousarray(values), of_input), self.folder)

    def check(self, tile: Region, sent: Sent) -> Receipt | None:
        """The tile's receipt, if the input and the stored chunks still bear it out."""
        part = relative(tile, self.region)
        with failures(f"Checking the tile {describe(tile)}"):
            of_input, receipt = _checksum_of(self.denoiser.read(tile, sent)), self._receipt(part)
            try:
                of_both = checksum(np.ascontiguousarray(self.level[part]), of_input)
            except InputError:
                return None
            return None if receipt.notes(of_both) is None else receipt

    def _receipt(self, part: Region) -> Receipt:
        return Receipt(self.receipts, self.tile, place_of(part, self.tile))


def _checksum_of(excerpt: Excerpt) -> int:
    of_values = checksum(np.ascontiguousarray(excerpt.values))
    return of_values if excerpt.valid is None else checksum(np.packbits(excerpt.valid), of_values)
