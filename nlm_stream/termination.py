"""Ending on a scheduler's SIGTERM as on Ctrl-C, so that a job can be resumed at once."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_REMINDER_SECONDS = 0.2


class Terminated(SystemExit):
    """It ends the program with the code that a shell shows for the signal."""


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Raise `Terminated` for each signal that would kill the process. Others' handlers stay.

    Python drops an exception that is raised in a finaliser, and a library may swallow one. So the
    signal is repeated until the `with` ends, and raised again unless the first is on its way out.
    """
    main = threading.current_thread() is threading.main_thread()
    fatal = [number for number in _SIGNALS if main and signal.getsignal(number) == signal.SIG_DFL]
    received: list[signal.Signals] = []
    ended = threading.Event()

    def remind() -> None:
        while not ended.wait(_REMINDER_SECONDS):
            _thread.interrupt_main(received[0])

    def stop(number: int, _: object) -> None:
        if not received:
            received.append(signal.Signals(number))
            # Starting a `threading.Thread` takes locks, which the interrupted code may hold.
            _thread.start_new_thread(remind, ())
        if not _is_stopping(sys.exception()):
            raise Terminated(128 + received[0])

    for number in fatal:
        signal.signal(number, stop)
    try:
        yield
    finally:
        ended.set()
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
    if received:
        raise Terminated(128 + received[0])


def _is_stopping(error: BaseException | None) -> bool:
    """Whether code is tidying up after a signal, which a second must not cut short."""
    return error is not None and (isinstance(error, Terminated) or _is_stopping(error.__context__))
