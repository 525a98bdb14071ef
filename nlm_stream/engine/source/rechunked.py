"""An uncompressed copy of an array's bundles on disk, from which any region is cheap to read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.source.cache import decode, for_each, reads_at_once
from nlm_stream.formats.format import reading
from nlm_stream.formats.raw import read_box
from nlm_stream.formats.views import View
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent, pieces, relative, whole

_CHUNK_VALUES = 2**12


@dataclass(frozen=True)
class Rechunked(View):
    """A file for each bundle of `pixels`, which holds it in small chunks, one after the other.

    Only bundles that `store` has copied can be read. No later run uses the files, so they need
    neither a checksum nor a sync.
    """

    bundle: Shape
    prefix: str
    """How the files' paths start."""

    @property
    def remote(self) -> bool:
        return False

    @property
    def decoded_bytes(self) -> int:
        return 0

    @cached_property
    def chunks(self) -> Shape:
        every = range(len(self.bundle))
        largest = regions.grow((1,) * len(every), self.bundle, _CHUNK_VALUES, every)
        # As even as can be, since the last chunk along each axis is stored with padding.
        return regions.counts(self.bundle, regions.counts(self.bundle, largest))

    def path(self, index: Shape) -> Path:
        return Path(f"{self.prefix}-{'-'.join(map(str, index))}")

    def store(self, indices: Sequence[Shape]) -> None:
        for_each(self._store, indices, reads_at_once(self.pixels, self.bundle))

    def _store(self, index: Shape) -> None:
        box = self._box(index)
        values = decode(self.pixels, box)
        counts = regions.counts(values.shape, self.chunks)
        if (padded := regions.round_up(values.shape, self.chunks)) != values.shape:
            values = np.pad(values, [(0, n - m) for n, m in zip(padded, values.shape, strict=True)])
        split = values.reshape([n for pair in zip(counts, self.chunks, strict=True) for n in pair])
        ordered = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))
        # Never truncated: a task that a cluster runs twice must not disturb a reader.
        self.path(index).touch()
        with self.path(index).open("r+b") as file:
            file.write(np.ascontiguousarray(ordered, self.dtype).data)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        result = np.empty(extent(region), self.dtype)
        chunk, ndim = self.chunks, len(region)
        order = [axis for first in range(ndim) for axis in (first, ndim + first)]
        for index, part in pieces(region, self.bundle):
            box, path = self._box(index), self.path(index)
            inside = relative(part, box)
            sides = list(zip(inside, chunk, strict=True))
            touched = tuple(slice(side.start // n, -(-side.stop // n)) for side, n in sides)
            stored = regions.counts(extent(box), chunk) + chunk
            with reading(str(path)), path.open("rb", buffering=0) as file:
                values = read_box(file, 0, stored, self.dtype, touched + whole(chunk))
            joined = values.transpose(order).reshape(np.multiply(extent(touched), chunk))
            crop = tuple(slice(s.start % n, s.start % n + s.stop - s.start) for s, n in sides)
            result[relative(part, region)] = joined[crop]
        return result

    def _box(self, index: Shape) -> Region:
        sides = zip(index, self.bundle, self.shape, strict=True)
        return tuple(slice(at * side, min((at + 1) * side, length)) for at, side, length in sides)
