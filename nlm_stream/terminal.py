"""Text for a terminal, a log or a notebook: safe to print, and a display of progress."""

import html
import shutil
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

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


def format_rate(pixels: float, seconds: float) -> str:
    """A speed, in a unit that keeps its digits.

    >>> format_rate(4096, 0.3), format_rate(2**30, 40)
    ('13.7 thousand pixels a second', '26.8 million pixels a second')
    """
    rate = pixels / seconds
    for word, factor in ("billion", 1e9), ("million", 1e6), ("thousand", 1e3):
        if rate >= 0.9995 * factor:
            return f"{rate / factor:.3g} {word} pixels a second"
    return f"{rate:.3g} pixels a second"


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


class ProgressDisplay(ABC):
    """A `progress` callback that works out the pace, and is drawn at most every `interval`."""

    interval = 0.1

    def __init__(self) -> None:
        self._stage = ""
        self._done = self._done_at_start = 0
        self._started = self._shown = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        begins = stage != self._stage or done < self._done
        if begins:
            # A resumed stage starts above 0, and those tiles must not count toward the rate.
            self._stage, self._done_at_start = stage, done
            self._started = self._shown = now
        elif done == self._done:
            return
        self._done = done
        elapsed = now - self._started
        if done >= total:
            self.end(stage, f"{done:,} of {total:,} in {duration(elapsed)}", elapsed)
        elif now - self._shown >= self.interval or (begins and self.interval < _LOG_INTERVAL):
            self._shown = now
            rate = (done - self._done_at_start) / elapsed if elapsed else 0
            self.show(stage, _figures(done, total, rate), done / total)

    @abstractmethod
    def show(self, stage: str, figures: str, share: float) -> None: ...

    def end(self, stage: str, figures: str, seconds: float) -> None:
        self.show(stage, figures, 1)


class ProgressLine(ProgressDisplay):
    """For stderr: a bar on a terminal, and plain lines at intervals in a log.

    A stage ends with one line that stays. If it repeats, as for each channel, only slow rounds do.
    """

    def __init__(self) -> None:
        super().__init__()
        self._live = sys.stderr.isatty()
        self._ended = ""
        self._drawn = 0
        if not self._live:
            self.interval = _LOG_INTERVAL

    def show(self, stage: str, figures: str, share: float) -> None:
        if not self._live:
            self.say(f"{stage}: {figures}")
            return
        line = f"{stage}: [{'#' * int(_BAR_WIDTH * share):<{_BAR_WIDTH}}] {figures}"
        line = line if len(line) <= _width() else f"{stage}: {figures}"[: _width()]
        print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
        self._drawn = len(line)

    def end(self, stage: str, figures: str, seconds: float) -> None:
        self.clear()
        if stage != self._ended or seconds >= _SLOW_ROUND:
            self.say(f"{stage}: {figures}")
        self._ended = stage

    def say(self, text: str) -> None:
        """Print a line that stays, in place of the bar."""
        self.clear()
        print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._drawn:
            # The whole width, since a terminal echoes ^C after the bar.
            print(f"\r{' ' * _width()}\r", end="", file=sys.stderr, flush=True)
            self._drawn = 0


class NotebookProgress(ProgressDisplay):
    """For a notebook, which draws stderr as an error: one bar for each stage."""

    def __init__(self) -> None:
        super().__init__()
        self._bars: dict[str, Any] = {}

    def show(self, stage: str, figures: str, share: float) -> None:
        text = f"{stage}: {figures}"
        bar = f'<progress value="{share:.3f}"></progress> {html.escape(text)}'
        content = {"text/html": bar, "text/plain": text}
        if stage in self._bars:
            self._bars[stage].update(content, raw=True)
        else:
            from IPython.display import display

            self._bars[stage] = display(content, raw=True, display_id=True)


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel. IPython in a terminal has none."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _figures(done: int, total: int, rate: float) -> str:
    figures = f"{done:,} of {total:,} ({100 * done // total}%)"
    if not rate:
        return figures
    pace = f"{rate:,.1f}/s" if rate >= 1 else f"{duration(1 / rate)} each"
    return f"{figures}, {pace}, {duration((total - done) / rate)} left"


def _width() -> int:
    """The longest line that does not wrap, and so can be drawn over."""
    return shutil.get_terminal_size().columns - 1
