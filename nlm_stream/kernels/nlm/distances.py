"""Patch distances between a strip of pixels and the same strip at one offset.

A distance takes two steps. `sum_columns` squares the differences and sums what it can along z and
y, in registers. `finish` then sums along x. Sums are direct and in a fixed order:
running sums and integral images would make a pixel depend on where its piece starts.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nlm_stream.geometry.blocks import Triple
from nlm_stream.kernels.nlm.cutting import STRIP
from nlm_stream.kernels.nlm.scratch import Scratch, Stack
from nlm_stream.kernels.simd.vectors import (
    LANES,
    Memory,
    Register,
    Vector,
    fma,
    is_nan,
    loop,
    when,
    where,
)

Profile: TypeAlias = tuple[float, ...]
Differences: TypeAlias = Callable[[int, int], list[Vector]]
"""From a patch's (z, y), counted from its corner, to the difference in each guide plane."""


class Patch(Protocol):
    """How much each position of a patch counts. Its `repr` names the compiled code."""

    band: ClassVar[int]
    """How many pixels along x `finish` takes at once."""
    compact: ClassVar[bool]
    """Whether the sums of a whole run of offsets fit the cache together."""

    @property
    def radius(self) -> Triple: ...

    @property
    def sum_rows(self) -> int:
        """The rows that `sum_columns` fills."""

    @property
    def total(self) -> float:
        """What `finish` gives where every squared difference is 1."""

    def table(self, pitch: int) -> NDArray[np.int64]:
        """What `finish` needs to know at run time."""

    def sum_columns(self, differences: Differences, sums: Memory, pitch: int) -> None: ...

    def finish(self, sums: Memory, pitch: int, table: Memory) -> list[Vector]:
        """The distance at each pixel of a band."""


@dataclass(frozen=True)
class Separable:
    """A patch whose weights are a sum of terms, each the product of a profile along z, y and x."""

    terms: tuple[tuple[Profile, Profile, Profile], ...]
    band: ClassVar[int] = 4
    compact: ClassVar[bool] = True

    @classmethod
    def named(cls, kernel: str, radius: Triple) -> "Separable":
        """The uniform, gaussian or box kernel."""
        if kernel == "gaussian":
            z, y, x = (_bell(r) for r in radius)
            return cls(((z, y, x),))
        terms = []
        largest = max(radius)
        for inner in range(1, largest + 1) if kernel == "box" and largest else [largest]:
            z, y, x = (tuple(float(abs(m) <= inner) for m in range(-r, r + 1)) for r in radius)
            share = math.prod(2 * r + 1 for r in radius) / (sum(z) * sum(y) * sum(x))
            terms.append((z, y, tuple(share * weight for weight in x)))
        return cls(tuple(terms))

    @property
    def radius(self) -> Triple:
        z, y, x = (len(profile) // 2 for profile in self.terms[0])
        return z, y, x

    @property
    def sum_rows(self) -> int:
        return len(self.terms) * STRIP

    @property
    def total(self) -> float:
        return float(self.weights().sum())

    def weights(self) -> NDArray[np.float64]:
        return np.sum([np.einsum("z,y,x->zyx", *term) for term in self.terms], axis=0)

    def table(self, pitch: int) -> NDArray[np.int64]:
        return np.zeros(1, np.int64)

    def sum_columns(self, differences: Differences, sums: Memory, pitch: int) -> None:
        differences = functools.cache(differences)
        squares = functools.cache(functools.partial(_sum_squares, differences))

        def plus(along_z: Profile, total: Vector, y: int) -> Vector:
            # Where squaring again is free, it moves work from the adders to the idle multipliers.
            if along_z == (1.0,) and len(differences(0, y)) == 1:
                return add_squares(total, 1.0, differences(0, y))
            return total + squares(along_z, y)

        for term, (along_z, along_y, _) in enumerate(self.terms):
            of_row = (functools.partial(each, along_z) for each in (squares, plus))
            column = _window_sums(along_y, *of_row)
            for row in range(STRIP):
                sums[(term * STRIP + row) * pitch] = column(row)

    def finish(self, sums: Memory, pitch: int, table: Memory) -> list[Vector]:
        def of_term(term: int, along_x: Profile) -> tuple[float, Callable[[int], Vector]]:
            share, columns = max(along_x), sums + term * STRIP * pitch
            profile = tuple(weight / share for weight in along_x)
            return share, _window_sums(profile, functools.cache(lambda x: columns[x * LANES]))

        terms = [of_term(term, along_x) for term, (_, _, along_x) in enumerate(self.terms)]
        return [
            weighted_sum([(share, window(x)) for share, window in terms]) for x in range(self.band)
        ]


@dataclass(frozen=True)
class Scattered:
    """A patch of any positions, all of equal weight. One compiled kernel serves every choice."""

    radius: Triple
    positions: tuple[int, ...] = field(repr=False, compare=False)
    """Flat indices into the whole patch."""
    band: ClassVar[int] = 8
    compact: ClassVar[bool] = False

    @property
    def _height(self) -> int:
        return STRIP + 2 * self.radius[1]

    @property
    def sum_rows(self) -> int:
        return (2 * self.radius[0] + 1) * self._height

    @property
    def total(self) -> float:
        return len(self.positions)

    @property
    def _lengths(self) -> range:
        return range(2 * self.radius[2] + 1, 0, -2)

    def table(self, pitch: int) -> NDArray[np.int64]:
        """Where the runs of each length begin in this table, and then the start of every run."""
        left = np.zeros([2 * r + 1 for r in self.radius], bool)
        left.flat[list(self.positions)] = True
        starts: list[int] = []
        bounds = [len(self._lengths) + 1]
        for length in self._lengths:
            for z, y, x in np.argwhere(left):
                if left[z, y, x : x + length].sum() == length:
                    left[z, y, x : x + length] = False
                    starts.append((z * self._height + y) * pitch + x * LANES)
            bounds.append(bounds[0] + len(starts))
        return np.array(bounds + starts, np.int64)

    def sum_columns(self, differences: Differences, sums: Memory, pitch: int) -> None:
        for row in range(self.sum_rows):
            sums[row * pitch] = add_squares(None, 1.0, differences(*divmod(row, self._height)))

    def finish(self, sums: Memory, pitch: int, table: Memory) -> list[Vector]:
        # Runs along x that are equally long are added up first, so a band reads each pixel once.
        distances = [Register(0.0) for _ in range(self.band)]
        for kind, length in enumerate(self._lengths):
            first, stop = table.index(kind), table.index(kind + 1)
            with when(~first.equals(stop)):
                start = sums + table.index(first)
                totals = [Register(start[x * LANES]) for x in range(self.band + length - 1)]
                for run in loop(first + 1, stop):
                    start = sums + table.index(run)
                    for x, total in enumerate(totals):
                        total.set(total.get() + start[x * LANES])
                window = _window_sums((1.0,) * length, [each.get() for each in totals].__getitem__)
                for x, distance in enumerate(distances):
                    distance.set(distance.get() + window(x))
        return [distance.get() for distance in distances]


@dataclass(frozen=True)
class Guide:
    """The first `planes` of a scratch array, whose squared differences add up to the distance."""

    planes: int
    has_invalid: bool

    def sum_columns(
        self,
        patch: Patch,
        scratch: Scratch,
        mine: Stack,
        theirs: Stack,
        unknown: Memory,
        sums: Memory,
    ) -> None:
        """Sum one vector of columns, which starts at the left edge of the patches at both ends.

        A difference that is NaN becomes `unknown[plane]`.
        """
        corner = scratch.step(0, *patch.radius[1:])

        def difference(plane: int, z: int, y: int) -> Vector:
            at = plane * scratch.plane_step + y * scratch.pitch - corner
            gap = mine.layers[z][at] - theirs.layers[z][at]
            return where(is_nan(gap), unknown.broadcast(plane), gap) if self.has_invalid else gap

        def differences(z: int, y: int) -> list[Vector]:
            return [difference(plane, z, y) for plane in range(self.planes)]

        patch.sum_columns(differences, sums, scratch.pitch)


def weighted_sum(terms: Sequence[tuple[float, Vector]]) -> Vector:
    """Terms that share a weight are added first, which spares multiplications."""
    total = None
    for weight in sorted({weight for weight, _ in terms}, key=lambda weight: weight != 1):
        group = _tree_sum([vector for each, vector in terms if each == weight])
        if total is None:
            total = group if weight == 1 else group * weight
        else:
            total = fma(group, weight, total)
    assert total is not None
    return total


def _tree_sum(vectors: Sequence[Vector]) -> Vector:
    half = len(vectors) // 2
    return _tree_sum(vectors[:half]) + _tree_sum(vectors[half:]) if half else vectors[0]


def _bell(radius: int) -> Profile:
    return tuple(math.exp(-2 * (m / (radius or 1)) ** 2) for m in range(-radius, radius + 1))


def add_squares(total: Vector | None, weight: float, differences: list[Vector]) -> Vector:
    for difference in differences:
        scaled = difference if weight == 1 else difference * weight
        total = scaled * difference if total is None else fma(scaled, difference, total)
    assert total is not None
    return total


def _sum_squares(differences: Differences, along_z: Profile, y: int) -> Vector:
    total = None
    for z, weight in enumerate(along_z):
        if weight:
            total = add_squares(total, weight, differences(z, y))
    assert total is not None
    return total


def _window_sums(
    profile: Profile,
    item: Callable[[int], Vector],
    plus: Callable[[Vector, int], Vector] | None = None,
) -> Callable[[int], Vector]:
    """From where a window starts to the weighted sum of its items. `plus` adds one to a sum."""
    taps = [(at, weight) for at, weight in enumerate(profile) if weight]
    if any(weight != 1 for _, weight in taps):
        return lambda first: weighted_sum([(weight, item(first + at)) for at, weight in taps])

    # Runs of 2, 4, 8 items are shared between neighbouring sums.
    @functools.cache
    def run(first: int, length: int) -> Vector:
        if length == 1:
            return item(first)
        head = 1 << (length - 1).bit_length() - 1
        if plus and length == head + 1:
            return plus(run(first, head), first + head)
        return run(first, head) + run(first + head, length - head)

    return lambda first: run(first + taps[0][0], len(taps))
