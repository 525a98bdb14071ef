"""Finding the runs of frames whose mean stands out from that of the other frames."""

import numpy as np

from nlm_stream.geometry.blocks import Floats
from nlm_stream.kernels.compiler import kernel


def excess(sums: Floats, weights: Floats, lengths: tuple[int, ...], threshold: float) -> Floats:
    """For each frame and place, by how many deviations the plainest run through it is significant.

    Frames lie along the first axis. `sums` are values with unit noise, times their `weights`.
    A run has one of the `lengths`, and at most half of the frames.
    """
    out = np.zeros(sums.shape, np.float32)
    flat = (each.reshape(len(sums), -1) for each in (sums, weights, out))
    _excess(*flat, lengths, threshold, *np.zeros((2, len(sums) + 1)))
    return out


@kernel
def _excess(sums, weights, out, lengths, threshold, sum_before, weight_before):  # type: ignore[no-untyped-def]
    frames, places = sums.shape
    for place in range(places):
        for t in range(frames):
            sum_before[t + 1] = sum_before[t] + sums[t, place]
            weight_before[t + 1] = weight_before[t] + weights[t, place]
        total = weight_before[frames]
        mean = sum_before[frames] / total
        for length in lengths:
            for start in range(frames - length + 1 if 2 * length <= frames else 0):
                weight = weight_before[start + length] - weight_before[start]
                surplus = sum_before[start + length] - sum_before[start] - weight * mean
                variance = weight * (total - weight) + 1e-6
                if surplus**2 * total > threshold**2 * variance:
                    found = abs(surplus) * np.sqrt(total / variance) - threshold
                    for t in range(start, start + length):
                        out[t, place] = max(out[t, place], found)
