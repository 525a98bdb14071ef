"""Every option of the public functions, each declared once.

From a declaration follow the keyword in each signature, its paragraph in the docstring, its flag
with its help, its check, and its part in a job's identity. Code reads it as `options["name"]`.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, wraps
from types import EllipsisType
from typing import Annotated, Any, Literal, TypeAlias, TypedDict, TypeVar, cast, get_args

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nlm_stream import checks
from nlm_stream.noise.model import NOISE_KINDS

ImageLike: TypeAlias = Any
"""A path, an `Image`, or a numpy, dask, zarr or xarray array."""
Whole: TypeAlias = int | np.integer[Any]
Number: TypeAlias = float | np.floating[Any] | np.integer[Any]
Switch: TypeAlias = bool | np.bool_
Numbers: TypeAlias = Number | Sequence[Number] | NDArray[Any] | None
Wholes: TypeAlias = Whole | Sequence[Whole] | NDArray[Any] | None
MethodName: TypeAlias = Literal[
    "auto", "classic", "bayes", "adaptive", "edge", "reduced", "prefiltered", "ct"
]
Codec: TypeAlias = Literal[
    "none", "blosc", "lz4", "blosc-zstd", "zstd", "gzip", "deflate", "zlib", "lzw"
]
MAX_WORKERS = 4096


@dataclass(frozen=True)
class Option:
    section: str
    """The heading under which `--help` lists the flag. Empty for an option with no flag."""
    value: str
    """The flag's placeholder, such as "N", which also picks its parser. Empty for a switch."""
    help: str
    """The flag shows the first sentence, and the docstrings all of it."""
    default: Any = None
    check: Callable[[str, Any], Any] = lambda name, value: value
    """Takes the name and a given value, and returns the value to use. It cannot see the image."""
    identity: bool = True
    """Whether a job can be resumed only with the same value."""
    in_model: bool = False
    """Whether a `Model` holds it, so that it is refused beside one."""


def _switch(section: str, help: str, **settings: Any) -> Option:
    return Option(section, "", help, False, checks.check_flag, **settings)


class _Shared(TypedDict, total=False):
    strength: Annotated[
        Number | None,
        Option(
            "Method",
            "X",
            "Higher is smoother, lower is gentler. It is short for the method's field, and is "
            "refused if a method object sets that too. Beside a `Model` it replaces the model's, "
            "and gives the pixels of a fit at that strength with no new first pass.",
            check=partial(checks.check_number, low=1e-3, high=1e3),
        ),
    ]
    conserve: Annotated[
        Numbers,
        Option(
            "Noise",
            "W[,W...]",
            "Keep the light of objects of this width (sigma, in pixels) or more: one number, or "
            "one a spatial axis in the image's order. The result becomes `result + gaussian(input "
            "- result, conserve)`, in each frame and channel, over valid pixels. So a sum over an "
            "aperture of three such widths is the input's within a few percent, whatever the "
            "method did, and has the input's noise. Replaced hot pixels stay out. Beside a "
            "`Model` it replaces the model's.",
            check=checks.check_widths,
        ),
    ]
    sigma: Annotated[
        Numbers,
        Option(
            "Noise",
            "S[,S...]",
            "The noise's standard deviation in the image's own units, one or one a channel "
            "(default: measured). Given alone it means white Gaussian noise, and 0 copies the "
            "image.",
            check=checks.check_sigma,
            in_model=True,
        ),
    ]
    noise: Annotated[
        Literal["auto", "gaussian", "poisson", "rician"],
        Option(
            "Noise",
            "KIND",
            "One of auto, gaussian, poisson for photon counts, and rician for magnitude MRI. "
            "Poisson noise takes no `sigma`.",
            default="auto",
            check=partial(checks.check_choice, choices=NOISE_KINDS),
            in_model=True,
        ),
    ]
    repeat: Annotated[
        ImageLike,
        Option(
            "Noise",
            "PATH",
            "A second exposure of the same scene, aligned and of the same shape, which settles "
            "what is noise. What differs is noise, and what both show is signal. Only the first "
            "pass reads it. Unless `strength` is given, `Auto` and `Bayes` pick it by the error "
            "against the repeat, and `Model.statistics` shows the gain that this measures. A "
            "repeat that is a copy, shifted or of another scene is refused.",
            in_model=True,
        ),
    ]
    background: Annotated[
        str | Sequence[int | slice] | None,
        Option(
            "Noise",
            "A:B,C:D,...",
            "A region that holds no structure, which settles what is noise. It is written as "
            "start:stop or an index for each axis, or for each spatial one, and needs 16x16 pixels "
            "or more. All that varies there is noise, whatever it looks like. How the noise rises "
            "with brightness still comes from the whole image.",
            check=checks.check_region,
            in_model=True,
        ),
    ]
    sample: Annotated[
        Number | None,
        Option(
            "Noise",
            "FRACTION",
            "How much of the image the first pass reads; 1 is all. By default it reads up to two "
            "million pixels a channel, and more only while too few of them are valid.",
            check=checks.check_fraction,
            in_model=True,
        ),
    ]
    hot_pixels: Annotated[
        Switch,
        _switch(
            "Noise",
            "Replace lone pixels that the noise and their neighbours cannot explain. It runs "
            "before the filter, and `Model.statistics` shows their share in the sample.",
            in_model=True,
        ),
    ]
    time_radius: Annotated[
        Whole | Literal["auto"] | None,
        Option(
            "Noise",
            "N|auto",
            "Also search this many frames before and after each frame, or auto to pick that from "
            "the data. It applies to the last `t` axis. By default frames are kept apart, since "
            "mixing them changes what a measurement over time means.",
            check=checks.check_time_radius,
            in_model=True,
        ),
    ]
    axes: Annotated[
        str | None,
        Option(
            "Input",
            "AXES",
            "A letter an axis, such as tzyx: z y x are space, t frames, c channels, s colour "
            "samples. They may be in any order, and only `t` may repeat. Space is searched across, "
            "but for an axis of length 1. Frames share one noise model. Channels are denoised one "
            "by one and colour samples with shared weights, each with its own noise. By default "
            "the axes come from the metadata, else from the model. Failing both they are guessed, "
            "and the guess is logged: a last axis of 2 to 4 among three or more is `s`, the last "
            "three others are `zyx`, and the rest are `t`.",
        ),
    ]
    slicewise: Annotated[Switch, _switch("Input", "Denoise each z slice by itself, as a frame.")]
    channels: Annotated[
        Wholes,
        Option(
            "Input",
            "N[,N...]",
            "The indices along `c` to denoise, from 0 (default: all). Each comes out as in a run "
            "on all. The others are copied, so the shape is kept. A `Model` fitted with it copies "
            "those others in every image.",
            check=checks.check_indices,
        ),
    ]
    voxel_size: Annotated[
        str | Sequence[Number] | NDArray[Any] | None,
        Option(
            "Input",
            "S,S[,S][UNIT]",
            "One number a spatial axis in the image's order, such as 2,0.5,0.5um (default: the "
            "file's). Only a string can end in a unit; without one the file's unit holds, if it "
            "has any. The default radii shrink along coarse axes, and an output stores the size.",
            check=checks.check_voxel_size,
        ),
    ]
    mask: Annotated[
        ImageLike,
        Option(
            "Input",
            "PATH",
            "An image that is non-zero where to denoise. It has the image's shape or its spatial "
            "shape, or broadcasts to it. If its coordinates show that it is stored mirrored, it "
            "is turned to fit; if they differ from the image's in another way, a warning says so.",
        ),
    ]
    nodata: Annotated[
        Number | None,
        Option(
            "Input",
            "VALUE",
            "The value of missing pixels (default: the file's own). Like masked-out, NaN and "
            "infinite pixels, they come out unchanged and affect no others.",
            check=checks.check_nodata,
        ),
    ]
    flat: Annotated[
        ImageLike,
        Option(
            "Input",
            "PATH",
            "Flat fields, one frame or a stack to average. The image first becomes the float32 "
            "transmission `(image - dark) / (flat - dark)`, which is NaN where `flat <= dark`. "
            "`sigma` refers to that.",
        ),
    ]
    dark: Annotated[
        ImageLike,
        Option(
            "Input",
            "PATH",
            "Dark fields, one frame or a stack to average. Without `flat`, the image first becomes "
            "the float32 `image - dark`. An HDF5 or NeXus scan given as `flat` or `dark` supplies "
            "its own frames of that kind.",
        ),
    ]
    workers: Annotated[
        Whole | None,
        Option(
            "Resources",
            "N",
            "The number of threads (default: every core allowed).",
            check=partial(checks.check_count, most=MAX_WORKERS),
            identity=False,
        ),
    ]
    progress: Annotated[
        bool | Callable[[str, int, int], object],
        Option(
            "",
            "",
            "True to report on stderr, or a function `(stage, done, total)`. The stages include "
            '"first pass" and "denoising", which a resumed job starts from its finished tiles and '
            'follows with "checking". A lazy result reports only its first pass.',
            default=False,
            identity=False,
        ),
    ]


class DenoiseOptions(_Shared, total=False):
    dtype: Annotated[
        DTypeLike | None,
        Option(
            "Output",
            "TYPE",
            "The result's type, such as float32 (default: the input's). Values are rounded and "
            "clipped to it, and NaN becomes 0 in an integer type. A warning says when that loses "
            "something.",
            check=checks.check_dtype,
        ),
    ]


class FitOptions(_Shared, total=False):
    client: Annotated[
        Any,
        Option(
            "",
            "",
            "A `dask.distributed.Client`. By default the current one is used, unless `workers` "
            "is given or `fit` is given a numpy array.",
            identity=False,
        ),
    ]


class Options(DenoiseOptions, FitOptions, total=False):
    """The options of a file job, which takes them all."""

    series: Annotated[
        Whole | str | None,
        Option(
            "Input",
            "INDEX|PATH|all",
            "Which of a file's images to read, as `nlm-stream info` lists them, or all. With "
            '"all", `denoise_file` writes one OME-Zarr in bioformats2raw\'s layout, and a plate '
            "stays a plate; `denoise_files` writes NAME_s0, NAME_s1 and so on, if several. "
            'Thumbnails, labels and the like are left out, and a series with the path "all" wins.',
            identity=False,
        ),
    ]
    region: Annotated[
        str | Sequence[Whole | slice | EllipsisType] | None,
        Option(
            "Input",
            "A:B,C:D,...",
            "The part to write: start:stop or an index for each axis, or for each spatial one. "
            "They count as in numpy, with a step of 1, as in `np.s_[10, :256, -256:]`. An index "
            "keeps its axis, and axes that are not named stay whole. The output is that part of "
            "the whole job's output, and knows its origin.",
            check=checks.check_region,
        ),
    ]
    overwrite: Annotated[
        Switch,
        _switch(
            "Output",
            "Replace the output once the new one is complete. Only a file, a zarr store or a "
            "folder of slices that nlm-stream wrote is replaced; on an object store, the old one "
            "is deleted first. It also discards an unfinished job that does not match this one.",
            identity=False,
        ),
    ]
    chunks: Annotated[
        Wholes,
        Option("Output", "N[,N...]", "The chunks of a zarr or HDF5 output, or a TIFF's tiles."),
    ]
    shards: Annotated[
        Wholes, Option("Output", "N[,N...]", "A zarr output's shards, in whole chunks.")
    ]
    compression: Annotated[
        Codec | None,
        Option(
            "Output",
            "CODEC",
            "One that the format has, such as zstd, blosc, gzip or lzw, or none.",
        ),
    ]
    zarr_format: Annotated[
        Literal[2, 3] | np.integer[Any] | None,
        Option("Output", "2|3", "Zarr 3, the default, gives OME-Zarr 0.5, and 2 gives 0.4."),
    ]
    levels: Annotated[
        Whole | None,
        Option(
            "Output",
            "N",
            "The resolutions in an OME pyramid, the full one included. By default it goes down to "
            "256 pixels.",
        ),
    ]
    memory: Annotated[
        Whole | str | None,
        Option(
            "Resources",
            "SIZE",
            "The most to use, such as 2GB; on a cluster, for each worker. By default it is three "
            "quarters of what the process is allowed.",
            identity=False,
        ),
    ]
    tile: Annotated[
        Wholes,
        Option(
            "Resources",
            "N[,N...]",
            "The pixels in one task, such as 64,256,256 for z,y,x; it never changes the result. "
            "Like `chunks` and `shards` it has a number for each axis, for each spatial one, or "
            "one for all spatial ones. Given alone it also sets the output's chunks. Beside "
            "`chunks` or `shards` it grows to whole ones. By default it follows from `memory`.",
            identity=False,
        ),
    ]
    dry_run: Annotated[
        Switch,
        _switch(
            "Resources",
            "Plan the job, forecast its memory and time, write nothing.",
            identity=False,
        ),
    ]


@cache
def declared(record: Any = Options) -> dict[str, Option]:
    return {name: hint.__metadata__[0] for name, hint in record.__annotations__.items()}


def checked(given: Mapping[str, Any]) -> Any:
    """Every option: the defaults, and the given ones as their checks return them.

    It has the keys of `Options`, with narrower types: a numpy number has become Python's.
    """
    values = {name: option.default for name, option in declared().items()}
    for name, value in given.items():
        if value is not values[name]:
            values[name] = declared()[name].check(name, value)
    return values


def identity_part(options: Options) -> dict[str, Any]:
    return {name: value for name, value in options.items() if declared()[name].identity}


def held_by_a_model(options: Options) -> list[str]:
    """The names of the given options that are refused beside a `Model`."""
    pairs = ((name, value, declared()[name]) for name, value in options.items())
    return [
        name
        for name, value, option in pairs
        if option.in_model and not (type(value) is type(option.default) and value == option.default)
    ]


Function = TypeVar("Function", bound=Callable[..., Any])


def takes_options(function: Function) -> Function:
    """Spell out `**options: Unpack[Record]` in the signature, and `{options}` in the docstring.

    An option that the function names itself is left to it.
    """
    signature = inspect.signature(function)
    *leading, packed = signature.parameters.values()
    (record,) = get_args(packed.annotation)
    keywords, paragraphs = [], []
    for name, option in declared(record).items():
        if name in signature.parameters:
            continue
        hint = record.__annotations__[name].__origin__
        keyword = inspect.Parameter(name, packed.KEYWORD_ONLY, default=option.default)
        keywords.append(keyword.replace(annotation=hint))
        paragraphs += [
            name,
            textwrap.indent(textwrap.fill(option.help, 92, break_on_hyphens=False), "    "),
        ]
    signature = signature.replace(parameters=[*leading, *keywords])

    @wraps(function)
    def call(*arguments: Any, **given: Any) -> Any:
        if unknown := given.keys() - signature.parameters.keys():
            name = function.__name__
            raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
        return function(*arguments, **given)

    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__doc__ = (inspect.getdoc(function) or "").replace("{options}", "\n".join(paragraphs))
    return cast(Function, call)
