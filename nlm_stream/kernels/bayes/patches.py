"""Moves a group of patches from an image into the rows of a matrix, and back."""

from typing import Any, TypeAlias

from nlm_stream.kernels.bayes.offsets import Box
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Index,
    Memory,
    Register,
    is_nan,
    loop,
    maximum,
    traced,
    where,
)

Group: TypeAlias = tuple[Any, Memory, Index]
"""The `Box` of a patch, each member's corner, and how many members there are."""


@traced
def gather(image: Memory, group: Group, rows: Memory, pitch: Index) -> None:
    """Copy each patch into a row. The columns beyond a patch's size hold anything."""
    patch, corners, count = Box(*group[0]), group[1], group[2]
    for member in loop(0, count):
        source, row = image + corners.index(member), rows + member * pitch
        for run in loop(0, patch.runs):
            row[patch.slots.index(run)] = source[patch.starts.index(run)]


@traced
def centre(rows: Memory, count: Index, pitch: Index, counts: Memory) -> None:
    """Take each column's mean off its valid entries, zero the others, and count the former.

    Sums are taken from a column's first valid entry, so that a high level costs no precision and
    a constant column becomes exactly 0.
    """
    for column in loop(0, pitch, LANES):
        level, total, valid = Register(float("nan")), Register(0), Register(0)
        for at in loop(column, count * pitch, pitch):
            value = rows[at]
            level.set(where(is_nan(level.get()), value, level.get()))
            total.set(total.get() + where(is_nan(value), 0, value - level.get()))
            valid.set(valid.get() + where(is_nan(value), 0, 1))
        counts[column] = maximum(valid.get(), 1)
        mean = total.get() / counts[column]
        for at in loop(column, count * pitch, pitch):
            rows[at] = where(is_nan(rows[at]), 0, rows[at] - level.get() - mean)


@traced
def sum_columns(rows: Memory, count: Index, pitch: Index, sums: Memory) -> None:
    """Sum each column's valid entries, which are positive. A column without any gets 1."""
    for column in loop(0, pitch, LANES):
        total = Register(0)
        for at in loop(column, count * pitch, pitch):
            total.set(total.get() + maximum(rows[at], 0))
        sums[column] = where(total.get() > 0, total.get(), 1)


@traced
def add_back(image: Memory, group: Group, rows: Memory, pitch: Index) -> None:
    """Add each row to the image where its patch came from. A pitch of 0 adds one row to all."""
    patch, corners, count = Box(*group[0]), group[1], group[2]
    for member in loop(0, count):
        target, row = image + corners.index(member), rows + member * pitch
        for run in loop(0, patch.runs):
            inside = patch.inside[run * LANES] > 0
            target[patch.starts.index(run)] += where(inside, row[patch.slots.index(run)], 0)
