"""Scenes cut from the sample photographs that scikit-image installs. They are only read."""

from functools import cache
from importlib.resources import files

import numpy as np
from PIL import Image
from scenes import SIDE, scattered_squares, spread

_NAMES = (
    *["astronaut.png", "camera.png", "coffee.png", "motorcycle_left.png"] * 2,
    *("brick.png", "chelsea.png", "coins.png", "grass.png", "gravel.png", "ihc.png"),
    *("page.png", "rocket.jpg", "text.png"),
)
# Shrinking makes the scene sharper and its own noise weaker.
_SHRINKS = 1, 1.2, 1.4, 1.7, 2, 2.5


@cache
def _samples(name, shrink, resampling):
    with (files("skimage.data") / name).open("rb") as file:
        picture = Image.open(file).convert("RGB")
    size = [max(round(side / shrink), SIDE) for side in picture.size]
    return np.stack([each.convert("F").resize(size, resampling) for each in picture.split()])


def photograph_pair(rng, direction):
    """A scene from 0 up with a deviation of 1, and its partner in that direction."""
    resampling = rng.choice([Image.Resampling.LANCZOS, Image.Resampling.HAMMING])
    samples = _samples(rng.choice(_NAMES), rng.choice(_SHRINKS), int(resampling))
    samples = samples[:, :: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
    samples = samples.swapaxes(1, 2) if rng.random() < 0.5 else samples
    first, second = rng.permutation(3)[:2]
    if direction == "sample":
        partner = samples[second]
    else:
        partner = np.roll(samples[first], rng.normal(0, spread(rng, 0.2, 8), 2).astype(int), (0, 1))
    pair = scattered_squares(rng, np.stack([samples[first], partner]))
    pair = pair.max() - pair if rng.random() < 0.2 else pair - pair.min()
    pair **= spread(rng, 0.8, 1.5)
    return pair / (pair[0].std() + 1e-9)
