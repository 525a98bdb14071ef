"""One task, in a form that any runner can execute."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Call(NamedTuple):
    """Among its arguments, in lists and dicts too, a `Call` or a dask array is computed first."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def leaves(value: Any) -> Iterator[Any]:
    """All arguments of a call and of the calls inside it, taken out of their lists and dicts."""
    if isinstance(value, Call):
        value = list(value.arguments)
    elif isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            yield from leaves(each)
    else:
        yield value


def replaced(value: Any, kind: type, by: Callable[[Any], Any]) -> Any:
    """`value` with `by` applied to each object of this kind, in lists and dicts too."""
    if isinstance(value, kind):
        return by(value)
    if isinstance(value, list):
        return [replaced(each, kind, by) for each in value]
    if isinstance(value, dict):
        return {name: replaced(each, kind, by) for name, each in value.items()}
    return value
