"""How many calls a cluster's scheduler should hold at a time.

Few, so that a job of millions of tiles starts at once. But every thread needs a next task, and an
adaptive cluster grows only while it sees over five seconds of work for each thread.
"""

import math
import time
from collections import deque
from typing import Any
from weakref import WeakSet

_RECENT_SECONDS = 10
_SECONDS_A_THREAD = 5
_MOST_TASKS = 2000
_MOST_BYTES = 2**27

# One job at a time may raise a cluster's minimum, or the last to end would restore a raised one.
_steered: WeakSet[Any] = WeakSet()


class Backlog:
    def __init__(self, weight: int, cluster: Any) -> None:
        """`weight` is the tasks in a call. `cluster` is the client's, if it has one."""
        self.bytes_a_call = 0
        self._weight = weight
        self._started = time.monotonic()
        self._recent: deque[float] = deque()
        self._adaptive: Any = getattr(cluster, "_adaptive", None)
        self._minimum: int | None = None

    def note_end(self) -> None:
        self._recent.append(now := time.monotonic())
        while self._recent[0] <= now - _RECENT_SECONDS:
            self._recent.popleft()

    def room(self, threads: int, pending: int) -> int:
        """How many calls to add now. Short ones are queued for about twenty seconds."""
        most = min(_MOST_TASKS // self._weight, _MOST_BYTES // max(self.bytes_a_call, 1))
        wanted = max(2 + 3 * threads // self._weight, min(2 * len(self._recent), most))
        # Each graph has a fixed cost on the scheduler, so calls go in batches.
        return wanted - pending if 8 * (wanted - pending) >= wanted else 0

    def ask_for_workers(self, workers: int, threads: int, pending: int) -> None:
        """Tell an adaptive cluster its due size: it overlooks tasks that wait for dask chunks."""
        if self._minimum is None and self._adaptive is not None and self._adaptive not in _steered:
            _steered.add(self._adaptive)
            self._minimum = self._adaptive.minimum
        if self._minimum is not None and self._recent:
            span = min(time.monotonic() - self._started, _RECENT_SECONDS)
            growth = min(pending * span / len(self._recent) / _SECONDS_A_THREAD, pending / threads)
            wanted = min(math.ceil(workers * growth), self._adaptive.maximum)
            self._adaptive.minimum = max(wanted, self._minimum)

    def release_workers(self) -> None:
        if self._minimum is not None:
            self._adaptive.minimum = self._minimum
            _steered.discard(self._adaptive)
