"""A flag for each field of each registered method, and the methods that those flags describe."""

from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any, Literal, get_args, get_origin

import click

from nlm_stream import InputError, Model
from nlm_stream.cli.flags import Flags, given, of
from nlm_stream.cli.parsing import NAMES, NUMBERS, WHOLE_NUMBERS, Flag
from nlm_stream.methods.registry import FILTERS, as_method
from nlm_stream.options import declared

_DEFAULT = "auto"
_FIELDS = {
    field.name: field
    for each in FILTERS.values()
    for field in fields(each.options)
    if field.name not in declared()
}


def method_flags(compare: bool = False) -> Flags:
    """With `compare`, `--method` and `--strength` take several values."""
    names = ", ".join(f"{name} (the default)" if name == _DEFAULT else name for name in FILTERS)
    flags = {
        "method": Flag("--method", "Method", metavar="NAME", type=str.lower, help=names),
        "model": Flag("--model", "Method", metavar="FILE", help="instead, a model that fit saved"),
        "strength": of("strength")[0],
        **{name: _flag_of(field) for name, field in _FIELDS.items()},
    }
    if compare:
        for name, kind in ("method", NAMES), ("strength", NUMBERS):
            one = flags[name]
            flags[name] = Flag(
                one.opts[0],
                one.section,
                metavar=f"{one.metavar}[,...]",
                type=kind,
                multiple=True,
                help=one.help,
            )
    return sorted(flags.values(), key=lambda flag: flag.section != "Method")


def take_method(options: dict[str, Any]) -> Any:
    """Remove the method's flags from `options`, and return the method or model they describe."""
    return take_methods(options)[0]


def take_methods(options: dict[str, Any]) -> list[Any]:
    """The same where several can be given. Several strengths stay in `options`, as a list."""
    names = _listed(options.pop("method"))
    if isinstance(options["strength"], tuple):
        options["strength"] = _listed(options["strength"]) or None
    settings = given({name: options.pop(name) for name in _FIELDS})
    model = options.pop("model")
    if model is not None:
        surplus = [*["method"] * bool(names), *settings]
        if surplus:
            raise InputError(
                f"{_spelled(surplus[0])} cannot be given beside --model, which already holds the "
                "method and its options. Drop one of them, or fit a new model."
            )
        return [Model.load(model)]
    names = names or [_DEFAULT]
    kinds = [type(as_method(name)) for name in names]
    for setting in settings:
        if not set(_owners(setting)) & set(names):
            raise InputError(
                f"The method {' or '.join(names)} has no {_spelled(setting)}. "
                f"Drop it, or use --method {' or '.join(_owners(setting))}."
            )
    return [
        kind(**{k: v for k, v in settings.items() if name in _owners(k)})
        for name, kind in zip(names, kinds, strict=True)
    ]


def _flag_of(field: Field[Any]) -> Flag:
    owners = _owners(field.name)
    shared = len(owners) == len(FILTERS)
    section = "Method" if shared else "Options of one method"
    help = field.metadata["help"] if shared else f"{', '.join(owners)}: {field.metadata['help']}"
    if field.default is not None:
        help += f" (default: {'on' if field.default is True else field.default})"
    name = _spelled(field.name)
    if field.type is bool:
        return Flag(f"{name}/--no-{name[2:]}", section, default=None, help=help)
    if get_origin(field.type) is Literal:
        # The method itself refuses another value, with a suggestion.
        return Flag(name, section, metavar="|".join(get_args(field.type)), help=help)
    kinds = get_args(field.type) or (field.type,)
    if tuple[int, ...] in kinds:
        return Flag(name, section, metavar="N[,N...]", type=WHOLE_NUMBERS, help=help)
    if int in kinds:
        return Flag(name, section, metavar="N", type=click.INT, help=help)
    return Flag(name, section, metavar="X", type=click.FLOAT, help=help)


def _owners(field_name: str) -> list[str]:
    return [
        name
        for name, each in FILTERS.items()
        if any(field.name == field_name for field in fields(each.options))
    ]


def _spelled(field_name: str) -> str:
    return "--" + field_name.replace("_", "-")


def _listed(value: Any) -> Sequence[Any]:
    """A flag's values in one list, whether they came with commas or by repeating it."""
    if isinstance(value, tuple):
        return [each for part in value for each in _listed(part)]
    return [] if value is None else [value]
