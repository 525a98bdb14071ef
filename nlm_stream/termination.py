"""Ending on a scheduler's SIGTERM as on Ctrl-C, so that a job can be resumed at once."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(SystemExit):
    """It ends the program with the code that a shell shows for the signal."""


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Raise `Terminated` for each signal that would kill the process. Others' handlers stay."""
    main = threading.current_thread() is threading.main_thread()
    fatal = [number for number in _SIGNALS if main and signal.getsignal(number) == signal.SIG_DFL]

    def stop(received: int, _: object) -> None:
        # A signal often arrives twice, and the second must not cut the tidying short.
        for number in fatal:
            signal.signal(number, signal.SIG_IGN)
        raise Terminated(128 + received)

    for number in fatal:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
