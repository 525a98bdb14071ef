"""The source code that a kernel is compiled from, so that an edit to any of it is noticed."""

import ast
import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Iterator
from importlib.util import resolve_name
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# Compiled code comes from these layers alone, since imports point down.
_LAYERS = ("nlm_stream.kernels", "nlm_stream.geometry")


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
            return hashlib.sha256(source).hexdigest(), list(_imports(ast.parse(source), package))
    return None


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    """In `from a import b`, either `a` or `a.b` may be the module, so this gives both."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        yield from (origin, *(f"{origin}.{alias.name}" for alias in node.names))
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):  # most of the tree, and it holds no imports
            yield from _imports(child, package)
