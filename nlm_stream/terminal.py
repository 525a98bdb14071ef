"""Text for a terminal or a log: safe to print, and a line of progress."""

import shutil
import sys
import time
from collections.abc import Iterable

_TERMINAL_INTERVAL = 0.1
_LOG_INTERVAL = 30.0
_SLOW_ROUND = 3.0
_BAR_WIDTH = 20


def plain(text: object) -> str:
    """`text` with every control code but the line break spelled out, as `repr` does."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def format_shape(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def format_bytes(size: float) -> str:
    """In the decimal units that `memory` takes."""
    for unit, factor in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if size >= 0.9995 * factor:
            return f"{size / factor:.3g} {unit}" if size < 1e15 else f"{size / factor:,.0f} {unit}"
    return f"{size:.0f} bytes"


def duration(seconds: float) -> str:
    """A time as people say it.

    >>> [duration(seconds) for seconds in (0.31, 42, 200, 7500, 400_000)]
    ['0.3 s', '42 s', '3 min 20 s', '2 h 5 min', '4 d 15 h']
    """
    if seconds < 10:
        return f"{max(seconds, 0.1):.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days} d {hours} h"
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


class ProgressLine:
    """A `progress` callback for stderr: a bar on a terminal, and plain lines at intervals in a log.

    A stage ends with one line that stays. If it repeats, as for each channel, only slow rounds do.
    """

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._stage = self._ended = ""
        self._done = self._done_at_start = self._drawn = 0
        self._started = self._printed = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if stage != self._stage or done < self._done:
            # A resumed stage starts above 0, and those tiles must not count toward the rate.
            self._stage, self._done_at_start = stage, done
            self._started = self._printed = now
        elif done == self._done:
            return
        self._done = done
        elapsed = now - self._started
        if done >= total:
            self.clear()
            if stage != self._ended or elapsed >= _SLOW_ROUND:
                self.say(f"{stage}: {done:,} of {total:,} in {duration(elapsed)}")
            self._ended = stage
        elif now - self._printed >= _LOG_INTERVAL or (self._live and self._is_due(now)):
            self._printed = now
            self._show(done, total, (done - self._done_at_start) / elapsed if elapsed else 0)

    def say(self, text: str) -> None:
        """Print a line that stays, in place of the bar."""
        self.clear()
        print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._drawn:
            # The whole width, since a terminal echoes ^C after the bar.
            print(f"\r{' ' * _width()}\r", end="", file=sys.stderr, flush=True)
            self._drawn = 0

    def _is_due(self, now: float) -> bool:
        return not self._drawn or now - self._printed >= _TERMINAL_INTERVAL

    def _show(self, done: int, total: int, rate: float) -> None:
        figures = f"{done:,} of {total:,} ({100 * done // total}%)"
        if rate:
            pace = f"{rate:,.1f}/s" if rate >= 1 else f"{duration(1 / rate)} each"
            figures += f", {pace}, {duration((total - done) / rate)} left"
        if not self._live:
            self.say(f"{self._stage}: {figures}")
            return
        bar = "#" * (_BAR_WIDTH * done // total)
        line = f"{self._stage}: [{bar:<{_BAR_WIDTH}}] {figures}"
        line = line if len(line) <= _width() else f"{self._stage}: {figures}"[: _width()]
        print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
        self._drawn = len(line)


def _width() -> int:
    """The longest line that does not wrap, and so can be drawn over."""
    return shutil.get_terminal_size().columns - 1
