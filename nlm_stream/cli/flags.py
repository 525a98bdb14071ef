"""The flags that stand for keywords of the api, each under its keyword's name."""

from typing import Any

import click

from nlm_stream.cli.parsing import NUMBERS, WHOLE_NUMBERS, Flag, interval, number

Flags = list[Flag]


def _value(name: str, metavar: str, help: str, section: str, **settings: Any) -> Flag:
    return Flag(name, section, metavar=metavar, help=help, **settings)


def _switch(name: str, help: str, section: str, **settings: Any) -> Flag:
    return Flag(name, section, is_flag=True, help=help, **settings)


def _set_on_console(context: click.Context, flag: click.Parameter, value: bool) -> None:
    setattr(context.obj, str(flag.name), value)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Those that were typed. The api has the defaults of the rest."""
    return {name: value for name, value in options.items() if value is not None}


NOISE: Flags = [
    _value(
        "--sigma",
        "S[,S...]",
        "the noise's standard deviation in the image's own units, one or one a channel; "
        "0 copies the image (default: measured)",
        "Noise",
        type=NUMBERS,
    ),
    _value("--noise", "KIND", "auto (the default), gaussian, poisson or rician", "Noise"),
    _value(
        "--sample",
        "FRACTION",
        "how much of the image the first pass reads; 1 is all (default: a few million pixels)",
        "Noise",
        type=float,
    ),
]

OPENING: Flags = [
    _value("--series", "INDEX|PATH", "which of a file's images, as info lists them", "Input"),
    _value(
        "--axes",
        "AXES",
        "a letter an axis, such as tzyx: z y x are space, t frames, c channels, s colour samples "
        "(default: from the file, or guessed)",
        "Input",
    ),
]

INPUT: Flags = [
    *OPENING,
    _switch("--slicewise", "denoise each z slice by itself", "Input"),
    _value("--mask", "PATH", "an image that is non-zero where to denoise", "Input"),
    _value("--nodata", "VALUE", "pixels of this value stay as they are", "Input", type=number),
    _value("--flat", "PATH", "flat fields; the result is a float32 transmission", "Input"),
    _value("--dark", "PATH", "dark fields, to go with --flat", "Input"),
]

DTYPE = _value("--dtype", "TYPE", "such as float32 or uint8 (default: the input's)", "Output")
OVERWRITE = _switch("--overwrite", "replace the output once the new one is complete", "Output")

STORAGE: Flags = [
    _value("--chunks", "N[,N...]", "a zarr output's chunks", "Output", type=WHOLE_NUMBERS),
    _value("--shards", "N[,N...]", "its shards, in whole chunks", "Output", type=WHOLE_NUMBERS),
    _value(
        "--compression",
        "CODEC",
        "none, zstd, or another that the format has, such as blosc, gzip or lzw",
        "Output",
    ),
    _value(
        "--zarr-format",
        "2|3",
        "3 (the default) gives OME-Zarr 0.5, and 2 gives 0.4",
        "Output",
        type=int,
    ),
    _value("--levels", "N", "the resolutions in an OME pyramid; 1 is none", "Output", type=int),
]

WORKERS = _value("--workers", "N", "threads (default: every core allowed)", "Resources", type=int)
SCHEDULER = _value(
    "--scheduler", "ADDRESS|FILE", "run on this dask cluster, such as tcp://host:8786", "Resources"
)

PLAN: Flags = [
    _value(
        "--memory",
        "SIZE",
        "the most to use, such as 2GB; on a cluster, for each worker",
        "Resources",
    ),
    _value(
        "--tile",
        "N[,N...]",
        "the pixels in one task, such as 64,256,256 for z,y,x; it never changes the result",
        "Resources",
        type=WHOLE_NUMBERS,
    ),
]
DRY_RUN = _switch("--dry-run", "print the plan, its memory and time; write nothing", "Resources")

PICTURE: Flags = [
    _value(
        "--region",
        "A:B,C:D,...",
        "the part to show: start:stop or an index for each axis, or for each spatial one "
        "(default: a part with structure in it)",
        "Picture",
    ),
    _value(
        "--contrast",
        "BLACK,WHITE",
        "the values drawn as black and white; bring them closer to see faint noise",
        "Picture",
        type=interval,
    ),
]


def messages(json_help: str | None = None) -> Flags:
    """The flags that end every command, with `--json` for those that have something to print."""
    on_console = {"expose_value": False, "callback": _set_on_console}
    return [
        *([_switch("--json as_json", json_help, "Messages")] if json_help else []),
        _switch("-q --quiet", "no progress or commentary, only warnings", "Messages", **on_console),
        _switch("--debug", "show tracebacks and other libraries' logs", "Messages", **on_console),
    ]
