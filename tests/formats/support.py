"""Writing an output as the engine would, without denoising."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlm_stream.engine.output.choice import plan_output
from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Raster, Stored
from nlm_stream.geometry.regions import counts, pieces, whole

PROVENANCE = {"version": "0.1.0", "method": "classic", "model": {"sigma": [2.5]}}


@dataclass
class InMemory(Stored):
    values: np.ndarray

    def __post_init__(self):
        self.shape, self.dtype = self.values.shape, self.values.dtype
        self.chunks = (1,) * self.values.ndim

    def __getitem__(self, region):
        return self.values[region]


def noise(shape, dtype="uint16"):
    return (np.random.default_rng(0).random(shape) * 120).astype(dtype)


def raster_of(values, axes, **meaning):
    unknown = (None,) * len(axes)
    return Raster(InMemory(values), axes, **{"scale": unknown, "units": unknown} | meaning)


def pixels_of(raster):
    return raster.pixels[whole(raster.pixels.shape)]


def in_turn(name, function, arguments):
    """Runs an output's tasks without workers."""
    return [function(*each) for each in arguments]


def stage(output, staging, values):
    if "://" not in staging:
        Path(staging).mkdir(exist_ok=True)
    for level in output.levels(staging):
        values = values[tuple(slice(None, None, n) for n in counts(values.shape, level.shape))]
        for _, region in pieces(whole(level.shape), level.unit):
            level.write(region, values[region])


def save(raster, destination, default_side=16, **storage):
    """Returns the plan, for its warnings."""
    chunks = tuple(default_side if axis in "zyxs" else 1 for axis in raster.axes)
    output = plan_output(destination, raster, Storage(**storage), chunks)
    staging = f"{destination}.partial"
    stage(output, staging, pixels_of(raster))
    finished = output.finish(staging, PROVENANCE, in_turn)
    if finished != output.destination:
        Path(finished).rename(destination)
    return output
