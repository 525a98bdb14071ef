"""An edit to a module must change the cache key of the kernels that use it, and of no others."""

import importlib
import sys
import types
from dataclasses import dataclass

import pytest

from nlm_stream import kernels
from nlm_stream.kernels import sources
from tests.kernels.fences import MODULES

TREE = {
    "__init__": "",
    "a/__init__": "from .listed import name",
    "a/listed": "",
    "a/by_package": "",
    "a/constant": "from nlm_stream.kernels.a.of_constant import name",
    "a/of_constant": "",
    "a/unused": "import nlm_stream.kernels.b.kernel",
    "b/kernel": """
import numpy, nlm_stream.kernels.b.plain as plain
from . import (  # (a comment)
    first,
    second as other,
)
from ..a import by_package
def function():
    from .late import name
""",
    "b/plain": "from nlm_stream.kernels.b.deep import name",
    "b/deep": "from nlm_stream.kernels.b import kernel",
    "b/first": "",
    "b/second": "",
    "b/late": "",
}


@dataclass(frozen=True)
class Holder:
    held: tuple


@pytest.fixture
def tree(tmp_path, monkeypatch):
    paths = {name: tmp_path / "nlm_stream" / "kernels" / f"{name}.py" for name in TREE}
    for name, path in paths.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(TREE[name])
    monkeypatch.setattr(sources, "_ROOT", tmp_path)
    yield paths
    sources._read.cache_clear()


def test_every_way_to_import_counts_and_so_does_the_class_of_a_constant(tree):
    constant = type("Constant", (), {"__module__": "nlm_stream.kernels.a.constant"})()

    def key():
        sources._read.cache_clear()
        return sources.source_digests("nlm_stream.kernels.b.kernel", [1, Holder((constant,))])

    unnoticed = set()
    for name, path in tree.items():
        before = key()
        path.write_text(TREE[name] + "\nedited = True\n")
        if key() == before:
            unnoticed.add(name)
    assert unnoticed == {"__init__", "a/unused"}


@pytest.mark.parametrize("name", MODULES)
def test_the_key_covers_all_that_a_real_module_has_imported(name):
    names = vars(importlib.import_module(name)).values()
    origins = {
        each.__name__ if isinstance(each, types.ModuleType) else getattr(each, "__module__", None)
        for each in ([] if hasattr(sys.modules[name], "__path__") else names)
    }
    assert origins & set(MODULES) | {name} <= set(sources.source_digests(name))


def test_the_search_does_not_depend_on_the_other_kernels():
    folders = {name.split(".")[2] for name in sources.source_digests(kernels.search.__name__)}
    assert {"nlm", "simd", "compiler"} <= folders
    assert not {"dct", "bayes"} & folders
