"""Checking that a repeat shows the image's scene, and giving it the image's exposure."""

from typing import NamedTuple

import numpy as np

from nlm_stream.errors import InputError
from nlm_stream.geometry.blocks import Floats
from nlm_stream.noise import bands
from nlm_stream.noise.caution import UNSURE
from nlm_stream.noise.reading import Reading, View
from nlm_stream.noise.sample import Squares
from nlm_stream.noise.spectra import Doubles

# In pixels. What a smaller shift adds to the difference, the choice of strength makes up for.
_LARGEST_SHIFT = 0.35
_CURE = "Give a second exposure of the same scene that is aligned with the first, or drop repeat."


class Exposure(NamedTuple):
    """`gain * repeat + offset` is as bright as the image, whatever bleaching or the lamp did."""

    gain: float
    offset: float


def matched(first: Floats, second: Floats, squares: Squares) -> tuple[Floats, list[Exposure]]:
    """The second with the first's exposure. Both are laid out as `Squares.values`."""
    whole = squares.valid.all(axis=(1, 2))
    complete = bands.cells_of(squares.valid).all(axis=-1)
    result, fits, copies = second.copy(), [], []
    for sample in range(first.shape[2]):
        ours, theirs = first[:, :, sample], result[:, :, sample]
        a, b = (each[:, 0][squares.valid].astype(float) for each in (ours, theirs))
        gain = float(a.std() / b.std()) if a.any() and b.any() and b.std() else 1.0
        fits.append(Exposure(gain, float(a.mean() - gain * b.mean()) if len(a) else 0.0))
        theirs *= np.float32(gain)
        theirs += np.float32(fits[-1].offset)
        if not a.any() or not a.std():
            continue
        copies.append(bool((a - gain * b).std() < 1e-5 * a.std()))
        if whole.sum() > 1 and not copies[-1]:
            _check_aligned(ours[whole], theirs[whole], squares)
            _check_same_scene(View(ours[whole, 0], theirs[whole, 0], None, complete[whole]))
    if copies and all(copies):
        raise InputError(f"The repeat is a copy of the image, so it shows no noise. {_CURE}")
    return result, fits


def _check_aligned(first: Floats, second: Floats, squares: Squares) -> None:
    """A shift makes the difference follow the slopes of the scene, which noise does not."""
    if "plane" in squares.directions:
        plane = 1 + squares.directions.index("plane")
        apart = [np.var(first[:, a] - second[:, b]) for a, b in ((0, 0), (0, plane), (plane, 0))]
        if min(apart[1:]) < 0.9 * apart[0]:
            raise InputError(f"The repeat is shifted against the image along z. {_CURE}")
    scene, change = _smoothed((first + second)[:, 0] / 2), _smoothed((first - second)[:, 0])
    slopes = np.reshape(np.gradient(scene, axis=(1, 2)), (2, -1))
    slopes, change = slopes - slopes.mean(axis=1, keepdims=True), (change - change.mean()).ravel()
    products, along = np.einsum("ik,jk->ij", slopes, slopes), np.einsum("ik,k->i", slopes, change)
    shift = np.linalg.lstsq(products, along, rcond=1e-3)[0]
    explained = float(shift @ along) / (float(np.square(change).sum()) + 1e-30)
    # By chance, the slopes explain about a twentieth of one square, and less of more.
    if np.hypot(*shift) > _LARGEST_SHIFT and explained > 0.02 + 0.5 / len(first):
        raise InputError(
            f"The repeat is shifted against the image, by {np.hypot(*shift):.1f} pixels or more. "
            f"{_CURE}"
        )


def _smoothed(squares: Floats) -> Doubles:
    values = squares.astype(float)
    for _ in range(6):
        values = (
            values[:, 1:, 1:] + values[:, 1:, :-1] + values[:, :-1, 1:] + values[:, :-1, :-1]
        ) / 4
    return values


def _check_same_scene(pair: View) -> None:
    """Two scenes share little, and their difference is no noise: it is coarse, or it has shapes."""
    own, apart = (each.astype(float) for each in pair.cells())
    shared = 1 - apart.mean(axis=-1).var() / (own.mean(axis=-1).var() + 1e-30)
    coarse = apart.mean(axis=(1, 2)).var() / apart.var()
    other = shared < 0.9 and coarse > 0.2
    if not other and shared < 0.15:
        # Even noise alone shares nothing. It is taken for that unless the network is sure.
        blind = Reading.by_network(pair._replace(partners=None))
        if blind and blind.caution > UNSURE:
            likely = blind.variance[blind.usable].mean() / blind.caution**2
            other = likely < 0.3 * apart.var(axis=-1).mean()
    if other:
        raise InputError(
            f"The repeat seems to show another scene than the image, or one that has moved far. "
            f"{_CURE} If the image is all noise, give a part of it as background."
        )
