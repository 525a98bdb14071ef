"""What a command says on stderr: the library's log, progress, and how it ended."""

import logging
import threading
import traceback
from typing import Self

from nlm_stream.terminal import ProgressLine, plain

_PACKAGE = logging.getLogger("nlm_stream")
_COMPILING = "Compiling the kernels for this CPU. Later runs reuse them."


class Console(logging.Handler):
    """While entered, it prints every log record and Python warning as plain text.

    Commentary is held back until work begins, so that a refusal is the only line printed.
    """

    def __init__(self) -> None:
        super().__init__()
        self.quiet = False
        self.debug = False
        self.after_interruption = ""
        self._line = ProgressLine()
        self._held: list[str] | None = []
        self._said: set[str] = set()
        self._printing = threading.RLock()

    def __enter__(self) -> Self:
        self._previous_level = _PACKAGE.level
        _PACKAGE.setLevel(logging.INFO)
        logging.getLogger().addHandler(self)
        logging.captureWarnings(True)
        return self

    def __exit__(self, *exception: object) -> None:
        self.begin()
        logging.captureWarnings(False)
        logging.getLogger().removeHandler(self)
        _PACKAGE.setLevel(self._previous_level)

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage().strip()
        if not record.name.startswith(_PACKAGE.name):
            # Other libraries log their internals. A real failure reaches us as an exception.
            if self.debug:
                self._once(f"{record.name}: {text}")
        elif record.levelno >= logging.WARNING:
            self.begin()
            self._once(f"Warning: {text}")
        elif self.quiet:
            return
        elif text.startswith("Compiling"):
            self.begin()
            self._once(_COMPILING)
        else:
            self._once(text)

    def begin(self) -> None:
        """Print the lines that were held back, and all later ones at once."""
        with self._printing:
            held, self._held = self._held or [], None
            for text in held:
                self._line.say(text)

    def progress(self, stage: str, done: int, total: int) -> None:
        with self._printing:
            self.begin()
            if not self.quiet:
                self._line(stage, done, total)

    def say(self, text: str) -> None:
        """A line of commentary, which `--quiet` drops."""
        self.begin()
        if not self.quiet:
            self._once(text)

    def result(self, text: str) -> None:
        """Print what the command was asked for. Nothing else goes to stdout."""
        with self._printing:
            self.begin()
            self._line.clear()
            print(plain(text))

    def stop(self, message: str) -> None:
        """Print why the command did not finish. Call it while handling the exception."""
        with self._printing:
            if self.debug:
                self.begin()
                self._line.say(plain(traceback.format_exc()))
            self._held = None
            self._line.say(plain(message))

    def _once(self, text: str) -> None:
        with self._printing:
            if text not in self._said:
                self._said.add(text)
                if self._held is None:
                    self._line.say(plain(text))
                else:
                    self._held.append(plain(text))
