"""The memory and the threads that one process of a job may use."""

from collections.abc import Iterator
from dataclasses import dataclass

from nlm_stream.engine.runners.machine import Limit, allowed_cores, allowed_memory
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.terminal import format_bytes


@dataclass(frozen=True)
class Budget:
    memory: int
    origin: str
    threads: int
    fixed_threads: bool
    """Whether the user or a cluster set the threads, so that a plan cannot use fewer."""

    def thread_choices(self) -> Iterator[int]:
        threads = self.threads
        yield threads
        while threads > 1 and not self.fixed_threads:
            threads = threads * 3 // 4
            yield threads


def budget_for(runner: Runner, memory: int | None, workers: int | None) -> Budget:
    """`memory` and `workers` are as the user gave them.

    By default a quarter of the memory is left alone. Dask pauses a worker at 80% of its limit.
    """
    if runner.workers:
        threads, size = min(runner.workers, key=lambda each: each[1] / each[0])
        limit = Limit(size, f"a worker's {format_bytes(size)}")
    else:
        threads, limit = workers or allowed_cores().value, allowed_memory()
    default = limit.value * 3 // 4, f"three quarters of {limit.origin}"
    memory, origin = (memory, "as asked") if memory else default
    return Budget(memory, origin, threads, bool(runner.workers or workers))
