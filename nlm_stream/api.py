"""The public functions: check, convert, delegate."""

import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nlm_stream.axes import UNKNOWN, complete_axes
from nlm_stream.engine import inspection
from nlm_stream.engine.arrays import as_dask, is_instance
from nlm_stream.engine.forecast import forecast_seconds
from nlm_stream.engine.in_memory import denoise_in_memory
from nlm_stream.engine.inputs import as_raster, check_dtype, in_order_of, with_axes, with_scale
from nlm_stream.engine.order import Order
from nlm_stream.engine.progress import Progress, as_progress, silent
from nlm_stream.engine.request import Request
from nlm_stream.engine.summary import describe_plan, describe_run
from nlm_stream.formats.format import Storage
from nlm_stream.formats.raster import Raster, Region
from nlm_stream.methods.base import Method
from nlm_stream.methods.model import Model, fitted_of
from nlm_stream.methods.model_file import to_document
from nlm_stream.methods.registry import as_method

# Without a handler, Python would print warnings for callers who have not set up logging.
logging.getLogger("nlm_stream").addHandler(logging.NullHandler())

Path: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Any
"""A path, an `Image`, or a numpy, dask, zarr or xarray array."""


@dataclass(frozen=True, eq=False)
class Image:
    """An image that has been opened but not read. `open_image` returns one.

    `scale` and `units` have one entry for each letter of `axes`, `None` where it is unknown.
    Make one yourself to give an array a voxel size, which the default radii follow:

    >>> import numpy as np
    >>> volume = Image(np.zeros((8, 64, 64)), "zyx", (2.0, 0.5, 0.5), ("micrometer",) * 3)
    >>> fit(volume, "classic", sigma=1).statistics["search_radius"]
    (1, 3, 3)
    """

    data: Any
    """The full resolution, as a dask array."""
    axes: str
    scale: tuple[float | None, ...]
    units: tuple[str | None, ...]
    _raster: Raster | None = field(default=None, init=False, repr=False)


@dataclass(frozen=True)
class Report:
    """What `denoise_file` did, or in a dry run what it would do. Printing it gives a summary."""

    tiles: int
    tiles_computed: int
    """Fewer than `tiles` if the job was resumed, and 0 in a dry run."""
    seconds: float
    model: Model
    plan: Mapping[str, Any]
    """The tile, the halo, the workers, and the forecasts of memory and, in a dry run, of time."""
    warnings: tuple[str, ...]
    """Such as metadata that the output's format cannot hold."""

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON values. The model is as `Model.save` writes it, and has `sigma`."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        model = to_document(fitted_of(self.model)) | {"sigma": list(self.model.sigma)}
        return values | {"model": model, "plan": dict(self.plan), "warnings": list(self.warnings)}

    def __str__(self) -> str:
        if self.plan["seconds_forecast"] is not None:
            return describe_plan(self.plan)
        return describe_run(self.plan, self.tiles_computed, self.seconds)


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
    """Denoise an image or a volume by non-local means.

    Start with no options: a first pass over a sample of the image measures its noise. If the
    result is too smooth, pass a method with a lower strength, such as `Auto(strength=0.8)`. Time
    grows with the number of pixels and with the search window, and a voxel costs about four times
    as much as a pixel. The image is mirrored at its edges, and is never modified or rescaled. No
    bit of the result depends on the chunks or the workers.

    Parameters
    ----------
    image
        A numpy, dask, zarr or xarray array of integers or floats, or an `Image`.
    method
        A name such as "auto", "classic" or "bayes", a method such as `Classic(patch_radius=3)`,
        or a `Model` from `fit`, which takes no `sigma`, `noise` or `sample` beside it.
    sigma
        The noise's standard deviation in the image's own units: one number, or one a channel.
        Given alone it means white Gaussian noise, and 0 copies the image.
    noise
        "auto", "gaussian", "poisson" for photon counts, or "rician" for magnitude MRI.
    axes
        One letter an axis. `z`, `y` and `x` are searched across. Frames `t` and channels `c` are
        denoised one by one, each channel with its own noise. Colour samples `s` share their
        weights. By default they come from the metadata, else from the model, else from the shape:
        a last axis of 2 to 4 is `s`, the last three others are `zyx`, and the rest are `t`.
    slicewise
        Treat `z` as `t`, which denoises each slice on its own.
    mask
        True where to denoise. It has the image's shape or its spatial shape, or broadcasts to it.
    nodata
        The value of missing pixels, by default the file's own. Like masked-out, NaN and infinite
        pixels, they come out unchanged and affect no others.
    flat, dark
        One frame each, or a stack to average. The image first becomes the float32 transmission
        `(image - dark) / (flat - dark)`, which is NaN where `flat <= dark`. `sigma` refers to that.
    sample
        The fraction of the image that the first pass reads; 1 reads all of it. By default it reads
        up to two million pixels a channel, and more only while too few of them are valid.
    dtype
        The result's type, by default the image's. Values are rounded and clipped to it.
    workers
        The number of threads, by default every core that this process may use.

    Returns
    -------
    A numpy array for numpy, and a `DataArray` with its coordinates for xarray. Anything else gives
    a lazy dask array, with the same chunks if it had any; only the first pass has run.

    Raises
    ------
    InputError
        For an image or an option that cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> truth = np.kron(np.eye(4), np.full((32, 32), 100.0))
    >>> noisy = truth + np.random.default_rng(0).normal(0, 10, truth.shape)
    >>> clean = denoise(noisy, "classic")
    >>> bool((clean - truth).std() < 3)
    True
    """
    request = _request(image, locals())
    dtype = check_dtype(dtype, request.scene.dtype)
    if request.in_memory and not isinstance(image, Image):
        threads = request.threads()
        result: Any = denoise_in_memory(request.scene, request.fit(threads), dtype, threads)
    else:
        from nlm_stream.engine.lazy import denoise_lazily

        with request.runner() as runner:
            result = denoise_lazily(request.scene, request.fit(runner), dtype)
    if is_instance(image, "xarray", "DataArray"):
        return image.copy(deep=False, data=result)
    if is_instance(image, "numpy.ma", "MaskedArray"):
        return np.ma.array(result, mask=image.mask.copy())
    return result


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
    """Run the first pass alone: measure the noise, and make every choice that `method` leaves open.

    Use the `Model` to see what was found, to treat a series of images alike, or to build a dask
    graph without computing anything. It takes seconds at any size, unless `sample` asks for more.
    It does not hold `mask`, `nodata`, `flat` or `dark`, so give those again.

    The options are those of `denoise`, and `image` may also be a path. `client` is a
    `dask.distributed.Client`, by default the current one unless the image is a numpy array.

    Examples
    --------
    >>> import numpy as np
    >>> frames = np.random.default_rng(0).normal(100, 5, (3, 256, 256))
    >>> model = fit(frames[0], "classic")
    >>> round(model.sigma[0])
    5
    >>> denoise(frames, model, axes="tyx").shape
    (3, 256, 256)
    """
    return _fit(_request(image, locals()), client, silent)


def denoise_file(
    source: Source,
    destination: Path,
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
    series: int | str | None = None,
    tile: int | Sequence[int] | None = None,
    memory: int | str | None = None,
    client: Any = None,
    chunks: int | Sequence[int] | None = None,
    shards: int | Sequence[int] | None = None,
    compression: str | None = None,
    zarr_format: int | None = None,
    levels: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: bool | Callable[[str, int, int], object] = False,
) -> Report:
    """Denoise an image of any size into a file, tile by tile, in memory that does not grow with it.

    The pixels are those of `denoise`, which describes the options that the two share. Tiles
    collect in `destination + ".partial"`, and the output appears only when it is complete. If the
    job is interrupted, the same call does only the tiles that are missing.

    Parameters
    ----------
    source
        A path or URL, an `Image`, or any array that `denoise` takes.
    destination
        Its suffix picks the format: .zarr, .ome.zarr, .tif, .ome.tif, .png, .nii, .nii.gz, .mrc,
        or none for a folder of TIFF slices. Zarr may also go to a URL such as s3://bucket/a.zarr.
    series
        Which image to read from a file that holds several: an index, or its path in the file.
    tile
        The work of one task: one number for each spatial axis, in the image's order. Given alone
        it also sets the output's chunks. Beside `chunks` or `shards` it grows to whole ones.
    memory
        A limit such as "2GB", for the whole process or for each worker of a cluster.
    client
        A `dask.distributed.Client`. By default the current one is used, unless `workers` is given.
    chunks, shards, compression, zarr_format
        How the output is stored. `zarr_format` 3, the default, gives OME-Zarr 0.5, and 2 gives 0.4.
    levels
        The number of resolutions in an OME-Zarr or OME-TIFF pyramid, the full one included.
    overwrite
        Replace an existing file, zarr store or folder of slices once the new output is complete,
        and discard an unfinished job that does not match this one.
    dry_run
        Run the first pass, plan the job and forecast its time, but write nothing.
    progress
        True to report on stderr, or a function `(stage, done, total)`.

    Raises
    ------
    InputError
        For anything that is refused. Nothing was written.
    ProcessingError
        For a failure after the work began. The finished tiles are kept.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> noisy = np.random.default_rng(0).normal(100, 5, (128, 256))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = denoise_file(noisy, f"{folder}/clean.zarr", "classic", tile=(128, 128))
    >>> report.tiles_computed
    2
    """
    given, started = dict(locals()), time.perf_counter()
    from nlm_stream.engine.file_driver import run_order

    report = as_progress(progress)
    order = _order(_request(source, given), destination, given)
    fitted, plan, computed, warnings = run_order(order, client, overwrite, dry_run, report)
    seconds = time.perf_counter() - started
    return Report(plan["tiles"], computed, seconds, Model(fitted), plan, warnings)


def open_image(
    source: Source, *, axes: str | None = None, series: int | str | None = None
) -> Image:
    """Open an image without reading its pixels.

    `source` is a file, a folder or glob of slices, a zarr store or URL, or an array. `axes`
    replaces what its metadata says, and `series` picks one image of several, by index or by path.
    Pass the `Image` itself to `denoise` or `denoise_file`, rather than its `data`, to keep its
    axes, its voxel size and the rest of its metadata.

    Examples
    --------
    >>> import numpy as np
    >>> image = open_image(np.zeros((5, 100, 100, 3), np.uint8))
    >>> image.axes, image.scale
    ('zyxs', (None, None, None, None))
    """
    raster = with_axes(_raster_of(source, series), axes)
    named = complete_axes(raster.axes, raster.pixels.shape)
    space = [axis for axis, letter in enumerate(named) if letter in "zyxs"]
    image = Image(as_dask(raster.pixels, space), named, raster.scale, raster.units)
    object.__setattr__(image, "_raster", raster)
    return image


# The command line needs the four below. They are no part of the public interface.


def describe(
    source: Path, *, axes: str | None = None, series: int | str | None = None
) -> list[dict[str, Any]]:
    """What is understood of each series in a file, or of the chosen one, as JSON values."""
    return inspection.describe_source(source, axes, series)


def connect(scheduler: Path) -> AbstractContextManager[Any]:
    """A client for a scheduler's address or file."""
    from nlm_stream.engine import cluster

    return cluster.connect(scheduler)


def fit_with_progress(
    progress: Progress, source: Source, method: str | Method | Model, **options: Any
) -> Model:
    """`fit`, with the `progress` and `series` of `denoise_file`."""
    return _fit(_request(source, {"method": method, **options}), options.get("client"), progress)


class Preview:
    """Regions of a source, as they are and as `denoise_file` would write them."""

    def __init__(self, source: Source, **options: Any) -> None:
        self._source = _raster_of(source, options.pop("series", None))
        self._options = options
        self._request = _request(self._source, {"method": "auto", **options})
        layout = self._request.scene.layout
        self.shape, self.axes, self.space = layout.shape, layout.axes, layout.space
        self.scale, self.units = self._source.scale, self._source.units

    def candidates(self, size: Sequence[int], count: int) -> list[Region]:
        """Regions spread over space and frames, with a side for each axis of `space`."""
        return inspection.spread_regions(self._request, tuple(size), count)

    def read(self, region: Region) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        """The values after flat-field correction, and where they are not masked out or nodata."""
        window = inspection.read_region(self._request, region)
        return window.values, window.valid

    def fit(self, method: str | Method | Model) -> Model:
        request = _request(self._source, {**self._options, "method": method})
        return _fit(
            request, self._options.get("client"), as_progress(self._options.get("progress"))
        )

    def denoise(self, region: Region, model: Model) -> NDArray[Any]:
        request = self._request_with(model)
        dtype = check_dtype(self._options.get("dtype"), request.scene.dtype)
        return inspection.denoise_region(request, region, fitted_of(model), dtype)

    def forecast(self, model: Model) -> float:
        """The seconds that the whole job would take, with zarr as its output."""
        order, fitted = (
            _order(self._request_with(model), "preview.zarr", self._options),
            fitted_of(model),
        )
        with order.request.runner(self._options.get("client")) as runner:
            plan = order.plan(fitted, runner)
            return forecast_seconds(plan, order.denoiser(fitted, plan), runner)

    def _request_with(self, model: Model) -> Request:
        held = {"sigma": None, "noise": "auto", "sample": None}
        return _request(self._source, {**self._options, **held, "method": model})


def _raster_of(source: Source, series: int | str | None = None, role: str = "") -> Raster:
    if isinstance(source, Image):
        source = source._raster or with_scale(
            with_axes(as_raster(source.data), source.axes), source.scale, source.units
        )
    return as_raster(source, series, role)


def _request(source: Source, given: Mapping[str, Any]) -> Request:
    """The options that all entry points share, from the arguments of one of them."""
    method = given["method"]
    method = fitted_of(method) if isinstance(method, Model) else as_method(method)
    stored = _raster_of(source, given.get("series"))
    raster = with_axes(stored, given.get("axes"))
    named = (raster if UNKNOWN in stored.axes else stored).axes
    extras = {
        name: in_order_of(named, _raster_of(extra, role=name))
        for name in ("mask", "flat", "dark")
        if (extra := given.get(name)) is not None
    }
    shared = ("sigma", "noise", "slicewise", "nodata", "sample", "workers")
    return Request(raster, extras, method, **{k: given[k] for k in shared if k in given})


def _order(request: Request, destination: Path, given: Mapping[str, Any]) -> Order:
    storage = Storage(**{each.name: given.get(each.name) for each in fields(Storage)})
    return Order(request, destination, storage, *map(given.get, ("dtype", "tile", "memory")))


def _fit(request: Request, client: Any, progress: Progress) -> Model:
    with request.runner(client, ambient=not request.in_memory) as runner:
        return Model(request.fit(runner, progress))
