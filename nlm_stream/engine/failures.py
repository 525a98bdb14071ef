"""Errors after the work began, with their cause and their cure."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from nlm_stream.errors import InputError, ProcessingError


@contextmanager
def failures(what: str) -> Iterator[None]:
    """Turn any error into a `ProcessingError` that says what failed, and why."""
    try:
        yield
    except ProcessingError:
        raise
    except Exception as error:
        raise ProcessingError(f"{what} failed. {explain(error)}") from error


def explain(error: Exception) -> str:
    """The cause, and the cure where there is a usual one."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out: give a lower memory limit or fewer workers."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk is full ({error.strerror}): free some space."
    return f"{type(error).__name__}: {str(error).rstrip('.')}."
