"""Parts of an image and of its result, without running a job."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.first_pass.sampling import SampleGrid
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.request import Request
from nlm_stream.engine.runners.runner import Call
from nlm_stream.engine.source.image import raster_of
from nlm_stream.engine.source.opening import check_dtype
from nlm_stream.engine.source.source import Excerpt
from nlm_stream.engine.tiles.denoiser import Denoiser, block_pixels
from nlm_stream.geometry.regions import Region, Shape
from nlm_stream.methods.model.model import Model, check_suits, halo_of
from nlm_stream.options import ImageLike, declared


def spread_regions(request: Request, size: Shape, count: int) -> list[Region]:
    """Regions of one frame of the first channel, with these sides where the image allows."""
    layout = request.source.layout
    sides = tuple(min(side, layout.shape[a]) for side, a in zip(size, layout.space, strict=True))
    grid = SampleGrid(layout, 0, (1,) * len(layout.frames) + sides)
    regions = []
    for index in grid.spread(count):
        region = list(grid.region(index))
        for axis, side in zip(layout.space, sides, strict=True):
            centred = (region[axis].start + region[axis].stop - side) // 2
            start = min(centred, layout.shape[axis] - side)
            region[axis] = slice(start, start + side)
        regions.append(tuple(region))
    return regions


def read_region(request: Request, region: Region) -> Excerpt:
    source = request.source
    call = Call("read", source.for_tasks().read, ((region,), [source.sent(region)]))
    return request.threads().gather([call])[0][0]


def denoise_region(
    request: Request, region: Region, model: Model, dtype: np.dtype[Any]
) -> NDArray[Any]:
    source, layout = request.source, request.source.layout
    check_suits(model, source.geometry)
    denoiser = Denoiser(
        source.for_tasks(), model, dtype, block_pixels(layout, halo_of(model, layout))
    )
    roles = list(zip(region, layout.shape, layout.roles, strict=True))
    tile = tuple(slice(0, length) if role == "s" else part for part, length, role in roles)
    call = Call("denoise", denoiser, (tile, source.sent(denoiser.reach(tile))))
    (result,) = request.threads().gather([call])
    return result[tuple(part if role == "s" else slice(None) for part, _, role in roles)]


class Preview:
    """Regions of a source, as they are and as `denoise_file` would write them."""

    def __init__(self, source: ImageLike, **options: Any) -> None:
        self._raster = raster_of(source, options.pop("series", None))
        self._options = options
        self._request = Request(self._raster, "auto", options)
        layout = self._request.source.layout
        self.shape, self.axes, self.space = layout.shape, layout.axes, layout.space
        self.scale, self.units = self._raster.scale, self._raster.units

    def candidates(self, size: Sequence[int], count: int) -> list[Region]:
        """Regions spread over space and frames, with a side for each axis of `space`."""
        return spread_regions(self._request, tuple(size), count)

    def read(self, region: Region) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        """The values after flat-field correction, and where they are not masked out or nodata."""
        excerpt = read_region(self._request, region)
        return excerpt.values, excerpt.valid

    def fit(self, method: object) -> Model:
        return Request(self._raster, method, self._options).fit_alone()

    def denoise(self, region: Region, model: Model) -> NDArray[Any]:
        request = self._request_with(model)
        dtype = check_dtype(request.options["dtype"], request.source.dtype)
        return denoise_region(request, region, model, dtype)

    def forecast(self, model: Model) -> float:
        """The seconds that the whole job would take, with zarr as its output."""
        spec = JobSpec(self._request_with(model), "preview.zarr")
        with spec.request.runner() as runner:
            plan = spec.plan(model, runner)
            return forecast_seconds(plan, spec.denoiser(model, plan), runner)

    def _request_with(self, model: Model) -> Request:
        options = {k: v for k, v in self._options.items() if not declared()[k].in_model}
        return Request(self._raster, model, options)
