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

BARE = ("generic", "uniform", "geotiff")
"""The kinds of series that tifffile makes of pages that nothing describes."""
_LEAST_JOINED = 5


@dataclass(frozen=True)
class PageStack:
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


def joined(stacks: Sequence[PageStack]) -> Sequence[PageStack]:
    """The stacks, and in their stead one of all their pages, if they are planes of one image.

    tifffile parts pages that were saved one at a time, or that are compressed in different ways.
    """
    first = stacks[0].keyframe
    forms = {(s.keyframe.shape, s.keyframe.dtype, s.keyframe.photometric) for s in stacks}
    if len(stacks) < 2 or len(forms) > 1 or any(s.name or s.auxiliary for s in stacks):
        return stacks
    is_bare = all(stack.kind in BARE for stack in stacks)
    # A few that were saved one at a time may well be separate images.
    if not is_bare and (len(stacks) < _LEAST_JOINED or any(s.shape != first.shape for s in stacks)):
        return stacks
    pages = [page for stack in stacks for page in stack.pages if page is not None]
    pages.sort(key=lambda page: page.treeindex)
    warning = (
        f"The {len(pages):,} pages of {first.parent.filehandle.path} were not saved together, and "
        "are read as one stack. If they are unrelated, choose some with --series."
    )
    shape = (len(pages), *first.shape)
    whole = PageStack(first, pages, shape, f"I{first.axes}", "generic", warnings=(warning,))
    return [*(replace(stack, auxiliary=True) for stack in stacks), whole]


def whole_steps(stack: PageStack) -> PageStack:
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
