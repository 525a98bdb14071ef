"""Print the tables of docs/measuring.md: what each way of denoising keeps of faint objects.

The scenes are drawn, and seen by a camera with photon noise and read noise. No data is needed.
"""

from functools import partial

import numpy as np
from common import print_table
from scipy import ndimage

import nlm_stream as nlm

BACKGROUND, READ_NOISE = 30, 2
SIGMA = np.hypot(np.sqrt(BACKGROUND), READ_NOISE)
WIDTH = 1.3
PEAKS = 1, 2, 3, 5, 10


def expose(signal):
    """In photons above the background. `signal` is in sigmas."""
    rng = np.random.default_rng(7)
    photons = rng.poisson(BACKGROUND + SIGMA * signal)
    return (rng.normal(photons, READ_NOISE) - BACKGROUND).astype(np.float32)


def to_spots(shape, step):
    """The squared distance from the nearest of a grid of points that lie between pixels."""
    return sum((along % step - step / 2) ** 2 for along in np.indices(shape))


def to_filaments(shape):
    y, x = np.indices(shape)
    return ((0.9 * x + 0.436 * y) % 32 - 16) ** 2


def light(denoise, squares, peak, width=WIDTH):
    """Within three widths of the objects, as a share of the raw image's."""
    raw, near = expose(peak * np.exp(-squares / (2 * width**2))), squares <= (3 * width) ** 2
    return denoise(raw)[near].sum() / raw[near].sum()


def by_method():
    ways = {
        "raw": lambda image: image,
        f"Gaussian blur of {WIDTH}": partial(ndimage.gaussian_filter, sigma=WIDTH),
        "`classic`": partial(nlm.denoise, method="classic"),
        "`auto`": nlm.denoise,
        "`bayes`": partial(nlm.denoise, method="bayes"),
        f"`classic`, `conserve={WIDTH}`": partial(nlm.denoise, method="classic", conserve=WIDTH),
        f"`auto`, `conserve={WIDTH}`": partial(nlm.denoise, conserve=WIDTH),
    }
    spots, filaments = to_spots((270, 270), 22.3), to_filaments((270, 270))
    scenes = [*((spots, peak) for peak in PEAKS), (filaments, 1), (to_spots((33, 49, 49), 16.3), 2)]
    rows = [
        [name, *(light(way, *each) for each in scenes), way(expose(0 * spots)).std() / SIGMA]
        for name, way in ways.items()
    ]
    columns = *(f"Spots, {peak}" for peak in PEAKS), "Filaments, 1", "Spots in 3D, 2"
    print_table(["Way", *columns, "Noise left"], rows)


def by_width():
    spots, rows = to_spots((270, 270), 22.3), []
    for width in 0.8, 1, 1.3, 2, 3:
        kept = [light(nlm.denoise, spots, peak, width) for peak in (2, 3, 5, -3)]
        rows.append(
            [str(width), *kept, light(partial(nlm.denoise, conserve=width), spots, 2, width)]
        )
    print_table(["Width", "2", "3", "5", "Dark, 3", "2, with `conserve`"], rows)


def in_time():
    """Cells that stand 2 sigma above the background, rise by 1.5 more, and fade in four frames."""
    times, squares = np.arange(19) - 9, to_spots((126, 126), 18)
    course = 2 + 1.5 * (times >= 0) * np.exp(-np.abs(times) / 4)
    large = np.indices(squares.shape)[0] // 18 % 3 == 0
    sizes = (squares <= 25) & large, (squares <= 4) & ~large
    truth = course[:, None, None] * (sizes[0] | sizes[1])
    raw, rows = expose(truth), []
    ways = {
        "`auto`, frame by frame": {},
        "`classic`, `time_radius=8`": {"method": "classic", "time_radius": 8},
        "`auto`, `time_radius=8`": {"time_radius": 8},
        "`auto`, `time_radius=8`, `conserve=1`": {"time_radius": 8, "conserve": 1},
    }
    for name, options in ways.items():
        result, row = nlm.denoise(raw, axes="tyx", **options), [name]
        for cells in sizes:
            ours, theirs = (
                each[:, cells].mean(1) - each[:4, cells].mean() for each in (result, raw)
            )
            row += [ours[9] / theirs[9], (ours[8] - theirs[8]) / theirs[9]]
        rows.append([*row, (result - SIGMA * truth).std() / SIGMA])
    print_table(["Way", "Radius 5", "A frame early", "Radius 2", "A frame early", "Error"], rows)


if __name__ == "__main__":
    by_method()
    by_width()
    in_time()
