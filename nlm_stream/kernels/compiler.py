"""Compiles kernels without the GIL, on first use, and keeps the machine code on disk.

numba's own cache fails where no folder is writable, ignores edits to helpers in other files,
crashes on a damaged file, and shares one index among processes that race for it. This one keeps
each variant in a file of its own, with a checksum, and treats any trouble as a miss.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from nlm_stream.files import replace_file

logger = logging.getLogger(__name__)

Kernel = Callable[..., Any]
_CHECKSUM_BYTES = 32
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Kernel) -> Kernel:
    """Compile a numba function. There is no fast-math: pixels must not depend on the tiling."""
    return _compile(function, "")


def specialised(factory: Callable[..., Kernel]) -> Callable[..., Kernel]:
    """Compile the function that `factory` returns, once for each set of constants given to it.

    The constants' `repr` names the variant on disk, so it must be the same in every process.
    """

    @functools.cache
    @functools.wraps(factory)
    def build(*constants: Hashable) -> Kernel:
        return _compile(factory(*constants), repr(constants))

    return build


def _compile(function: Kernel, variant: str) -> Kernel:
    name = function.__qualname__.partition(".")[0].strip("_")
    identity = _digest(function.__module__, function.__qualname__, variant, _sources())
    # Variants that shared a name would share symbols too, once loaded into one process.
    function.__qualname__ = f"{name}_{identity}"
    dispatcher: Any = numba.njit(function, **_OPTIONS)
    if function.__module__.startswith(__package__):
        dispatcher._cache = _DiskCache(name, identity)
    return dispatcher


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@functools.cache
def _sources() -> str:
    """A digest of every kernel module, since a kernel inlines helpers from any of them."""
    return _digest([path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))])


class _DiskCache(caching.NullCache):
    def __init__(self, name: str, identity: str) -> None:
        self._name = name
        self._identity = identity

    def _path(self, signature: Any, context: Any) -> Path:
        folder = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("nlm-stream")
        machine = (context.codegen().magic_tuple(), numba.__version__, sys.version)
        return Path(folder, f"{self._name}-{_digest(self._identity, str(signature), machine)}.bin")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            stored = self._path(sig, target_context).read_bytes()
            checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                # All that loaded code needs. A full `refresh` imports scipy, and takes a second.
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        logger.info("Compiling %s for this CPU; later runs reuse it.", self._name)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.target_context)
        code = serialize.dumps(cres._reduce())
        try:
            replace_file(path, hashlib.sha256(code).digest() + code)
        except OSError as error:
            logger.info("Cannot keep compiled code (%s). Set NUMBA_CACHE_DIR to keep it.", error)
