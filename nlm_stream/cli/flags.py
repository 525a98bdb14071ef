"""Flags: one for each declared option, under its name, and those of the command alone."""

from typing import Any

import click

from nlm_stream.cli.parsing import NUMBERS, WHOLE_NUMBERS, Flag, interval, number
from nlm_stream.options import Option, declared

Flags = list[Flag]

_SECTIONS = "Method", "Noise", "Input", "Output", "Resources"
_PARSERS = {
    "N": int,
    "N|auto": lambda text: int(text) if text.isdecimal() else text,
    "2|3": int,
    "X": float,
    "FRACTION": float,
    "VALUE": number,
    "N[,N...]": WHOLE_NUMBERS,
    "S[,S...]": NUMBERS,
    "W[,W...]": NUMBERS,
}


def _value(name: str, metavar: str, help: str, section: str, **settings: Any) -> Flag:
    return Flag(name, section, metavar=metavar, help=help, **settings)


def _switch(name: str, help: str, section: str, **settings: Any) -> Flag:
    return Flag(name, section, is_flag=True, help=help, **settings)


def _set_on_console(context: click.Context, flag: click.Parameter, value: bool) -> None:
    setattr(context.obj, str(flag.name), value)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were typed. The api has the defaults of the rest."""
    return {name: value for name, value in options.items() if value is not None}


def of(*names: str) -> Flags:
    """The flags of these options, section by section."""
    options = [(name, declared()[name]) for name in names]
    return [_flag(*each) for section in _SECTIONS for each in options if each[1].section == section]


def beside_the_method(record: Any, *more: str) -> Flags:
    """The flags of a function's options, but for those that `method_flags` has."""
    return [flag for flag in of(*declared(record), *more) if flag.section != "Method"]


def _flag(name: str, option: Option) -> Flag:
    sentence = option.help.partition(". ")[0].rstrip(".").replace("`", "")
    spelled, help = "--" + name.replace("_", "-"), sentence[0].lower() + sentence[1:]
    if not option.value:
        return _switch(spelled, help, option.section)
    return _value(spelled, option.value, help, option.section, type=_PARSERS.get(option.value, str))


SCHEDULER = _value(
    "--scheduler", "ADDRESS|FILE", "run on this dask cluster, such as tcp://host:8786", "Resources"
)

SUFFIX = _value(
    "--suffix",
    "SUFFIX",
    "the outputs' suffix, such as .ome.zarr (default: the input's if that format can be written, "
    "else .ome.tif)",
    "Names",
)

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
        "the values drawn as black and white (default: those that suit each channel)",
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
