"""What click lacks: flags in sections, lists of numbers, and advice on misplaced arguments."""

import math
import re
from collections.abc import Callable
from itertools import groupby
from typing import Any

import click


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, declaration: str, section: str, **settings: Any) -> None:
        super().__init__(declaration.split(), **settings)
        self.section = section


class Command(click.Command):
    """A command whose help has its flags in sections, and its epilog as typed."""

    allow_extra_args = True

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        surplus = super().parse_args(ctx, args)
        if surplus:
            ctx.fail(
                f"Too many arguments, from {surplus[0]!r} on. Put quotes around a pattern such as "
                "'slices/*.tif' or a name with spaces, and commas between numbers. For several "
                "separate images, use 'nlm-stream batch'."
            )
        return surplus

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        for section, members in groupby(flags, lambda flag: getattr(flag, "section", "Messages")):
            with formatter.section(section):
                records = (flag.get_help_record(ctx) for flag in members)
                formatter.write_dl([record for record in records if record], col_max=26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write(self.epilog or "")


class Group(click.Group):
    command_class = Command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if re.search(r"[./\\]", args[0]):
            ctx.fail(f"Put a command before {args[0]!r}, as in 'nlm-stream denoise IN OUT'.")
        return super().resolve_command(ctx, args)


class Several(click.ParamType):
    """One value, or a tuple for several with commas between them."""

    name = "list"

    def __init__(self, parse: Callable[[str], Any], expected: str) -> None:
        self._parse = parse
        self._expected = expected

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            values = tuple(self._parse(part.strip()) for part in value.split(","))
        except ValueError:
            self.fail(f"{value!r} is not {self._expected}.", param, ctx)
        return values if len(values) > 1 else values[0]


def number(text: str) -> int | float:
    """An integer stays one, since a float cannot hold every 64-bit value.

    >>> number("-9223372036854775807"), number("-3.4e38")
    (-9223372036854775807, -3.4e+38)
    """
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number.") from None


def interval(text: str) -> tuple[float, float]:
    ends = [float(number(part)) for part in text.split(",")]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise ValueError(f"{text!r} is not two rising numbers, such as 100,900.")
    return ends[0], ends[1]


WHOLE_NUMBERS = Several(int, "a whole number, or several with commas such as 1,3,3")
NUMBERS = Several(float, "a number, or several with commas such as 0.8,1.2")
NAMES = Several(str.lower, "a name")
