"""Keeping the cores busy while other tasks wait for storage.

More tasks run at once than there are cores. Each reads and writes in a thread of its own, and hands
its computing to a pool that has one thread a core.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from nlm_stream.engine.runners.heap import return_free_memory

Result = TypeVar("Result")

_LONG_CALL_SECONDS = 0.1

_this_thread = threading.local()


def on_a_core(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` once a core is free. Outside a `task_pool`, call it at once."""
    cores: Executor | None = getattr(_this_thread, "cores", None)

    def compute() -> Result:
        started = time.monotonic()
        result = function(*arguments)
        # Short calls free little, and would feel the cost.
        if time.monotonic() - started > _LONG_CALL_SECONDS:
            return_free_memory()
        return result

    return cores.submit(compute).result() if cores else compute()


@contextmanager
def task_pool(cores: int, tasks: int) -> Iterator[Executor]:
    """Threads for `tasks` at once, of which `cores` compute. No task outlives the `with`."""
    computing = ThreadPoolExecutor(cores, "nlm-stream-core")
    shared = computing if tasks > cores else None
    pool = ThreadPoolExecutor(tasks, "nlm-stream", lambda: setattr(_this_thread, "cores", shared))
    try:
        yield pool
    finally:
        # After a failure, what has not started is dropped, and what is running ends first.
        pool.shutdown(wait=False, cancel_futures=True)
        computing.shutdown(cancel_futures=True)
        pool.shutdown()
