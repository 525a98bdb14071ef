"""Running a function off the window's thread."""

import threading
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, Signal

from nlm_stream import InputError, ProcessingError


class Background(QObject):
    """One call at a time. Its signals arrive in the window's thread.

    It has no Qt parent, so that it outlives a panel that is closed during a call.
    """

    returned = Signal(object)
    failed = Signal(str)
    _ended = Signal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self.busy = False
        self._ended.connect(self._report)

    def start(self, function: Callable[[], Any]) -> None:
        self.busy = True
        # A daemon, since quitting must not wait for a job. The job can be resumed.
        threading.Thread(target=self._run, args=(function,), daemon=True).start()

    def _run(self, function: Callable[[], Any]) -> None:
        try:
            result = function()
        except Exception as error:
            self._ended.emit(None, error)
        else:
            self._ended.emit(result, None)

    def _report(self, result: Any, error: Exception | None) -> None:
        self.busy = False
        if error is None:
            self.returned.emit(result)
        elif isinstance(error, InputError | ProcessingError):
            self.failed.emit(str(error))
        else:
            self.failed.emit(f"{type(error).__name__}: {error}")
            raise error  # For napari to show with its traceback.
