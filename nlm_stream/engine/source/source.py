"""An image with its mask, flat and dark, and the excerpts and blocks that are cut from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.source.arrays import Array, is_instance, is_stored
from nlm_stream.engine.source.cache import ChunkCache
from nlm_stream.engine.source.nodata import as_value_of
from nlm_stream.geometry import regions
from nlm_stream.geometry.axes import Layout
from nlm_stream.geometry.blocks import Geometry, StoredBlock, Triple
from nlm_stream.geometry.regions import Region, Shape, relative
from nlm_stream.noise.flat_field import transmission

Sent: TypeAlias = Mapping[str, Array]
"""One region of each array that a task cannot read from storage, and must be handed."""


@dataclass(frozen=True)
class Excerpt:
    """A region of the image in memory, after flat-field correction."""

    layout: Layout
    region: Region
    values: NDArray[Any]
    valid: NDArray[np.bool_] | None
    """Like `values`, but with one colour sample. NaN and infinity are not marked."""

    def block(self, box: Region, halo: Triple) -> StoredBlock:
        """One frame of one channel. The excerpt must hold all of the halo that is in the image."""
        layout = self.layout
        held = regions.with_halo(box, layout.per_axis(halo, 0), layout.shape)
        inside = relative(held, self.region)
        start = regions.start_of(box)
        margins = [(0, 0)] * (4 - len(layout.space)) + [
            (h - box[axis].start + held[axis].start, h - held[axis].stop + box[axis].stop)
            for axis, h in zip(layout.space, halo[-len(layout.space) :], strict=True)
        ]

        def mirrored(array: NDArray[Any]) -> NDArray[Any]:
            block = layout.as_block(array[inside])
            return np.pad(block, margins, "reflect") if any(map(any, margins)) else block

        values = mirrored(self.values)
        valid = None if self.valid is None else mirrored(self.valid)[0]
        frame = 0
        for axis in layout.frames:
            frame = frame * layout.shape[axis] + start[axis]
        origin, shape = layout.triple(start, 0), layout.triple(layout.shape, 1)
        return StoredBlock(values, valid, halo, origin, shape, frame)


@dataclass(frozen=True)
class Source:
    """All that a run reads."""

    layout: Layout
    arrays: Mapping[str, Array]
    """The "image", and any "mask", "flat" and "dark". Each axis is the image's or has length 1.

    Two more come from the image itself: "valid" is its own mask, and "copied" is true at the flat
    and dark frames within a scan.
    """
    dtype: np.dtype[Any]
    """Of an excerpt's values."""
    spacing: tuple[float, ...] | None = None
    nodata: float | None = None
    alpha: tuple[int, ...] = ()
    caches: Mapping[str, ChunkCache] = field(default_factory=dict)
    """One for each array that is stored in chunks."""

    @property
    def geometry(self) -> Geometry:
        layout = self.layout
        extents = tuple(layout.shape[axis] for axis in layout.positions("zyx"))
        channels, samples = layout.length("c"), layout.length("s")
        return Geometry(
            layout.roles, layout.slicewise, extents, self.spacing, channels, samples, self.alpha
        )

    @property
    def colours(self) -> list[int]:
        """The samples that are denoised."""
        return [sample for sample in range(self.layout.length("s")) if sample not in self.alpha]

    def for_tasks(self) -> Self:
        """A copy without the numpy and dask arrays, of which `sent` gives each task its part."""
        return replace(self, arrays={k: v for k, v in self.arrays.items() if is_stored(v)})

    def sent(self, region: Region) -> Sent:
        loose = ((name, array) for name, array in self.arrays.items() if not is_stored(array))
        return {name: array[_within(region, array.shape)] for name, array in loose}

    def read(self, wanted: Sequence[Region], sent_by_region: Sequence[Sent]) -> list[Excerpt]:
        """An excerpt of each region, given what `sent` returned for it as numpy arrays."""
        parts = [dict(sent) for sent in sent_by_region]
        for name, pixels in self.arrays.items():
            if is_stored(pixels):
                boxes = [_within(region, pixels.shape) for region in wanted]
                if name in self.caches:
                    pieces = self.caches[name].read(pixels, boxes)
                else:
                    pieces = [pixels[box] for box in boxes]
                for part, piece in zip(parts, pieces, strict=True):
                    part[name] = piece
        return [self._excerpt(region, **part) for region, part in zip(wanted, parts, strict=True)]

    def _excerpt(
        self,
        region: Region,
        image: NDArray[Any],
        mask: NDArray[Any] | None = None,
        flat: NDArray[Any] | None = None,
        dark: NDArray[Any] | None = None,
        valid: NDArray[Any] | None = None,
        copied: NDArray[Any] | None = None,
    ) -> Excerpt:
        # Missing pixels and copied frames keep their stored values, even beside a flat or a dark.
        present = [] if valid is None else [np.asarray(valid, bool)]
        if _is_masked(image):
            present.append(~np.ma.getmaskarray(image))
        if copied is not None:
            present.append(~copied)
        image = np.asarray(image, image.dtype.newbyteorder("="))
        if (nodata := as_value_of(self.nodata, image.dtype)) is not None:
            present.append(image != nodata)
        values = _corrected(image, flat, dark)
        for each in present if values is not image else ():
            np.copyto(values, image, where=~each, casting="unsafe")

        conditions = present if mask is None else [*present, _inside(mask)]
        if not conditions:
            return Excerpt(self.layout, region, values, None)
        usable = reduce(np.logical_and, map(self._in_every_colour, conditions))
        roles = zip(image.shape, self.layout.roles, strict=True)
        shape = [1 if role == "s" else length for length, role in roles]
        return Excerpt(self.layout, region, values, np.broadcast_to(usable, shape))

    def _in_every_colour(self, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        axis = self.layout.roles.find("s")
        if axis < 0 or flags.shape[axis] == 1:
            return flags
        samples = np.split(flags, flags.shape[axis], axis)
        return np.logical_and.reduce([samples[colour] for colour in self.colours])


def _is_masked(array: object) -> bool:
    return is_instance(array, "numpy.ma", "MaskedArray")


def _inside(mask: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a mask is non-zero. Its own missing pixels are outside."""
    mask = np.ma.filled(mask, 0) if _is_masked(mask) else mask
    return np.abs(mask) > 0 if mask.dtype.kind == "f" else np.asarray(mask, bool)


def _corrected(
    image: NDArray[Any], flat: NDArray[Any] | None, dark: NDArray[Any] | None
) -> NDArray[Any]:
    flat, dark = (
        np.ma.filled(each.astype(float), np.nan) if each is not None and _is_masked(each) else each
        for each in (flat, dark)
    )
    if flat is not None:
        return transmission(image, flat, dark)
    if dark is None:
        return image
    with np.errstate(over="ignore", invalid="ignore"):
        return np.subtract(image, dark, dtype=np.float64).astype(np.float32)


def _within(region: Region, shape: Shape) -> Region:
    """The part of a broadcast array that serves `region` of the image."""
    return tuple(part if n > 1 else slice(0, 1) for part, n in zip(region, shape, strict=True))
