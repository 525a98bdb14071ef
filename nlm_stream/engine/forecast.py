"""How long a job will take, from timing a little of it."""

import math
import time
from dataclasses import replace

import numpy as np

from nlm_stream.engine import grids
from nlm_stream.engine.costs import Plan
from nlm_stream.engine.denoiser import Denoiser, divide
from nlm_stream.engine.runner import Call, Runner
from nlm_stream.engine.scene import Parcel
from nlm_stream.formats.raster import Region
from nlm_stream.formats.regions import extent

_FIRST_TRIAL_PIXELS = 2**15
_LONG_ENOUGH = 0.1
# A dry run may not write, so these are typical figures.
_SECONDS_A_WRITTEN_BYTE = 2.5e-9
_SECONDS_A_TASK = 2e-3


def forecast_seconds(plan: Plan, denoiser: Denoiser, runner: Runner) -> float:
    """The second pass's time, if every pixel is valid and every thread has a core."""
    layout, output = plan.work.scene.layout, plan.work.output
    filtered = [i for i, channel in enumerate(denoiser.fitted.channels) if channel.filter]
    middle = [(n // 2) // side * side for n, side in zip(layout.shape, plan.block, strict=True)]
    for axis in layout.positions("c"):
        middle[axis] = filtered[0] if filtered else 0
    sides = zip(middle, plan.block, layout.shape, strict=True)
    # Shifted back from the edge, so that it is a whole block.
    block = tuple(slice(min(at, n - side), min(at + side, n)) for at, side, n in sides)
    parcel = plan.work.scene.parcel(denoiser.reach(block))
    ((reading, computing),) = runner.gather([Call("trial", _trial, (denoiser, block, parcel))])

    values = math.prod(layout.shape)
    written = sum(map(math.prod, output.shapes)) * plan.work.dtype.itemsize
    total = values * (reading * plan.decodes + computing) + plan.tiles * _SECONDS_A_TASK
    total += written * _SECONDS_A_WRITTEN_BYTE
    streaming = written * _SECONDS_A_WRITTEN_BYTE * (not output.destination.endswith(".zarr"))
    return total / min(runner.threads, plan.tiles) + streaming


def _trial(denoiser: Denoiser, block: Region, parcel: Parcel) -> tuple[float, float]:
    """The seconds to decode a value, and to denoise one."""
    scene, fitted, layout = denoiser.scene, denoiser.fitted, denoiser.scene.layout
    reach = denoiser.reach(block)
    (window,) = scene.read([reach], [parcel])
    reading = 0.0
    if "image" in scene.arrays:
        cell = scene.caches["image"].cell if "image" in scene.caches else extent(reach)
        box = grids.snap(next(grids.cut(block, (1,) * len(block))), cell, layout.shape)
        started = time.perf_counter()
        size = scene.arrays["image"][box].size
        reading = (time.perf_counter() - started) / size

    window = replace(window, values=np.nan_to_num(window.values, posinf=0, neginf=0), valid=None)
    channel = sum(block[axis].start for axis in layout.positions("c"))

    def seconds(box: Region) -> float:
        started = time.perf_counter()
        fitted.denoise_block(window.block(box, fitted.halo), channel, denoiser.dtype, scene.alpha)
        return time.perf_counter() - started

    pixels, warm = _FIRST_TRIAL_PIXELS, False
    while True:
        box = next(grids.cut(block, divide(layout, extent(block), fitted.halo, pixels)))
        taken = seconds(box)
        if warm and (box == block or taken > _LONG_ENOUGH * _padding(box, denoiser)):
            return reading, min(taken, seconds(box)) / math.prod(extent(box))
        pixels, warm = 4 * pixels, True


def _padding(box: Region, denoiser: Denoiser) -> float:
    """A box that is mostly halo says little about a whole block, so it must take longer."""
    sides = zip(extent(box), denoiser.halo, strict=True)
    return math.prod(1 + 2 * halo / side for side, halo in sides)
