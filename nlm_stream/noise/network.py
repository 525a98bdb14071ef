"""The network that tells how much of a sample's energy is noise.

It sees a set of cells, in any order and number. Each round lets a cell consult its square, the
cells of its own brightness, and the whole sample. `scripts/train` learns the weights from
simulated images. It runs this same function on torch's arrays, which is what `xp` is for.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from nlm_stream import kernels
from nlm_stream.noise.features import BRIGHTNESS_GROUPS, Features

ROUNDS = 3


class Verdict(NamedTuple):
    """All in natural logarithms. A doubt is the mean absolute error that the network expects.

    Bands are those of the sample, fine and then coarse, and the same again for the difference from
    the partners.
    """

    variance: Any
    """(squares, 16): of the noise in each cell."""
    variance_doubt: Any
    """Of one cell's variance against the others'."""
    spectrum: Any
    """(2, bands): the noise's energy over its variance."""
    spectrum_doubt: Any
    """Of the noise's energy in the cells that show it best."""
    seen: Any
    """As `spectrum`, but of all that those cells hold, noise and signal."""
    signal: Any
    """(2, bands): the log odds that a coefficient's signal exceeds its noise."""


def judge(features: Features) -> Verdict:
    return forward(_weights(), features, np, kernels.dense.product)


@cache
def _weights() -> dict[str, Any]:
    with files(__package__).joinpath("weights.npz").open("rb") as file:
        return {name: values.astype(np.float32) for name, values in np.load(file).items()}


def forward(
    weights: Mapping[str, Any], features: Features, xp: Any, product: Callable[[Any, Any], Any]
) -> Verdict:
    def layer(name: str, *inputs: Any) -> Any:
        joined = xp.concatenate(inputs, axis=-1) if len(inputs) > 1 else inputs[0]
        return product(joined, weights[name]) + weights[f"{name} bias"]

    def flat(array: Any) -> Any:
        """With one axis for the cells of all squares."""
        return array.reshape(*array.shape[:-3], -1, array.shape[-1])

    def pooled(shares: Any, values: Any) -> Any:
        """One weighted mean over the cells for each column of `shares`."""
        shares = flat(shares).swapaxes(-1, -2)
        return product(shares, flat(values)) / (shares.sum(axis=-1, keepdims=True) + 1e-20)

    def attention(scores: Any) -> Any:
        return xp.exp(6 * xp.tanh(scores / 6)) * usable

    def rows(array: Any) -> Any:
        return array.reshape(*array.shape[:-2], 1, -1)

    usable = features.usable[..., None]
    in_square = usable / (usable.sum(axis=-2, keepdims=True) + 1e-3)
    places = features.rank[..., None] * (BRIGHTNESS_GROUPS - 1)
    groups = [(1 - abs(places - n)).clip(min=1e-3) for n in range(BRIGHTNESS_GROUPS)]
    groups = xp.concatenate(groups, axis=-1) * usable

    state = layer("cells", features.cells, features.fine / 3, features.floor / 3)
    state = state + layer("squares", features.squares, features.coarse / 3)[..., None, :]
    overview = layer("start", pooled(usable, state)).clip(min=0)
    for n in range(ROUNDS):
        own = layer(f"own {n}", state)
        active = own.clip(min=0)
        heeded = attention(own[..., :2])
        means = pooled(xp.concatenate([groups, usable, heeded], axis=-1), active)
        by_brightness, overall = means[..., :-3, :], rows(means[..., -3:, :])
        overview = overview + layer(f"overview {n}", overview, overall).clip(min=0)
        by_square = layer(f"square {n}", (in_square * active).sum(axis=-2, keepdims=True))
        advice = layer(f"group {n}", by_brightness) + layer(f"advice {n}", overview)
        advised = own + by_square + product(flat(groups), advice).reshape(own.shape)
        state = state + layer(f"update {n}", advised.clip(min=0))

    outputs = layer("cell outputs", state)
    variance = features.variance + 2 * outputs[..., 0]
    # Cells count by the network's attention, whatever the level of their noise.
    heeded = attention(outputs[..., 2:4]) * xp.exp(-variance.clip(-25, 25))[..., None]
    level = xp.log(pooled(heeded, xp.exp(variance.clip(-25, 25))[..., None]) + 1e-20)
    fine = xp.log(pooled(heeded, xp.exp(features.fine)) + 1e-20) - level
    of_squares = heeded.sum(axis=-2, keepdims=True)
    coarse = xp.log(pooled(of_squares, xp.exp(features.coarse)[..., None, :]) + 1e-20) - level
    views = [each.reshape(*each.shape[:-1], 2, -1) for each in (fine, coarse)]
    seen = xp.concatenate(views, axis=-1)
    floor = xp.log(pooled(heeded, xp.exp(features.floor)) + 1e-20) - level
    typical = pooled(usable, features.fine)
    summary = rows(pooled(attention(outputs[..., 2:3]), state))
    spectra = (rows(each) / 3 for each in (fine, coarse, floor, typical))
    hidden = layer("head 0", overview, summary, *spectra)
    hidden = hidden.clip(min=0)
    hidden = hidden + layer("head 1", hidden).clip(min=0)
    final = layer("band outputs", hidden).reshape(*seen.shape[:-3], 3, *seen.shape[-2:])
    seen, (correction, doubt, signal) = seen[..., 0, :, :], (final[..., n, :, :] for n in range(3))
    return Verdict(variance, outputs[..., 1], seen + 2 * correction, doubt, seen, 2 * signal)
