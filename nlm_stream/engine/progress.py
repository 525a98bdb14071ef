"""Telling the caller how far a run has come."""

import sys
import time
from collections.abc import Callable
from typing import TypeAlias

from nlm_stream.errors import InputError

Progress: TypeAlias = Callable[[str, int, int], object]
"""Gets the stage's name, and how much of it is done out of how much."""


def silent(stage: str, done: int, total: int) -> None:
    pass


def as_progress(progress: object) -> Progress:
    if callable(progress):
        return progress
    if progress not in (True, False, None):
        raise InputError(
            f"progress must be True, False or a function (stage, done, total), not {progress!r}."
        )
    return _Printer() if progress else silent


class _Printer:
    """One line a stage on stderr: rewritten on a terminal, and repeated now and then in a log."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._started = self._printed = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if done == 0:
            self._started = now
        if done < total and now - self._printed < (0.2 if self._live else 30):
            return
        self._printed = now
        line = f"{stage}: {done} of {total}"
        if 0 < done < total:
            line += f", {(now - self._started) * (total - done) / done:.0f} s left"
        if self._live:
            line = f"\r{line:<60}"
        print(line, end="" if self._live and done < total else "\n", file=sys.stderr, flush=True)
