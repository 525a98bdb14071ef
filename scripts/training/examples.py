"""Simulated images as the network's features, with the answers that it should give."""

from typing import Any, NamedTuple

import numpy as np
from instruments import record, record_plainly
from scenes import SIDE, artwork, layer, scene_pair, texture_pair

from nlm_stream.noise import bands
from nlm_stream.noise.features import Features, describe

_DIRECTIONS = {None: 0.52, "frame": 0.14, "plane": 0.18, "sample": 0.16}


class Answers(NamedTuple):
    variance: Any
    spectrum: Any
    signal: Any


def images(seed, layers=100):
    """Endless (truth, noisy, direction), each image with its partner."""
    rng = np.random.default_rng(seed)
    banks = {detailed: [layer(rng, detailed) for _ in range(layers)] for detailed in (False, True)}
    while True:
        # Sharp detail everywhere is what most easily passes for noise.
        detailed = bool(rng.random() < 0.36)
        if rng.random() < 0.04:
            banks[detailed][rng.integers(layers)] = layer(rng, detailed)
        chosen = rng.choice(list(_DIRECTIONS), p=list(_DIRECTIONS.values()))
        with np.errstate(all="ignore"):
            truth, noisy = _image(rng, banks[detailed], detailed, chosen)
        if np.isfinite(noisy).all() and np.isfinite(truth).all() and noisy[0].std() > 1e-6:
            yield truth, noisy, chosen


def _image(rng, layers, detailed, direction):
    kind = rng.random()
    if kind < 0.07:
        return record_plainly(rng, texture_pair(rng))
    if kind < 0.1:
        drawn = artwork(rng).astype("f4")
        clean = np.stack([drawn, np.roll(drawn, rng.integers(3), 0) * rng.choice([1, 0.5])])
    else:
        clean, inside = scene_pair(rng, layers, detailed, direction)
        if kind > 0.11:
            return record(rng, clean, inside, detailed, direction)
    # A logarithm cannot say "none", so a thousandth of a clean image's energy counts as noise.
    return 0.97 * clean, clean


def examples(seed, count):
    """`Features` and `Answers` of so many images, each field as one float16 array."""
    rng, columns, done = np.random.default_rng(seed), [], 0
    for truth, noisy, direction in images(seed):
        example = _example(rng, truth, noisy, direction)
        if example is None or not all(np.isfinite(each).all() for each in example):
            continue
        columns = columns or [np.empty((count, *each.shape), "f2") for each in example]
        for column, each in zip(columns, example, strict=True):
            column[done] = each
        if (done := done + 1) == count:
            break
    return Features(*columns[: len(Features._fields)]), Answers(*columns[len(Features._fields) :])


def _squares(pair):
    split = pair.reshape(2, SIDE // 32, 32, SIDE // 32, 32)
    return split.swapaxes(2, 3).reshape(2, -1, 32, 32).astype("f4")


def _example(rng, truth, noisy, direction):
    truth, noisy = _squares(truth), _squares(noisy)
    complete = np.ones((len(noisy[0]), bands.CELLS), bool)
    if rng.random() < 0.1:  # a small image
        complete[rng.permutation(len(complete))[rng.integers(1, 9) :]] = False
    described = describe(noisy[0], noisy[1] if direction else None, direction, complete)
    if described is None or described.features.usable.sum() < 8:
        return None
    features, unit, _ = described
    usable = features.usable[..., None]

    def energies(pair):
        cells = bands.cells_of(np.stack([pair[0], (pair[0] - pair[1]) * 0.5**0.5]))
        return bands.fine_energies(cells) / unit, bands.coarse_energies(cells) / unit

    (fine, coarse), (fine_signal, coarse_signal) = energies(noisy - truth), energies(truth)
    fine += 1e-6 * np.exp(np.minimum(features.variance, 0))[..., None]
    variance = bands.variances(fine[0])
    # Each square is measured against its own level of noise, and counts by its usable cells.
    level = (variance[..., None] * usable).sum(1) + 1e-20
    weight = usable.sum(1) / usable.sum()
    fine_spectrum = ((fine * usable).sum(2) / level * weight).sum(1)
    coarse_spectrum = (coarse * (usable.sum(1) * weight / level)).sum(1)
    fine_spectrum = np.maximum(fine_spectrum, 1e-4)
    coarse_spectrum = np.clip(coarse_spectrum, 1e-3, 1e3)

    def above(signal, noise):
        return signal / (signal + noise + 1e-20)

    level = level / np.maximum(usable.sum(1), 1)
    fine_share = above(fine_signal, fine_spectrum[:, None, None] * level[:, None]) * usable
    coarse_share = above(coarse_signal, coarse_spectrum[:, None] * level) * weight
    shares = np.concatenate([fine_share.sum((1, 2)) / usable.sum(), coarse_share.sum(1)], axis=-1)
    spectrum = np.concatenate([fine_spectrum, coarse_spectrum], axis=-1)
    odds = (shares + 1e-3) / (1 - shares + 1e-2)
    return *features, np.log(variance), np.log(spectrum), np.log(odds)
