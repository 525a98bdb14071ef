"""What every runner does, and the one that uses this process's threads."""

import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, TypeAlias

from nlm_stream.engine.runners.call import Call as Call
from nlm_stream.engine.runners.call import leaves, replaced
from nlm_stream.engine.runners.machine import Limit
from nlm_stream.engine.runners.overlap import task_pool
from nlm_stream.engine.source.arrays import is_dask

Collect: TypeAlias = Callable[[int, Any], object]
"""Gets the number of a call and its result, in the caller's thread."""


def batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


class Runner(ABC):
    """Where tasks execute. It takes calls as it needs them, so there may be any number."""

    threads: int
    """How many compute at once, in all."""
    workers: Sequence[tuple[int, int]] = ()
    """The threads and the memory limit of each worker of a cluster."""

    @abstractmethod
    def run(self, calls: Iterable[Call], collect: Collect, weight: int = 1) -> None:
        """Run them all, roughly in order. `weight` is about how many tasks each call holds."""

    @abstractmethod
    def describe(self) -> str: ...

    def check_visible(self, what: str, locations: Sequence[str]) -> None:  # noqa: B027
        """Refuse unless every worker can see what this process sees."""

    def use_at_most(self, threads: int, overlap: int = 1) -> None:  # noqa: B027
        """Set the threads, and the tasks in flight for each, unless a cluster has set them."""

    def gather(self, calls: Sequence[Call]) -> list[Any]:
        results: dict[int, Any] = {}
        self.run(calls, results.__setitem__)
        return [results[number] for number in range(len(calls))]


@dataclass
class Threads(Runner):
    """A pool of threads. Dask schedules on it only if there is a dask array to compute."""

    cores: Limit
    get: Callable[..., Any] | None = None
    """Another scheduler, which the caller has configured for their dask arrays."""

    def __post_init__(self) -> None:
        self.use_at_most(self.cores.value)

    def describe(self) -> str:
        fewer = self.threads < self.cores.value
        origin = "as many as fit the memory limit" if fewer else self.cores.origin
        return f"{self.threads} thread{'s' * (self.threads > 1)} ({origin})"

    def use_at_most(self, threads: int, overlap: int = 1) -> None:
        self.threads = min(threads, self.cores.value)
        self._in_flight = self.threads * overlap

    def run(self, calls: Iterable[Call], collect: Collect, weight: int = 1) -> None:
        remaining = iter(calls)
        first = list(islice(remaining, 2))
        numbered = enumerate(chain(first, remaining))
        if any(map(is_dask, leaves(first))) or _dask_callbacks():
            self._run_with_dask(numbered, collect, weight)
        elif self._in_flight == 1 or len(first) == weight == 1:
            for number, call in numbered:
                collect(number, _evaluate(call))
        else:
            self._run_in_pool(numbered, collect)

    def _run_in_pool(self, numbered: Iterator[tuple[int, Call]], collect: Collect) -> None:
        pending: dict[Future[Any], int] = {}
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        with task_pool(self.threads, self._in_flight) as pool:
            while True:
                for number, call in islice(numbered, self._in_flight - len(pending)):
                    future = _submit(pool, call)
                    pending[future] = number
                    future.add_done_callback(finished.put)
                if not pending:
                    return
                future = finished.get()
                collect(pending.pop(future), future.result())

    def _run_with_dask(
        self, numbered: Iterator[tuple[int, Call]], collect: Collect, weight: int
    ) -> None:
        from dask.local import get_async

        from nlm_stream.engine.runners.graph import Graph, task_names

        # Threads idle for half a task at the end of each graph, which is under 1% at this size.
        size = max(64 * self.threads // weight, self.threads // 4, 2)
        with task_pool(self.threads, self.threads) as pool:
            for batch in batches(numbered, size):
                graph = Graph(batch, task_names())
                tasks, keys = graph.tasks(), list(graph.numbers)
                report = partial(_report, graph.numbers, collect)
                if self.get:
                    for key, result in zip(keys, self.get(tasks, keys), strict=True):
                        report(key, result)
                else:
                    callbacks = [*_dask_callbacks(), (None, None, None, report, None)]
                    get_async(pool.submit, self.threads, tasks, keys, callbacks=callbacks)


def _dask_callbacks() -> Any:
    """The progress bars and profilers that the caller has registered with dask.

    They are global, so in another thread they are someone else's, such as a viewer's cache.
    """
    module = sys.modules.get("dask.callbacks")
    is_main = threading.current_thread() is threading.main_thread()
    return module.Callback.active if module and is_main else ()


def _report(numbers: dict[Any, int], collect: Collect, key: Any, result: Any, *_: Any) -> None:
    if key in numbers:
        collect(numbers[key], result)


def _evaluate(call: Call) -> Any:
    return call.function(*replaced(list(call.arguments), Call, _evaluate))


def _submit(pool: Executor, call: Call) -> Future[Any]:
    """The calls inside it enter the pool's queue first, so it cannot wait for them in vain."""
    arguments = replaced(list(call.arguments), Call, partial(_submit, pool))
    return pool.submit(lambda: call.function(*replaced(arguments, Future, Future.result)))
