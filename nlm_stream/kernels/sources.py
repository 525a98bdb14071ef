"""The source code that a kernel is compiled from, so that an edit to any of it is noticed."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterable, Iterator
from importlib.util import resolve_name
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# Compiled code comes from these layers alone, since imports point down.
_LAYERS = ("nlm_stream.kernels", "nlm_stream.geometry")
# `ast.parse` is far slower, and in Python 3.11 it fails if another thread parses meanwhile.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\((?:[^)#]|#.*)*|.*)", re.MULTILINE)


def source_digests(module: str, constants: Iterable[object] = ()) -> dict[str, str]:
    """The digest of `module`, of those that define the constants, and of all that they import."""
    digests: dict[str, str] = {}
    waiting = [module, *_defining_modules(constants)]
    while waiting:
        name = waiting.pop()
        if name not in digests and (found := _read(name)):
            digests[name], imports = found
            waiting += imports
    return dict(sorted(digests.items()))


def _defining_modules(constants: Iterable[object]) -> Iterator[str]:
    for constant in constants:
        yield from (each.__module__ for each in type(constant).__mro__)
        if isinstance(constant, tuple | frozenset):
            yield from _defining_modules(constant)
        elif dataclasses.is_dataclass(constant):
            fields = dataclasses.fields(constant)
            yield from _defining_modules(getattr(constant, field.name) for field in fields)


@functools.cache
def _read(module: str) -> tuple[str, list[str]] | None:
    """A module's digest and the names that it imports, or None if no kernel comes from it."""
    if not module.startswith(_LAYERS):
        return None
    stem = _ROOT.joinpath(*module.split("."))
    for path, package in (
        (stem / "__init__.py", module),
        (stem.with_suffix(".py"), module.rpartition(".")[0]),
    ):
        if path.is_file():
            source = path.read_bytes()
            return hashlib.sha256(source).hexdigest(), list(_imports(source.decode(), package))
    return None


def _imports(source: str, package: str) -> Iterator[str]:
    """In `from a import b`, either `a` or `a.b` may be the module, so this gives both."""
    for origin, listed in _IMPORT.findall(source):
        names = re.findall(r"[\w.]+", listed)
        if origin:
            origin = resolve_name(origin, package)
            names = [origin, *(f"{origin}.{name}" for name in names)]
        yield from names
