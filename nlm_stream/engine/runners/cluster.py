"""Running tasks on a dask.distributed cluster, and checking it first."""

import json
import logging
import os
import pickle
import pkgutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, as_completed
from distributed.comm import CommClosedError

from nlm_stream.engine.runners.backlog import Backlog
from nlm_stream.engine.runners.graph import Graph, task_names
from nlm_stream.engine.runners.machine import allowed_memory
from nlm_stream.engine.runners.runner import Call, Collect, Runner
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.storage.locations import exists
from nlm_stream.version import VERSION

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 5
_RECOUNT_SECONDS = 5
_MOST_FILES_CHECKED = 16


@contextmanager
def connect(scheduler: str | os.PathLike[str]) -> Iterator[Client]:
    """A client for a scheduler's address, or for the file that it wrote."""
    address = _address(os.fspath(scheduler))
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # A bad address fails in many ways.
        raise InputError(
            f"Cannot reach a dask scheduler at {address}: {error}. Check that it is running, and "
            "give the address that it printed, such as tcp://host:8786, or its scheduler file."
        ) from error
    with client:
        yield client


def _address(scheduler: str) -> str:
    if ":" in scheduler and not Path(scheduler).is_file() and not scheduler.endswith(".json"):
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_bytes())["address"])
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it holds no address"
        raise InputError(
            f"Cannot read the scheduler file {scheduler}: {cause}. Give the file that "
            "`dask scheduler --scheduler-file` wrote, or an address such as tcp://host:8786."
        ) from error


@contextmanager
def on_cluster(client: Any, inputs: Sequence[str]) -> Iterator["Cluster"]:
    """The cluster, once it is known to be able to read `inputs`."""
    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous dask.distributed.Client, not {client!r}.")
    if client.status != "running":
        raise InputError("The client is not connected to a scheduler. Make a new one.")
    try:
        cluster = Cluster(client)
        cluster.check_visible("input", inputs[:: 1 + len(inputs) // _MOST_FILES_CHECKED])
    except (OSError, CancelledError) as error:
        raise InputError(
            f"Cannot reach the scheduler or its workers: {error}. Check that they are running."
        ) from error
    try:
        yield cluster
    finally:
        # Free the workers' caches. The timeout is for a worker that has just died.
        with suppress(Exception):
            client.run(_forget, on_error="ignore", callback_timeout=2)


class Cluster(Runner):
    """It keeps a short backlog of tasks with the scheduler, and adds more as they end."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._wait_for_a_worker()
        self._check_versions()
        self.workers = list(client.run(_resources, on_error="ignore").values())
        if not self.workers:
            raise InputError("No worker of the cluster answers. Check their logs.")
        self.threads = sum(threads for threads, _ in self.workers)
        self._processes, self._counted = len(self.workers), time.monotonic()

    def describe(self) -> str:
        address = self._client.scheduler.address
        return f"{self.threads} thread(s) on {len(self.workers)} worker(s) of {address}"

    def _wait_for_a_worker(self) -> None:
        if not self._client.nthreads():
            log.warning("The cluster has no workers yet. Waiting for one.")
            # An adaptive cluster starts workers only when it has a task.
            self._client.submit(int, pure=False).result()

    def _check_versions(self) -> None:
        # A worker without this package can run only a function from the standard library.
        question = pkgutil.resolve_name, "nlm_stream:__version__"
        answers = {
            f"The worker {address}": answer
            for address, answer in self._client.run(*question, on_error="return").items()
        }
        try:
            answers["The scheduler"] = self._client.run_on_scheduler(*question)
        except ImportError as error:
            answers["The scheduler"] = error
        for who, answer in answers.items():
            # A worker that has just died is no reason to refuse the others.
            if answer != VERSION and not isinstance(answer, OSError):
                raise InputError(_mismatch(who, answer))

    def check_visible(self, what: str, locations: Sequence[str]) -> None:
        present = [location for location in locations if exists(location)]
        for address, missing in self._client.run(_missing, present, on_error="ignore").items():
            if missing:
                raise InputError(
                    f"The worker {address} cannot see the {what}, {missing[0]}. Put it on storage "
                    "that all workers share under the same path, and give them any credentials."
                )

    def run(self, calls: Iterable[Call], collect: Collect, weight: int = 1) -> None:
        remaining = enumerate(calls)
        names, pack = task_names(), _packer(uuid.uuid4().hex)
        pending: dict[Any, int] = {}
        finished = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)
        backlog = Backlog(weight, self._client.cluster)
        try:
            while True:
                self._recount()
                if batch := list(islice(remaining, backlog.room(self.threads, len(pending)))):
                    graph = Graph(batch, names, pack)
                    backlog.bytes_a_call = graph.pixel_bytes // len(batch)
                    with _losses():
                        tasks = graph.tasks(self._client)
                        futures = self._client.get(tasks, list(graph.numbers), sync=False)
                    pending.update(zip(futures, graph.numbers.values(), strict=True))
                    finished.update(futures)
                if not pending:
                    return
                if graph.reads_dask_arrays:
                    backlog.ask_for_workers(self._processes, self.threads, len(pending))
                for future, result in finished.next_batch():
                    if future.status != "finished":
                        with _losses():
                            result = future.result()
                    backlog.note_end()
                    collect(pending.pop(future), result)
        except BaseException:
            with suppress(Exception):
                self._client.cancel(list(pending))
            raise
        finally:
            backlog.release_workers()

    def _recount(self) -> None:
        """Workers come and go."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            with _losses():
                threads = self._client.nthreads()
            self.threads, self._processes = max(sum(threads.values()), 1), len(threads)
            self._counted = time.monotonic()


@contextmanager
def _losses() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ProcessingError(
            "Several workers died while they held the same task, most likely for lack of memory. "
            "Give them more, or give a lower memory limit."
        ) from error
    except (ProcessingError, InputError):
        raise
    except (CancelledError, CommClosedError, OSError, RuntimeError) as error:
        raise ProcessingError(f"The cluster was lost: {str(error).rstrip('.')}.") from error


def _mismatch(who: str, answer: object) -> str:
    has = f"has nlm-stream {answer}" if isinstance(answer, str) else "cannot import nlm-stream"
    cause = "" if isinstance(answer, str) else f" ({answer})"
    return f"{who} {has}{cause}. Install version {VERSION}, as here, on the whole cluster."


def _packer(token: str) -> Callable[[Any], "_Packed"]:
    packed: dict[int, tuple[Any, _Packed]] = {}

    def pack(function: Any) -> _Packed:
        if id(function) not in packed:
            payload = zlib.compress(cloudpickle.dumps(function), 1)
            packed[id(function)] = function, _Packed(VERSION, token, payload)
        return packed[id(function)][1]

    return pack


@dataclass(frozen=True)
class _Packed:
    """A function as bytes, which the scheduler passes on unopened and each worker opens once.

    So a worker keeps its open files and its cache from one task to the next.
    """

    version: str
    token: str
    payload: bytes

    def __call__(self, *arguments: Any) -> Any:
        if self.version != VERSION:
            raise ProcessingError(
                f"A worker that joined has nlm-stream {VERSION}, and the job {self.version}."
            )
        return _unpack(self)(*arguments)


@lru_cache(maxsize=4)
def _unpack(packed: _Packed) -> Any:
    return pickle.loads(zlib.decompress(packed.payload))


def _forget() -> None:
    _unpack.cache_clear()


def _resources(dask_worker: Any) -> tuple[int, int]:
    limit = dask_worker.memory_manager.memory_limit
    return dask_worker.state.nthreads, limit or allowed_memory().value


def _missing(locations: Sequence[str]) -> list[str]:
    def visible(location: str) -> bool:
        try:
            return exists(location)
        except Exception:  # No credentials, no route, or no package for the store.
            return False

    return [location for location in locations if not visible(location)]
