"""The pages that make up one image, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFrame, TiffPage

from nlm_stream.geometry.regions import Shape

Page: TypeAlias = TiffPage | TiffFrame


@dataclass(frozen=True)
class Stack:
    keyframe: TiffPage
    """The page whose tags stand for all."""
    pages: Sequence[Page | None]
    """With `None` for one that is missing."""
    shape: Shape
    axes: str
    """In tifffile's letters."""
    kind: str
    """tifffile's name for the dialect that gives the shape."""
    name: str = ""
    auxiliary: bool = False
    offset: int | None = None
    """Where the pixels start, if they lie in one file, in order and with nothing between them."""
    warnings: tuple[str, ...] = ()


def whole_steps(stack: Stack) -> Stack:
    """The times, positions or slices that an acquisition had completed when it was stopped.

    Holes before its end are left, for the reader of the pixels to refuse.
    """
    inner = stack.keyframe.shape
    outer = stack.shape[: -len(inner)]
    there = np.array([page is not None and all(page.dataoffsets) for page in stack.pages])
    if there.all() or there.size != prod(outer):
        return stack
    pages = [page if stored else None for page, stored in zip(stack.pages, there, strict=True)]
    numbers = np.arange(there.size).reshape(outer)
    while not there[numbers].all():
        # The axes need not be in the order of acquisition, so each is tried.
        cuts = [_cut(numbers, there, axis) for axis in range(len(outer)) if stack.axes[axis] != "C"]
        sound = [cut for cut in cuts if cut.size < numbers.size]
        if not sound:
            return replace(stack, pages=pages)
        numbers = max(sound, key=lambda cut: there[cut].sum())
    shape, left = (*numbers.shape, *inner), there.sum() - numbers.size
    warning = (
        f"{stack.keyframe.parent.filehandle.path} ends before its acquisition does, which was "
        f"stopped or goes on in another file. The complete part, {shape}, is read"
        + (f", and {left:,} more planes are left out." if left else ".")
    )
    kept = [pages[number] for number in numbers.flat]
    return replace(stack, pages=kept, shape=shape, warnings=(*stack.warnings, warning))


def _cut(numbers: NDArray[Any], there: NDArray[Any], axis: int) -> NDArray[Any]:
    """The pages before the first incomplete step along an axis, or all if later steps have any."""
    steps = np.moveaxis(there[numbers], axis, 0).reshape(numbers.shape[axis], -1)
    first = int(steps.all(axis=1).argmin())
    return numbers if steps[first + 1 :].any() else numbers.take(range(max(1, first)), axis)
