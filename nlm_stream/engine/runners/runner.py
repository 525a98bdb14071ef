"""Handing tasks to dask a bounded number at a time, and running them on this process's threads."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, islice, repeat
from typing import Any, NamedTuple, TypeAlias

import dask
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_async, synchronous_executor
from dask.task_spec import DataNode, List, Task, TaskRef

from nlm_stream.engine.runners.machine import Limit
from nlm_stream.engine.source.arrays import is_dask

Key: TypeAlias = tuple[str, str]
Collect: TypeAlias = Callable[[int, Any], object]
"""Gets the number of a call and its result, in the caller's thread."""


class Call(NamedTuple):
    """One task. Among its arguments, in lists and dicts too, a `Call` or dask array is computed."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Graph:
    """The dask graph of some numbered calls."""

    def __init__(
        self,
        calls: Iterable[tuple[int, Call]],
        names: Iterator[tuple[str, str]],
        pack: Callable[[Any], Any] | None = None,
    ) -> None:
        self._names = names
        self._pack = pack or (lambda function: function)
        self._tasks: dict[Any, Any] = {}
        self._lazy: list[Any] = []
        self.numbers = {self._add(call): number for number, call in calls}

    def tasks(self) -> dict[Any, Any]:
        if not self._lazy:
            return self._tasks
        needed = {key for array in self._lazy for key in dask.core.flatten(array.__dask_keys__())}
        merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in self._lazy))
        return {**merged.cull(needed), **self._tasks}

    def _add(self, call: Call) -> Key:
        arguments = [self._node(argument) for argument in call.arguments]
        token, serial = next(self._names)
        key = f"{call.name}-{token}", serial
        self._tasks[key] = Task(key, self._pack(call.function), *arguments)
        return key

    def _node(self, value: Any) -> Any:
        if isinstance(value, Call):
            return TaskRef(self._add(value))
        if isinstance(value, list):
            return List(*map(self._node, value)) if value else DataNode(None, value)
        if isinstance(value, dict) and any(map(is_dask, value.values())):
            return Task(None, dict, self._node([list(pair) for pair in value.items()]))
        if is_dask(value):
            self._lazy.append(value)
            return Task(None, np.block, _references(value.__dask_keys__()))
        return DataNode(None, value)


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def task_names() -> Iterator[tuple[str, str]]:
    """A token and a serial number for each task.

    One token lets a scheduler see a run as one group. Dask starts independent tasks in falling
    order of their keys as text, and the chunk cache needs them in the order in which they came.
    """
    return zip(repeat(uuid.uuid4().hex), map(str, count(10**12 - 1, -1)))


def batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


class Runner(ABC):
    """Where a run's tasks execute."""

    threads: int
    """How many run at once, in all."""
    workers: Sequence[tuple[int, int]] = ()
    """The threads and the memory limit of each worker of a cluster."""

    @abstractmethod
    def run(self, calls: Iterable[Call], collect: Collect, weight: int = 1) -> None:
        """Run them all, roughly in order. `weight` is about how many tasks each call holds."""

    @abstractmethod
    def describe(self) -> str: ...

    def check_visible(self, what: str, locations: Sequence[str]) -> None:  # noqa: B027
        """Refuse unless every worker can see what this process sees."""

    def use_at_most(self, threads: int) -> None:  # noqa: B027
        """Run fewer tasks at once in each process, where that is ours to decide."""

    def gather(self, calls: Sequence[Call]) -> list[Any]:
        results: dict[int, Any] = {}
        self.run(calls, results.__setitem__)
        return [results[number] for number in range(len(calls))]


@dataclass
class Threads(Runner):
    """Dask's local scheduler."""

    cores: Limit
    get: Callable[..., Any] | None = None
    """Another scheduler, which the caller has configured for their dask arrays."""

    def __post_init__(self) -> None:
        self.threads = self.cores.value

    def describe(self) -> str:
        fewer = self.threads < self.cores.value
        origin = "as many as fit the memory limit" if fewer else self.cores.origin
        return f"{self.threads} thread{'s' * (self.threads > 1)} ({origin})"

    def use_at_most(self, threads: int) -> None:
        self.threads = min(threads, self.cores.value)

    def run(self, calls: Iterable[Call], collect: Collect, weight: int = 1) -> None:
        # Threads idle for half a task at the end of each graph, which is under 1% at this size.
        size = max(64 * self.threads // weight, self.threads // 4, 2)
        with self._pool() as pool:
            for batch in batches(enumerate(calls), size):
                self._compute(Graph(batch, task_names()), collect, pool)

    @contextmanager
    def _pool(self) -> Iterator[Any]:
        if self.threads == 1:
            yield synchronous_executor
        else:
            # Dask's own pool would let tasks write on after a failure has been reported.
            with ThreadPoolExecutor(self.threads, "nlm-stream") as pool:
                yield pool

    def _compute(self, graph: Graph, collect: Collect, pool: Any) -> None:
        keys = list(graph.numbers)
        if self.get:
            for key, result in zip(keys, self.get(graph.tasks(), keys), strict=True):
                collect(graph.numbers[key], result)
            return

        def finished(key: Key, result: Any, *_: Any) -> None:
            if key in graph.numbers:
                collect(graph.numbers[key], result)

        callbacks = [*Callback.active, (None, None, None, finished, None)]
        get_async(pool.submit, self.threads, graph.tasks(), keys, callbacks=callbacks)
