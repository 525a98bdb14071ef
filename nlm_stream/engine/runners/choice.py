"""Which runner the caller means: their cluster, what dask is set to use, or threads."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from nlm_stream.engine.runners.machine import Limit, allowed_cores, current_worker
from nlm_stream.engine.runners.runner import Runner, Threads
from nlm_stream.engine.source.arrays import is_instance


def threads_for(workers: int | None) -> Threads:
    return Threads(Limit(workers, "as asked") if workers else allowed_cores())


@contextmanager
def runner_for(
    client: Any, workers: int | None, files: Sequence[str], ambient: bool = True, lazy: bool = False
) -> Iterator[Runner]:
    """The `client`'s cluster, which must see `files`; else threads.

    With `ambient` and no `workers`, dask's settings count: its current client, and for a `lazy`
    input any other scheduler. Inside a worker's task they do not, since a cluster whose threads
    all wait for further tasks would never run them.
    """
    ambient = ambient and workers is None and "dask" in sys.modules and not current_worker()
    configured = sys.modules["dask"].config.get("scheduler", None) if ambient else None
    if client is None and ambient:
        client = _current_client(configured)
    if client is not None:
        from nlm_stream.engine.runners.cluster import on_cluster

        with on_cluster(client, files) as cluster:
            yield cluster
        return
    threads = threads_for(workers)
    if configured and lazy:
        threads.get = sys.modules["dask"].base.get_scheduler()
    yield threads


def _current_client(configured: Any) -> Any:
    if is_instance(configured, "distributed", "Client"):
        return configured
    if "distributed" in sys.modules and configured in (None, "dask.distributed", "distributed"):
        with suppress(ValueError):
            return sys.modules["distributed"].Client.current(allow_global=True)
    return None
