"""Compiles kernels on first use, to run without the GIL."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numba

from nlm_stream.kernels.internals import digest, keep_on_disk, shortcuts
from nlm_stream.kernels.sources import source_digests

Kernel = Callable[..., Any]
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Kernel) -> Kernel:
    """Compile a numba function, which is given all its arrays and may allocate none.

    There is no fast-math, since pixels must not depend on the tiling.
    """
    return _compile(function, ())


def subroutine(function: Kernel) -> Kernel:
    """Like `kernel`, for a function that only kernels call. It is stored as a part of them."""
    return _njit(function, no_cpython_wrapper=True)


def specialised(factory: Callable[..., Kernel]) -> Callable[..., Kernel]:
    """Compile the function that `factory` returns, once for each set of constants given to it.

    The constants' `repr` names the variant on disk, so it must be the same in every process.
    """

    @functools.cache
    @functools.wraps(factory)
    def build(*constants: Hashable) -> Kernel:
        return _compile(factory(*constants), constants)

    return build


def _njit(function: Kernel, **options: Any) -> Kernel:
    return numba.njit(function, **options, **_OPTIONS, **shortcuts())


def _compile(function: Kernel, constants: tuple[Hashable, ...]) -> Kernel:
    name = function.__qualname__.partition(".")[0].strip("_")
    sources = source_digests(function.__module__, constants)
    identity = digest(function.__module__, function.__qualname__, constants, sources)
    # Variants that shared a name would share symbols too, once loaded into one process.
    function.__qualname__ = f"{name}_{identity}"
    dispatcher = _njit(function)
    # Without its source, an edit to the function could not be noticed.
    if function.__module__ in sources:
        keep_on_disk(dispatcher, name, identity)
    return dispatcher
