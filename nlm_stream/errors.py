"""The two errors that callers can expect."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """An input or an option was refused. Nothing was written."""


class ProcessingError(RuntimeError):
    """A run failed after its work began."""


def unknown_choice(what: str, given: object, choices: Iterable[str]) -> InputError:
    """The refusal of a name that is not among `choices`, with the nearest one suggested."""
    names = list(choices)
    nearest = get_close_matches(str(given).lower(), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {given!r}.{hint} Choose from: {', '.join(names)}.")
