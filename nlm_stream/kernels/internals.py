"""All that needs numba's private names: a cache on disk, and shortcuts in compiling.

Any release of numba may change those names. Kernels are then compiled in its ordinary way, in
each process anew, with a warning.
"""

import functools
import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import platformdirs

from nlm_stream.storage.files import replace_file

logger = logging.getLogger(__name__)

_CHECKSUM_BYTES = 32
_warned = False


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@functools.cache
def shortcuts() -> dict[str, Any]:
    """Options for `numba.njit` that save about a quarter of the time to compile.

    One drops reference counting, so a kernel cannot allocate an array. The other skips LLVM's run
    over each function, which its run over the whole module repeats anyway.
    """
    with _private_numba():
        from numba.core.compiler import Compiler
        from numba.core.cpu import CPUTargetOptions

        class Pipeline(Compiler):
            def compile_extra(self, function: Any) -> Any:
                with _private_numba():
                    self.state.library = _library(self.state.targetctx, function.__qualname__)
                return super().compile_extra(function)

        CPUTargetOptions._nrt  # noqa: B018  (numba would refuse an option that it does not know)
        return {"_nrt": False, "pipeline_class": Pipeline}
    return {}


def _library(context: Any, name: str) -> Any:
    library, layout = context.codegen().create_library(name), str(context.target_data)
    library.enable_object_caching()
    library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
    return library


def keep_on_disk(dispatcher: Any, name: str, identity: str) -> None:
    """Make a numba function load its machine code if it was stored, and store it if not."""
    with _private_numba():
        if shortcuts():  # code that counts references needs more of numba than loading sets up
            dispatcher._cache = _DiskCache(dispatcher._cache, name, identity)


@contextmanager
def _private_numba() -> Iterator[None]:
    """Turn any failure into a warning, given once."""
    global _warned
    try:
        yield
    except Exception as error:
        if not _warned:
            _warned = True
            logger.warning(
                "nlm-stream cannot cache compiled kernels with numba %s (%r), so each run compiles "
                "them again. The results are the same. To mend it, upgrade nlm-stream.",
                numba.__version__,
                error,
            )


class _DiskCache:
    """Takes the place of numba's empty cache, to which it leaves all but loading and saving.

    numba's own disk cache fails where no folder is writable, ignores edits to helpers in other
    files, crashes on a damaged file, and shares one index among processes that race for it. This
    one keeps each variant in a file of its own, with a checksum, and treats any trouble as a miss.
    """

    def __init__(self, empty: Any, name: str, identity: str) -> None:
        self._empty, self._name, self._identity = empty, name, identity
        for needed in "load_overload", "save_overload":
            getattr(empty, needed)  # if numba has renamed one, it would never call ours

    def __getattr__(self, name: str) -> Any:
        return getattr(self._empty, name)

    def _path(self, signature: Any, context: Any) -> Path:
        folder = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("nlm-stream")
        machine = (context.codegen().magic_tuple(), numba.__version__, sys.version)
        return Path(folder, f"{self._name}-{digest(self._identity, str(signature), machine)}.bin")

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        with _private_numba():
            from numba.core.compiler import CompileResult

            signature, context = arguments
            if code := _read_intact(self._path(signature, context)):
                return CompileResult._rebuild(context, *pickle.loads(code))
        logger.info("Compiling %s for this CPU; later runs reuse it.", self._name)
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        with _private_numba():
            from numba.core.serialize import dumps

            signature, compiled = arguments
            path, code = self._path(signature, compiled.target_context), dumps(compiled._reduce())
            try:
                replace_file(path, hashlib.sha256(code).digest() + code)
            except OSError as error:
                logger.info("Cannot keep compiled code (%s). Set NUMBA_CACHE_DIR to do so.", error)


def _read_intact(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None
