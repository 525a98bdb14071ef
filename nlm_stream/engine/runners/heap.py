"""Handing freed memory back to the system.

glibc keeps a heap for each thread, with holes that arrays of other sizes do not fit. Left alone, a
long job's peak creeps up by a fifth.
"""

import ctypes
import sys
import time

# Pages that were handed back cost time when they are used again.
_PAUSE_SECONDS = 0.25

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_last = 0.0


def return_free_memory() -> None:
    global _last
    if _trim and time.monotonic() - _last > _PAUSE_SECONDS:
        _last = time.monotonic()
        _trim(0)
