"""A synthetic fluorescence volume: cells with membranes and nuclei, filaments and beads."""

import numpy as np
from numpy.typing import NDArray

Volume = NDArray[np.float32]

_BACKGROUND, _CYTOPLASM, _MEMBRANE, _NUCLEUS, _BEAD = 8, 22, 55, 48, 90
_CELL_SPACING = 84
_OFFSET, _GAIN, _READ_NOISE = 1000, 10, 110


def phantom(shape: tuple[int, int, int], seed: int = 0) -> tuple[Volume, NDArray[np.uint16]]:
    """What a camera would see without noise, and with photon and read noise."""
    random = np.random.default_rng(seed)
    photons = np.full(shape, _BACKGROUND, np.float32)
    depth, height, width = shape
    for row, y in enumerate(range(_CELL_SPACING // 2, height + _CELL_SPACING // 2, _CELL_SPACING)):
        for x in range(_CELL_SPACING // 2 * (1 - row % 2), width + 1, _CELL_SPACING):
            _add_cell(photons, np.array([depth / 2, y, x]) + random.uniform(-4, 4, 3), random)
    counts = _GAIN * random.poisson(photons) + random.normal(_OFFSET, _READ_NOISE, shape)
    return _GAIN * photons + _OFFSET, np.rint(counts).astype(np.uint16)


def _add_cell(photons: Volume, centre: NDArray[np.float64], random: np.random.Generator) -> None:
    radii = random.uniform(33, 39, 3)
    box = tuple(
        slice(max(int(middle - radius) - 6, 0), min(int(middle + radius) + 7, size))
        for middle, radius, size in zip(centre, radii, photons.shape, strict=True)
    )
    z, y, x = (grid - middle for grid, middle in zip(np.ogrid[box], centre, strict=True))

    def distance(origin: NDArray[np.float64], sides: NDArray[np.float64]) -> NDArray[np.float64]:
        """Roughly how many pixels outside an ellipsoid each voxel lies."""
        squares = [((g - o) / s) ** 2 for g, o, s in zip((z, y, x), origin, sides, strict=True)]
        return (np.sqrt(sum(squares)) - 1) * sides.mean()

    wall = distance(np.zeros(3), radii)
    nucleus = distance(random.uniform(-7, 7, 3), radii * random.uniform(0.36, 0.48, 3))
    angle = random.uniform(0, np.pi)
    filaments = np.sin(0.8 * (y * np.cos(angle) + x * np.sin(angle)) + 0.2 * z + wall / 6)
    cell = _inside(wall) * (_CYTOPLASM + 9 * filaments) + _MEMBRANE * np.exp(-(wall**2) / 2)
    cell += _inside(nucleus) * (_NUCLEUS - cell)
    for _ in range(7):
        place = random.uniform(-1, 1, 3) * (5, 22, 22)
        cell += _inside(distance(place, np.full(3, random.uniform(2, 4)))) * (_BEAD - cell)
    photons[box] += cell


def _inside(distance: NDArray[np.float64]) -> NDArray[np.float64]:
    """1 within a surface and 0 beyond it, with the soft edge that optics give."""
    return np.clip(0.5 - distance / 2, 0, 1)
