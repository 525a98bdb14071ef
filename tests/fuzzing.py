"""Seeded damage to a file, which must then be read or refused under caps on memory and time.

Set NLM_STREAM_FUZZ to a whole number to run that many times as many rounds.
"""

import os
import resource
import signal
import sys
from contextlib import contextmanager

import numpy as np
import psutil

from nlm_stream.errors import InputError

_EDGES = (0, 1, 2, 0x7F, 0xFF, 0x7FFF, 0xFFFF, 1 << 24, 0x7FFFFFFF, 0xFFFFFFFF, 2**63 - 1)
_WORDS = (b"0", b"-1", b"1e999", b"99999999999", b"null", b"[]", b"{}", b'"x"', b"0.5")


class Overrun(BaseException):
    """A cap was passed. It is no `Exception`, so that the code under test cannot catch it."""


@contextmanager
def capped(megabytes=500, seconds=5):
    """Caps on further memory (on Linux) and on CPU time, which a busy machine does not stretch."""

    def stop(*_):
        raise Overrun(f"more than {seconds} s of CPU time")

    limits, handler = resource.getrlimit(resource.RLIMIT_DATA), signal.signal(signal.SIGPROF, stop)
    if sys.platform == "linux":
        room = psutil.Process().memory_info().data + (megabytes << 20)
        resource.setrlimit(resource.RLIMIT_DATA, (room, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def mutate(content, rng, hot=()):
    """A copy with one to three faults. Most lie in the `hot` ranges of bytes, if there are any."""
    data = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        span = hot[rng.integers(len(hot))] if hot and rng.random() < 0.8 else range(len(content))
        at, width = span[rng.integers(len(span))], int(rng.choice([1, 2, 4, 8]))
        kind = rng.choice(["bit", "edge", "number", "copy", "cut"], p=[0.25, 0.35, 0.25, 0.1, 0.05])
        digits = [i for i in range(at, min(at + 40, len(data))) if data[i : i + 1].isdigit()]
        if kind == "cut":
            del data[at:]
        elif kind == "copy":
            other = rng.integers(len(content))
            data[at : at + width] = content[other : other + width]
        elif kind == "edge":
            edge = _EDGES[rng.integers(len(_EDGES))] % 256**width
            data[at : at + width] = edge.to_bytes(width, rng.choice(["little", "big"]))
        elif kind == "number" and digits:
            word = _WORDS[rng.integers(len(_WORDS))]
            # JSON may grow, but text in a binary file must stay in its place.
            data[digits[0] : digits[0] + (1 if content.isascii() else len(word))] = word
        elif at < len(data):
            data[at] ^= 1 << rng.integers(8)
    return bytes(data)


def fuzz(path, read, rounds, hot=(), mend=bytes, refusals=(InputError,)):
    """Call `read()` after each of many kinds of damage to `path`. Returns how many it refused.

    `mend` may put checksums right, so that the damage reaches the code behind them.
    """
    content, refused = path.read_bytes(), 0
    read()  # Imports and compiles outside the caps.
    for seed in range(rounds * int(os.environ.get("NLM_STREAM_FUZZ", 1))):
        path.write_bytes(mend(mutate(content, np.random.default_rng(seed), hot)))
        try:
            with capped():
                read()
        except BaseException as error:
            if not isinstance(error, refusals) or _ran_out_of_memory(error):
                error.add_note(f"With seed {seed}. The damaged file is left at {path}.")
                raise
            refused += 1
    path.write_bytes(content)
    return refused


def _ran_out_of_memory(error):
    return error is not None and (
        isinstance(error, MemoryError) or _ran_out_of_memory(error.__cause__)
    )
