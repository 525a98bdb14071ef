"""The public functions: check, convert, delegate."""

import logging
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Protocol, TypeAlias, Unpack, cast, overload

import numpy as np
from numpy.typing import NDArray

from nlm_stream.engine.job.report import Report
from nlm_stream.engine.request import Request
from nlm_stream.engine.source.arrays import is_instance
from nlm_stream.engine.source.foreign import masked_like
from nlm_stream.engine.source.image import Image, image_of, raster_of, stays_lazy
from nlm_stream.engine.source.labelled import labelled_like, map_images
from nlm_stream.engine.source.opening import with_axes
from nlm_stream.engine.tiles.in_memory import denoise_regions
from nlm_stream.geometry.regions import whole
from nlm_stream.methods.base import Method
from nlm_stream.methods.model.model import Model
from nlm_stream.options import (
    DenoiseOptions,
    FitOptions,
    ImageLike,
    MethodName,
    Options,
    Whole,
    checked,
    takes_options,
)
from nlm_stream.previews.preview import Preview as Preview
from nlm_stream.previews.preview import preview as preview

# The package adds no handler, so that Python prints warnings for callers who have set up no log.
log = logging.getLogger(__name__)

Path: TypeAlias = str | os.PathLike[str]
MethodLike: TypeAlias = MethodName | Method | Model


class _Chunked(Protocol):
    """An array of dask, zarr, h5py or xarray. Were it `Any`, numpy's would match it too."""

    @property
    def chunks(self) -> Any: ...


@overload
def denoise(
    image: np.ma.MaskedArray[Any, Any], method: MethodLike = ..., **options: Unpack[DenoiseOptions]
) -> np.ma.MaskedArray[Any, Any]: ...
@overload
def denoise(
    image: NDArray[Any], method: MethodLike = ..., **options: Unpack[DenoiseOptions]
) -> NDArray[Any]: ...
@overload
def denoise(
    image: Path | Image | _Chunked | Sequence[Any],
    method: MethodLike = ...,
    **options: Unpack[DenoiseOptions],
) -> Any: ...
@takes_options
def denoise(
    image: ImageLike, method: MethodLike = "auto", **options: Unpack[DenoiseOptions]
) -> Any:
    """Denoise an image or a volume by non-local means.

    Start with no options: a first pass over a sample of the image measures its noise. If the
    result is too smooth, pass `strength=0.8`. Time grows with the number of pixels and with the
    search window, and a voxel costs about four times as much as a pixel. The image is mirrored at
    its edges. It is never modified, and only `flat` and `dark` rescale it. No bit of the result
    depends on the chunks or the workers.

    Parameters
    ----------
    image
        A numpy, dask, zarr, h5py or xarray array of integers or floats, an `Image` or a path.
        The masked pixels of a masked array are missing. A `DataArray` has its axes from the names
        of its dimensions, and its voxel size from evenly spaced coordinates. Of an xarray
        `Dataset`, each variable of numbers with two spatial dimensions or more is denoised by
        itself; coordinates, their bounds, booleans, flags and all the rest are copied.
    method
        A name such as "auto", "classic" or "bayes", a method such as `Classic(patch_radius=3)`,
        or a `Model` from `fit`. A model holds `sigma`, `noise`, `sample`, `hot_pixels` and
        `time_radius`, so they are refused beside it, as is an image with another number of spatial
        axes or channels.
    {options}

    Returns
    -------
    A lazy dask array for dask, zarr, an `Image` or a path, with the same chunks if it had any.
    Only the first pass has run, and nothing at all if nothing was left to estimate. Other arrays
    give a numpy array. A masked array keeps its mask, and xarray's types their labels.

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
    if is_instance(image, "xarray", "Dataset"):
        return map_images(image, partial(denoise, method=method), options)
    request = Request(image, method, options)
    if stays_lazy(image):
        from nlm_stream.engine.tiles.lazy import denoise_lazily

        with request.runner() as runner:
            model = request.fit(runner)
            # Where nothing is estimated, the caller counts on nothing being read.
            estimated = not isinstance(method, Model) and options.get("sigma") is None
            request.check_dtype_holds(model, runner if estimated else None)
        result: Any = denoise_lazily(request.source, model, request.dtype, request.raster.pixels)
    else:
        threads = request.threads()
        model = request.fit(threads)
        request.check_dtype_holds(model, threads)
        source, parts = request.source, [whole(request.source.layout.shape)]
        (result,) = denoise_regions(source, parts, model, request.dtype, threads, request.progress)
    if is_instance(image, "xarray", "DataArray"):
        return labelled_like(image, result)
    return masked_like(request.raster.pixels, result)


@takes_options
def fit(image: ImageLike, method: MethodLike = "auto", **options: Unpack[FitOptions]) -> Model:
    """Run the first pass alone: measure the noise, and make every choice that `method` leaves open.

    Use the `Model` to see what was found, to treat a series of images alike, or to build a dask
    graph without computing anything. It takes seconds at any size, unless `sample` asks for more.
    A model does not hold `mask`, `nodata`, `flat` or `dark`, so give those again.

    Parameters
    ----------
    image, method
        As for `denoise`, but of a `Dataset` pick one variable.
    {options}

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
    return Request(image, method, options).fit_alone()


@takes_options
def denoise_file(
    source: ImageLike,
    destination: Path,
    method: MethodLike = "auto",
    **options: Unpack[Options],
) -> Report:
    """Denoise an image of any size into a file, tile by tile, in memory that does not grow with it.

    The pixels are those of `denoise`. Tiles collect in `destination + ".partial"`, and the output
    appears only when it is complete. If the job is interrupted, the same call does only the tiles
    that are missing.

    Parameters
    ----------
    source
        A path or URL, an `Image`, or any array that `denoise` takes.
    destination
        Its suffix picks the format: .zarr, .ome.zarr, .tif, .ome.tif, .png, .nii, .nii.gz, .mrc,
        .h5, or none for a folder of TIFF slices. Zarr may also go to a URL such as
        s3://bucket/a.zarr.
    method
        As for `denoise`.
    {options}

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
    from nlm_stream.engine.batch.entries import every_series
    from nlm_stream.engine.job.job import run_job
    from nlm_stream.engine.job.spec import JobSpec

    if isinstance(source, str | os.PathLike) and (
        found := every_series(source, options.get("series"))
    ):
        from nlm_stream.engine.batch.all_series import run_all_series

        return run_all_series(source, found, destination, method, options)
    return run_job(JobSpec(Request(source, method, options), destination))


@takes_options
def denoise_files(
    sources: Iterable[Path] | Path,
    folder: Path,
    method: MethodLike = "auto",
    *,
    suffix: str | None = None,
    **options: Unpack[Options],
) -> list[Report]:
    """Denoise many separate images into a folder, each as `denoise_file` would.

    Each image has its own first pass, unless `method` is a `Model`. Small images run side by side,
    and large ones in turn with every worker, on one process or one cluster. `progress` counts
    the stage "images".

    A second call does only what is missing. An output that is whole, and whose record shows the
    same input and options, is left alone, even with `overwrite`; its report has `tiles_computed` 0.
    Any other existing output fails, unless `overwrite` is set. Calls may share a folder.

    Parameters
    ----------
    sources
        A list of paths or URLs, in which a folder is one image made of slices. Or one folder,
        which stands for the image files and zarr stores directly in it, or one pattern such as
        `scans/*.tif`; those are taken in the order of their names.
    folder
        A folder, which is made if need be, or a URL for zarr outputs.
    method
        As for `denoise`.
    suffix
        Each output has its input's name, with this in place of the input's suffix. By default the
        format is kept if it can be written, and is otherwise .ome.tif.
    {options}

    Returns
    -------
    One `Report` for each image, in order.

    Raises
    ------
    InputError
        For what is wrong with the call as a whole, such as two inputs with one output name, or
        options that suit no image. Nothing was written.
    ProcessingError
        If some images failed. It names them all, and is raised once the others are done.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name in "ab":
    ...         np.save(f"{folder}/{name}.npy", np.random.default_rng(0).normal(100, 5, (64, 64)))
    ...     first = denoise_files(folder, f"{folder}/clean", "classic", suffix=".zarr")
    ...     again = denoise_files(folder, f"{folder}/clean", "classic", suffix=".zarr")
    >>> [report.tiles_computed for report in first + again]
    [1, 1, 0, 0]
    """
    from nlm_stream.engine.batch.entries import list_entries
    from nlm_stream.engine.batch.running import run_batch, settings_for

    settings = settings_for(method, options)
    return run_batch(list_entries(sources, folder, suffix, checked(options)), settings)


def open_image(
    source: ImageLike, *, axes: str | None = None, series: Whole | str | None = None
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
    raster = with_axes(raster_of(source, cast(Any, series)), axes)
    for warning in raster.warnings:
        log.warning(warning)
    return image_of(raster)
