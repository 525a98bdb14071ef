"""Telling the caller how far a run has come."""

from collections.abc import Callable
from typing import TypeAlias

from nlm_stream.errors import InputError
from nlm_stream.terminal import NotebookProgress, ProgressLine, in_notebook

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
    if not progress:
        return silent
    return NotebookProgress() if in_notebook() else ProgressLine()
