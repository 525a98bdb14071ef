"""The public functions: check, convert, delegate."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from numpy.typing import DTypeLike

from nlm_stream.axes import complete_axes
from nlm_stream.engine.arrays import as_dask, is_instance
from nlm_stream.engine.in_memory import denoise_in_memory
from nlm_stream.engine.inputs import as_raster, check_dtype, with_axes
from nlm_stream.engine.request import Request
from nlm_stream.formats.raster import Raster
from nlm_stream.methods.base import Method
from nlm_stream.methods.model import Model, fitted_of
from nlm_stream.methods.registry import as_method

Source: TypeAlias = Any
"""A path, an `Image`, or a numpy, dask, zarr or xarray array."""


@dataclass(frozen=True, eq=False)
class Image:
    """An image that has been opened but not read. `open_image` returns one."""

    data: Any
    """A dask array of the full resolution."""
    axes: str
    scale: tuple[float | None, ...]
    """The size of a pixel along each axis, `None` where it is unknown."""
    units: tuple[str | None, ...]
    _raster: Raster | None = field(default=None, init=False, repr=False)


def denoise(
    image: Source,
    method: str | Method | Model = "auto",
    *,
    sigma: float | Sequence[float] | None = None,
    noise: str = "auto",
    axes: str | None = None,
    slicewise: bool = False,
    mask: Source = None,
    nodata: float | None = None,
    flat: Source = None,
    dark: Source = None,
    sample: float | None = None,
    dtype: DTypeLike | None = None,
    workers: int | None = None,
) -> Any:
    """Denoise an image or a volume."""
    request = _request(locals(), image)
    dtype = check_dtype(dtype, request.scene.dtype)
    if request.in_memory:
        threads = request.threads()
        result = denoise_in_memory(request.scene, request.fit(threads), dtype, threads)
    else:
        from nlm_stream.engine.lazy import denoise_lazily

        with request.runner() as runner:
            result = denoise_lazily(request.scene, request.fit(runner), dtype)
    return (
        image.copy(deep=False, data=result) if is_instance(image, "xarray", "DataArray") else result
    )


def fit(
    image: Source,
    method: str | Method | Model = "auto",
    *,
    sigma: float | Sequence[float] | None = None,
    noise: str = "auto",
    axes: str | None = None,
    slicewise: bool = False,
    mask: Source = None,
    nodata: float | None = None,
    flat: Source = None,
    dark: Source = None,
    sample: float | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Model:
    """Run the first pass alone."""
    request = _request(locals(), image)
    with request.runner(client, ambient=not request.in_memory) as runner:
        return Model(request.fit(runner))


def open_image(
    source: Source, *, axes: str | None = None, series: int | str | None = None
) -> Image:
    """Open an image without reading its pixels."""
    raster = with_axes(_raster_of(source, series), axes)
    named = complete_axes(raster.axes, raster.pixels.shape)
    space = [axis for axis, letter in enumerate(named) if letter in "zyxs"]
    image = Image(as_dask(raster.pixels, space), named, raster.scale, raster.units)
    object.__setattr__(image, "_raster", raster)
    return image


def _raster_of(source: Source, series: int | str | None = None) -> Raster:
    if isinstance(source, Image):
        source = source._raster or replace(
            with_axes(as_raster(source.data), source.axes), scale=source.scale, units=source.units
        )
    return as_raster(source, series)


def _request(given: dict[str, Any], source: Source) -> Request:
    """The options that all entry points share, from the arguments of one of them."""
    method = given["method"]
    extras = {name: given[name] for name in ("mask", "flat", "dark") if given.get(name) is not None}
    shared = ("sigma", "noise", "slicewise", "nodata", "sample", "workers")
    return Request(
        with_axes(_raster_of(source, given.get("series")), given.get("axes")),
        {name: _raster_of(extra) for name, extra in extras.items()},
        fitted_of(method) if isinstance(method, Model) else as_method(method),
        **{name: given[name] for name in shared if name in given},
    )
