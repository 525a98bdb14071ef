"""When the cache is used, and what happens if numba changes the private names that it needs."""

import inspect
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
from numba.core import compiler, cpu

from nlm_stream import kernels
from nlm_stream.kernels import internals, sources
from nlm_stream.kernels.compiler import specialised
from nlm_stream.kernels.filters import stencils


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Runs a kernel as a new process would, and gives what it logged."""

    def forget():
        internals.shortcuts.cache_clear()
        sources._read.cache_clear()

    def run():
        forget()
        caplog.clear()
        monkeypatch.setattr(internals, "_warned", False)
        monkeypatch.setattr(stencils, "_stencil", specialised(inspect.unwrap(stencils._stencil)))
        ramp = np.arange(60, dtype="f4").reshape(1, 3, 20)
        assert stencils.smooth(ramp, [2], [1, 1, 1], False)[0, 1, 5] == 75
        return caplog.text

    caplog.set_level(logging.INFO, "nlm_stream")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    yield run
    forget()


def test_only_an_edit_to_what_a_kernel_uses_compiles_it_again(run, tmp_path, monkeypatch):
    copy = shutil.copytree(Path(kernels.__file__).parent, tmp_path / "nlm_stream" / "kernels")
    monkeypatch.setattr(sources, "_ROOT", tmp_path)
    assert "Compiling" in run()
    for module, used in ("bayes/step.py", False), ("simd/vectors.py", True):
        with (copy / module).open("a") as source:
            source.write("edited = True\n")
        assert ("Compiling" in run()) == used


@pytest.mark.parametrize(
    ("owner", "name", "stored_before"),
    [
        (compiler, "Compiler", True),
        (cpu.CPUTargetOptions, "_nrt", False),
        (compiler.CompileResult, "_rebuild", True),
        (compiler.CompileResult, "_reduce", False),
    ],
)
def test_a_missing_name_gives_one_warning_and_the_same_result(
    owner, name, stored_before, run, monkeypatch
):
    if stored_before:
        assert "cannot cache" not in run()
    bases = getattr(owner, "__mro__", [owner])
    monkeypatch.delattr(next(each for each in bases if name in vars(each)), name)
    logged = run()
    assert logged.count("cannot cache") == 1
    assert name in logged


def test_a_cache_with_other_methods_is_left_in_place(caplog, monkeypatch):
    class Dispatcher:
        _cache = renamed = object()

    monkeypatch.setattr(internals, "_warned", False)
    internals.keep_on_disk(dispatcher := Dispatcher(), "name", "identity")
    assert dispatcher._cache is Dispatcher.renamed
    assert "cannot cache" in caplog.text
