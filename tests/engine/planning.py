"""Images that take no room, and plans for any halo, which need no method to run."""

import threading
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.plan.planner import plan_tiles
from nlm_stream.engine.request import Request
from nlm_stream.formats.raster import Raster, Stored
from nlm_stream.geometry import regions


def values_in(region):
    """Each value follows from its place."""
    places = np.ix_(*(np.arange(part.start, part.stop, dtype="uint16") for part in region))
    return sum(place * np.uint16(41**axis % 2**16) for axis, place in enumerate(places))


class Counted(Stored):
    """Pixels in storage that count the decodes of each chunk."""

    dtype = np.dtype("uint16")
    _lock = threading.Lock()

    def __init__(self, shape, chunks, axes=None):
        self.shape, self.chunks, self.decodes = shape, chunks, Counter()
        self.axes = axes or "zyx"[-len(shape) :]

    def __getitem__(self, region):
        with self._lock:
            self.decodes.update(index for index, _ in regions.pieces(region, self.chunks))
        return values_in(region)

    def raster(self):
        unknown = (None,) * len(self.shape)
        return Raster(self, self.axes, unknown, unknown)


def plan_for(pixels, folder, halo, cluster=(), **options):
    """The plan for a method as large as `Auto`. `cluster` has each worker's threads and memory."""
    request = Request(pixels.raster(), "classic", {"workers": 2, "memory": None} | options)
    spec, runner = JobSpec(request, folder / "out.zarr"), request.threads()
    runner.workers = cluster
    halo = halo if isinstance(halo, tuple) else (halo,) * len(pixels.shape)
    workload = replace(spec._workload(None, runner), halo=halo, working_bytes=38)
    return plan_tiles(workload, spec.tile, spec.budget(runner))


@dataclass(frozen=True)
class Reader:
    """In place of a denoiser: it only reads."""

    source: object
    halo: tuple

    def reach(self, tile):
        return regions.with_halo(tile, self.halo, self.source.layout.shape)

    def __call__(self, tile, sent):
        """The tile's corner, once its pixels and its halo are found to be right."""
        (excerpt,) = self.source.read([self.reach(tile)], [sent])
        assert np.array_equal(excerpt.values, values_in(self.reach(tile)))
        return regions.start_of(tile)
