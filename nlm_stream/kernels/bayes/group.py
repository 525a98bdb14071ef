"""Learns a filter from one group of patches, and applies it.

With the centred guide patches as the rows of `G`, and `N` the noise covariance summed over the
group, the noise in a centred patch `y` is estimated as `y X`, where
`X = (Gᵀ G + N)⁻¹ N`, or `(1 + ε) (Gᵀ G + ε N)⁻¹ N` if the guide itself is noisy. The filter that
keeps the signal is `Θ = I - X`, and its eigenvalues are the gains.
"""

from typing import Any, NamedTuple

import numpy as np

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.bayes.solve import PANEL_COLUMNS, PANEL_ROWS, Matrix, multiply_band, solve
from nlm_stream.kernels.compiler import subroutine
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Memory,
    Register,
    Vector,
    aligned_zeros,
    fma,
    loop,
    sqrt,
    traced,
)

# Shares by which the diagonal is raised, tried in turn. They weaken the filter, so they are used
# only if float32 fails to factorise, as for a group across an edge of thousands of sigmas.
_RIDGES = (0.0, 1e-5, 1e-4, 1e-3, 1e-2)

# Where patches vary less than the noise assumed, a noisy guide's gains fall towards -1 / ε, which
# amplifies what noise there is. A group whose mean gain gets a quarter of the way is solved again
# with a larger ε. That wins back up to 3 dB when sigma is half as high again as it should be.
_OVERSHOOT = -0.25
_SAFE_GUARD = 3.0


class Workspace(NamedTuple):
    """The matrices of one group. The fields are arrays and integers, or their traced forms."""

    size: Any
    """The pixels in a patch."""
    pitch: Any
    """The same, padded to whole panels."""
    noisy: Any
    """A centred patch in each row."""
    spare: Any
    """The same of the guide, and later the weighted changes."""
    system: Any
    identity: Any
    counts: Any
    """For each pixel of the patch, in how many members it is valid."""
    variances: Any
    """For each pixel of the patch, the sum of the noise's variance in those members."""
    deviations: Any
    weights: Any
    pivots: Any


def make_workspace(size: int, patches: int) -> Workspace:
    """Room for a group of up to `patches` patches of `size` pixels."""
    pitch = -(-size // PANEL_COLUMNS) * PANEL_COLUMNS
    noisy, spare = aligned_zeros(2, patches + PANEL_ROWS, pitch)
    system, identity = aligned_zeros(pitch * 2 * pitch), padded(np.eye(size), pitch)
    return Workspace(size, pitch, noisy, spare, system, identity, *aligned_zeros(5, pitch + LANES))


def padded(matrices: Any, pitch: int) -> Floats:
    """Square matrices, along the last two axes, laid out as those of a workspace."""
    out = aligned_zeros(*matrices.shape[:-2], pitch, pitch)
    out[..., : matrices.shape[-2], : matrices.shape[-1]] = matrices
    return out


@traced
def _write_scatter(work: Any, guide: Memory, count: Index, top: Index, start: Index) -> None:
    """Write a band of `Gᵀ G` to the left half of the system, from the column `start` on."""
    work = Workspace(*work)
    band = Matrix(work.system + top * 2 * work.pitch, 2 * work.pitch)
    left, right = Matrix(guide + top, 1, work.pitch), Matrix(guide, work.pitch)
    multiply_band(band, left, right, count, (start, work.pitch))


@traced
def _add_noise(work: Any, correlation: Memory, added: Vector, removed: Vector) -> None:
    work = Workspace(*work)
    for j in loop(0, work.pitch, LANES):
        work.deviations[j] = sqrt(work.variances[j])
    for i in loop(0, work.size):
        row, deviation = work.system + i * 2 * work.pitch, work.deviations.broadcast(i)
        for j in loop(0, work.pitch, LANES):
            noise = correlation[i * work.pitch + j] * work.deviations[j] * deviation
            row[j] = fma(noise, added, row[j])
            row[work.pitch + j] = noise * removed


@traced
def _weigh(work: Any) -> None:
    """Weight each pixel by one over the noise left in it, and fold `-weight` into `X`."""
    work = Workspace(*work)
    for j in loop(0, work.pitch, LANES):
        column = work.system + work.pitch + j
        noise_left = Register(work.variances[j] / work.counts[j])
        for i in loop(0, work.size):
            kept = work.identity[i * work.pitch + j] - column[i * 2 * work.pitch]
            noise_left.set(fma(kept * kept, work.variances.broadcast(i), noise_left.get()))
        work.weights[j] = weight = work.counts[j] / noise_left.get()
        for i in loop(0, work.size):
            column[i * 2 * work.pitch] *= -weight


@traced
def _write_changes(work: Any, count: Index) -> None:
    work = Workspace(*work)
    solution = Matrix(work.system + work.pitch, 2 * work.pitch)
    for top in loop(0, count * work.pitch, PANEL_ROWS * work.pitch):
        out, patches = Matrix(work.spare + top, work.pitch), Matrix(work.noisy + top, work.pitch)
        multiply_band(out, patches, solution, work.size, (0, work.pitch))


@subroutine
def filter_group(
    work: Workspace, guide: Floats, count: int, correlation: Floats, guard: float
) -> bool:
    """Write the weights, and each patch's weighted change, unless the group cannot be solved.

    `guard` is the ε for a guide that is the noisy patches, and 0 for one without noise.
    """
    failures = 0
    while failures < len(_RIDGES):
        for top in range(0, work.size, PANEL_ROWS):
            _write_scatter(work, guide, count, top, top - top % PANEL_COLUMNS)
        _add_noise(work, correlation, guard if guard else 1.0, 1 + guard)
        if not solve(work.system, work.size, work.pitch, _RIDGES[failures], work.pivots):
            failures += 1
            continue
        mean_gain = 1.0
        for i in range(work.size):
            mean_gain -= work.system[i * 2 * work.pitch + work.pitch + i] / work.size
        if guard < _SAFE_GUARD and guard * mean_gain < _OVERSHOOT:
            guard = _SAFE_GUARD
            continue
        _weigh(work)
        _write_changes(work, count)
        return True
    return False
