"""The non-local means search, which every patch shape and weight rule is compiled into.

It visits half the offsets, since a pair of pixels has one distance, and takes them in runs along x.
A pixel's neighbours are added in a fixed order, so its result does not depend on the tiling.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Floats, Triple, add, trim
from nlm_stream.kernels.compiler import Kernel, specialised
from nlm_stream.kernels.nlm.cutting import STRIP, Pieces, cut
from nlm_stream.kernels.nlm.distances import Guide, Patch, Separable
from nlm_stream.kernels.nlm.passes import Pairs, Passes
from nlm_stream.kernels.nlm.scratch import Plane, Scratch, Stack, as_inputs, as_outputs, store
from nlm_stream.kernels.nlm.sums import Sums
from nlm_stream.kernels.nlm.weights import LEAST_CENTRE_WEIGHT, Weights, exponential
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Memory,
    Vector,
    aligned_zeros,
    choose,
    loop,
    traced,
    when,
)

# The largest pieces. Depth is free: only the layers that a window spans are held, in a ring.
_PIECE_2D, _PIECE_3D = (1, 128, 256), (1024, 64, 64)
# Narrower, so that the layers and planes of a strip stay in the second-level cache.
_PIECE_3D_OF_MANY_PLANES = (1024, 64, 32)
_LONGEST_RUN = 11
# A rounded window holds the offsets up to this squared length, in units of its radii.
_ROUNDNESS = 1.2


def mean_change(
    guide: Floats,
    values: Floats,
    patch: Triple,
    search: Triple,
    strength: float,
    *,
    kernel: str = "uniform",
    offset: bool = False,
    centre: float | None = None,
    has_invalid: bool = False,
    noise_distance: float = 2.0,
    level: Floats | None = None,
    rounded: bool = False,
) -> Floats:
    """`weighted_change` for a named patch kernel and exponential weights.

    `noise_distance` is the distance that pure noise gives in this guide. `level` is a factor on
    the noise's variance at each pixel.
    """
    shape = Separable.named(kernel, patch)
    weights = exponential(strength, shape.total * len(guide), offset, centre, level is not None)
    unknown = [noise_distance] * len(guide) if has_invalid else None
    features = [] if level is None else [0.5 / level]
    return weighted_change(
        guide, values, shape, search, weights, unknown, features, rounded=rounded
    )


def weighted_change(
    guide: Floats | Sequence[Floats],
    values: Floats,
    patch: Patch,
    search: Triple,
    weights: Weights,
    unknown: Sequence[float] | None,
    features: Floats | Sequence[Floats] = (),
    make_passes: Callable[..., Passes] = Passes,
    rounded: bool = False,
) -> Floats:
    """The weighted mean of each pixel's window, less the pixel itself.

    `guide`, `values` and `features` are planes of (z, y, x) with a halo of patch plus search, which
    the result lacks. If they hold NaN, `unknown` is the squared difference that stands in for it in
    each plane of the guide. A `rounded` window lacks the corners of its box.
    """
    halo = add(patch.radius, search)
    shape = trim(values, halo).shape
    if not any(search):
        return np.zeros(shape, np.float32)
    planes = [*guide, *features, *([] if guide is values else values)]
    piece_3d = _PIECE_3D if len(guide) == 1 else _PIECE_3D_OF_MANY_PLANES
    largest = piece_3d if halo[0] else _PIECE_2D
    scratch = Scratch.around(len(planes), largest, halo)
    first_value = 0 if guide is values else len(planes) - len(values)
    sums = Sums(first_value, len(values), weights.centre is None, unknown is not None)
    passes = make_passes(scratch, Guide(len(guide), unknown is not None), patch, weights.rule, sums)

    pieces, runs = cut(shape[1:], largest, halo, search, patch.band), _runs(search, rounded)
    layers, open_layers = search[0] + 2 * patch.radius[0] + 1, search[0] + 1
    slots = aligned_zeros(1 + _LONGEST_RUN * passes.slot_rows + patch.sum_rows, scratch.pitch)
    totals = aligned_zeros(2 + open_layers * pieces.shape[1], sums.count * scratch.pitch)
    change = np.empty(shape, np.float32)
    job = _Job(
        as_inputs(planes),
        as_outputs(change),
        pieces,
        runs,
        len(runs),
        weights.numbers,
        float(weights.centre or LEAST_CENTRE_WEIGHT),
        patch.table(scratch.pitch),
        np.sqrt(np.array(unknown or [0], np.float32)),
        scratch.allocate(layers, pieces),
        layers,
        slots[1:],
        totals[1:],
        open_layers,
    )
    _search(passes, tuple(sorted(set(runs[:, 3].tolist()))))(job)
    return change


class _Job(NamedTuple):
    """All that the compiled search is given. A spare row precedes each scratch array."""

    planes: Sequence[Plane]
    change: Sequence[Plane]
    pieces: Pieces
    runs: Any
    run_count: Any
    numbers: Any
    centre: Any
    table: Any
    unknown: Any
    loaded: Any
    layers: Any
    """The length of the ring `loaded`."""
    slots: Any
    totals: Any
    """A ring of `open_layers`, and then one row for all that falls outside the piece."""
    open_layers: Any


@functools.cache
def _runs(search: Triple, rounded: bool) -> NDArray[np.int64]:
    """Half of the window, as rows of (dz, dy, first dx, number of offsets along x)."""
    runs = []
    for dz in range(search[0] + 1):
        for dy in range(-search[1] if dz else 0, search[1] + 1):
            row = np.arange(-search[2] if dz or dy else 1, search[2] + 1)
            if rounded:
                z, y, x = np.maximum(search, 1)
                row = row[(dz / z) ** 2 + (dy / y) ** 2 + (row / x) ** 2 <= _ROUNDNESS]
            parts = np.array_split(row, math.ceil(len(row) / _LONGEST_RUN)) if len(row) else []
            runs += [(dz, dy, part[0], len(part)) for part in parts]
    return np.array(runs, np.int64)


@specialised
def _search(passes: Passes, run_lengths: tuple[int, ...]) -> Kernel:
    scratch, sums = passes.scratch, passes.sums
    reach, totals_pitch = passes.patch.radius[0], sums.count * scratch.pitch

    def stack(job: _Job, z: Index, y: Index) -> Stack:
        halo = job.pieces.halo
        layers = ((z + halo[0] + n) % job.layers for n in range(-reach, reach + 1))
        return Stack(tuple(job.loaded + scratch.step(n, y + halo[1], halo[2]) for n in layers))

    def totals_row(job: _Job, z: Index, y: Index) -> Memory:
        depth, height, _ = job.pieces.shape
        inside, outside = z % job.open_layers * height + y, job.open_layers * height
        return (
            job.totals + choose(z.within(depth) & y.within(height), inside, outside) * totals_pitch
        )

    def search_strip(job: _Job, z: Index, top: Index, rows: Index, run: Sequence[Index]) -> None:
        dz, dy, first_dx, count = run
        ends = stack(job, z, top), stack(job, z + dz, top + dy)
        strip = Pairs(*ends, job.pieces.shape[2], first_dx, count, job.slots)
        if passes.patch.compact:
            passes.sum_columns(strip, job.unknown)
        else:
            for slot in loop(0, count):
                one = passes.only(strip, slot)
                passes.sum_columns(one, job.unknown)
                for y in loop(0, rows):
                    passes.weigh(one.moved(y * scratch.pitch), job.numbers, job.table)
        for y in loop(0, rows):
            totals = totals_row(job, z, top + y), totals_row(job, z + dz, top + y + dy)
            row = strip.moved(y * scratch.pitch)
            passes.add_row(row, run_lengths, job.numbers, job.table, totals)

    def search_layer(job: _Job, z: Index) -> None:
        """Every pair that starts in this layer, and has an end in the piece."""
        depth, height, _ = job.pieces.shape
        for index in loop(0, job.run_count):
            dz, dy, *_ = run = [job.runs.index(4 * index + n) for n in range(4)]
            starts_inside, ends_inside = z.within(depth), (z + dz).within(depth)
            tops = choose(starts_inside, 0, 0 - dy), choose(ends_inside, 0 - dy, 0)
            bottom = tops[0].at_least(tops[1]) + height
            with when(starts_inside | ends_inside):
                for top in loop(tops[0].at_most(tops[1]), bottom, STRIP):
                    search_strip(job, z, top, (bottom - top).at_most(STRIP), run)

    def close_layer(job: _Job, group: Index, z: Index) -> None:
        totals = totals_row(job, z, Index.of(0))

        def changes(y: Index, x: Index) -> list[Vector]:
            return sums.changes(sums.read(totals + y * totals_pitch, x), job.centre)

        store(job.change, job.pieces, group, z, changes)
        for at in loop(0, job.pieces.shape[1] * totals_pitch, LANES):
            totals[at] = 0.0

    @traced
    def search(job: _Job) -> None:
        depth, margin = job.pieces.shape[0], 2 * job.pieces.halo[0]
        for group in loop(0, job.pieces.groups):
            for newest in loop(0, depth + margin):
                layer = job.loaded + newest % job.layers * scratch.z_step
                scratch.load(job.planes, job.pieces, group, newest, layer)
                z = newest - margin
                search_layer(job, z)
                with when(z.within(depth)):
                    close_layer(job, group, z)

    return lambda job: search(job)
