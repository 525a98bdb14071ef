"""Traced operations across the lanes of vectors."""

from collections.abc import Sequence

from nlm_stream.kernels.simd.vectors import LANES, Vector, shuffle


def transposed(rows: Sequence[Vector]) -> list[Vector]:
    """The columns of a square of `LANES` vectors."""
    rows = list(rows)
    for bit in _lane_bits():
        low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        high = [lane + bit for lane in low]
        for i in (i for i in range(LANES) if not i & bit):
            a, b = rows[i], rows[i + bit]
            rows[i], rows[i + bit] = shuffle(a, b, low), shuffle(a, b, high)
    return rows


def lane_sum(vector: Vector) -> Vector:
    """The sum of all lanes, in every lane."""
    for bit in _lane_bits():
        vector += shuffle(vector, vector, [lane ^ bit for lane in range(LANES)])
    return vector


def _lane_bits() -> list[int]:
    return [1 << power for power in range(LANES.bit_length() - 1)]
