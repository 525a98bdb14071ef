"""How long a job will take, from timing a little of it."""

import math
import time
from dataclasses import replace

import numpy as np

from nlm_stream.engine.plan.costs import Plan
from nlm_stream.engine.runners.runner import Call, Runner
from nlm_stream.engine.source.arrays import is_remote
from nlm_stream.engine.source.source import Sent
from nlm_stream.engine.tiles.denoiser import Denoiser, divide
from nlm_stream.geometry import regions
from nlm_stream.geometry.regions import Region, Shape, extent
from nlm_stream.methods.model.model import channels_of

_FIRST_TRIAL_PIXELS = 2**15
_TRIAL_FRAMES = 8
_LONG_ENOUGH = 0.1
# A dry run may not write, so these are typical figures.
_SECONDS_A_WRITTEN_BYTE = 2.5e-9
_SECONDS_A_FETCHED_BYTE = 8e-9
_SECONDS_A_TASK = 2e-3


def forecast_seconds(plan: Plan, denoiser: Denoiser, runner: Runner) -> float:
    """The second pass's time, if every pixel is valid and every thread has a core."""
    layout, output = plan.workload.source.layout, plan.workload.output
    filtered = [i for i, channel in enumerate(channels_of(denoiser.model)) if channel.filter]
    middle = [(n // 2) // side * side for n, side in zip(layout.shape, plan.block, strict=True)]
    for axis in layout.positions("c"):
        middle[axis] = filtered[0] if filtered else 0
    sides = zip(middle, _with_frames(plan.block, plan.tile, denoiser), layout.shape, strict=True)
    # Shifted back from the edge, so that it is a whole block.
    block = tuple(slice(min(at, n - side), min(at + side, n)) for at, side, n in sides)
    sent = plan.workload.source.sent(denoiser.reach(block))
    ((reading, computing),) = runner.gather([Call("trial", _trial, (denoiser, block, sent))])

    values = math.prod(output.shapes[0])
    written = output.pixel_bytes
    total = values * (reading * plan.decodes + computing) + plan.tiles * _SECONDS_A_TASK
    copied = values * plan.workload.chunked_bytes * plan.rechunks
    total += (written + copied) * _SECONDS_A_WRITTEN_BYTE
    # Formats that need the disk twice are written again, by one task.
    alone = (output.disk_bytes - written) * _SECONDS_A_WRITTEN_BYTE
    return total / min(runner.threads, plan.tiles) + alone


def _with_frames(block: Shape, tile: Shape, denoiser: Denoiser) -> Shape:
    """A block is one frame. Where frames help each other, several share the cost of their halo."""
    frames, halo = denoiser.source.layout.frames, denoiser.halo
    return tuple(
        min(tile[axis], _TRIAL_FRAMES) if axis in frames and halo[axis] else side
        for axis, side in enumerate(block)
    )


def _trial(denoiser: Denoiser, block: Region, sent: Sent) -> tuple[float, float]:
    """The seconds to decode a value, and to denoise one."""
    source, layout = denoiser.source, denoiser.source.layout
    reach = denoiser.reach(block)
    (excerpt,) = source.read([reach], [sent])
    reading = 0.0
    if "image" in source.arrays:
        bundle = source.caches["image"].bundle if "image" in source.caches else extent(reach)
        box = regions.snap(next(regions.cut(block, (1,) * len(block))), bundle, layout.shape)
        started = time.perf_counter()
        size = source.arrays["image"][box].size
        reading = (time.perf_counter() - started) / size
        if is_remote(source.arrays["image"]):
            # Most of that was waiting, which overlaps the computing.
            reading = min(reading, _SECONDS_A_FETCHED_BYTE * source.arrays["image"].dtype.itemsize)

    excerpt = replace(excerpt, values=np.nan_to_num(excerpt.values, posinf=0, neginf=0), valid=None)

    def seconds(box: Region) -> float:
        started = time.perf_counter()
        denoiser.denoise(box, excerpt)
        return time.perf_counter() - started

    pixels, warm = _FIRST_TRIAL_PIXELS, False
    while True:
        part = divide(layout, extent(block), denoiser.halo, pixels)
        box = next(regions.cut(block, _with_frames(part, extent(block), denoiser)))
        taken = seconds(box)
        if warm and (box == block or taken > _LONG_ENOUGH * _padding(box, denoiser)):
            return reading, min(taken, seconds(box)) / math.prod(extent(box))
        pixels, warm = 4 * pixels, True


def _padding(box: Region, denoiser: Denoiser) -> float:
    """A box that is mostly halo says little about a whole block, so it must take longer."""
    sides = zip(extent(box), denoiser.halo, strict=True)
    return math.prod(1 + 2 * halo / side for side, halo in sides)
