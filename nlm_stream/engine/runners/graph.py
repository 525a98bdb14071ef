"""Calls as a dask graph, for a cluster or for calls that take pixels from a dask array."""

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import count, repeat
from typing import Any, TypeAlias

import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef

from nlm_stream.engine.runners.call import Call
from nlm_stream.engine.source.arrays import is_dask

Key: TypeAlias = tuple[str, str]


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
        self.pixel_bytes = 0
        """Of the numpy arrays that travel in the graph."""
        self.numbers = {self._add(call): number for number, call in calls}

    @property
    def reads_dask_arrays(self) -> bool:
        return bool(self._lazy)

    def tasks(self, client: Any = None) -> dict[Any, Any]:
        """The graph, to be run by `client` or else in this process."""
        tasks = {}
        for array in self._lazy:
            graph, keys = array.__dask_graph__(), list(flatten(array.__dask_keys__()))
            # With dask's query planning, a graph has no layers.
            layered = isinstance(graph, HighLevelGraph)
            tasks.update(graph.cull(set(keys)) if layered else cull(graph, keys)[0])
        if tasks and "distributed" in sys.modules:
            # Chunks that were persisted on some other cluster are fetched from there.
            for future in sys.modules["distributed"].futures_of(tasks):
                if client is None:
                    tasks[future.key] = Task(future.key, future.result)
                elif future.client.scheduler.address != client.scheduler.address:
                    tasks[future.key] = DataNode(future.key, future.result())
        return tasks | self._tasks

    def _add(self, call: Call) -> Key:
        arguments = [self._node(argument) for argument in call.arguments]
        token, serial = next(self._names)
        key = f"{call.name}-{token}", serial
        self._tasks[key] = Task(key, self._pack(call.function), *arguments)
        return key

    def _node(self, value: Any) -> Any:
        if isinstance(value, Call):
            return TaskRef(self._add(value))
        if isinstance(value, list) and value:
            return List(*map(self._node, value))
        if isinstance(value, dict) and any(hasattr(each, "shape") for each in value.values()):
            return Task(None, dict, self._node([list(pair) for pair in value.items()]))
        if is_dask(value):
            self._lazy.append(value)
            return Task(None, _joined, _references(value.__dask_keys__()))
        if isinstance(value, np.ndarray):
            self.pixel_bytes += value.nbytes
        return DataNode(None, value)


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def _joined(chunks: list[Any]) -> Any:
    """`numpy.block` would drop the masks of masked chunks."""
    from dask.array.core import concatenate3

    return concatenate3(chunks)


def task_names() -> Iterator[tuple[str, str]]:
    """A token and a serial number for each task.

    With one token, a scheduler sees all tasks as one group. The numbers fall, because dask starts
    independent tasks in falling order of their keys, and they should start in the order given.
    """
    return zip(repeat(uuid.uuid4().hex), map(str, count(10**12 - 1, -1)))
