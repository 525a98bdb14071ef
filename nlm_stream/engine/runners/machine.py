"""How many cores and how much memory this process may use, and who says so."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_CGROUP_MEMORY = ("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")
# What a batch system granted on this node. SLURM, Grid Engine, PBS Pro, Torque.
_GRANTED_CORES = "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN"
# Each thread reserves address space that it mostly leaves unused: a stack, and a heap in glibc.
_RESERVED_BY_A_THREAD = 72 * 2**20


class Limit(NamedTuple):
    value: int
    origin: str


def allowed_cores() -> Limit:
    limits = [Limit(os.cpu_count() or 1, "all of this machine's cores")]
    if hasattr(os, "sched_getaffinity"):
        limits.append(Limit(len(os.sched_getaffinity(0)), "the CPU affinity"))
    quotas = [text.split() for text in _cgroup_values("", "cpu.max")]
    old_style = (_cgroup_values("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    for quota, period in (*quotas, *zip(*old_style, strict=False)):
        if quota.isdigit():
            limits.append(Limit(math.ceil(int(quota) / int(period)), "the cgroup's CPU limit"))
    limits += [Limit(cores, name) for name in _GRANTED_CORES if (cores := _number(name))]
    return min(limits, key=lambda limit: limit.value)


def allowed_memory() -> Limit:
    limits = [Limit(_physical_memory(), "this machine's memory")]
    texts = (text for setting in _CGROUP_MEMORY for text in _cgroup_values(*setting))
    limits += [Limit(int(text), "the cgroup's memory limit") for text in texts if text.isdigit()]
    limits += [*_slurm_memory(), *_resource_limits()]
    if (worker := current_worker()) and worker.memory_manager.memory_limit:
        limits.append(Limit(worker.memory_manager.memory_limit, "the dask worker's memory limit"))
    return min(limits, key=lambda limit: limit.value)


def current_worker() -> Any:
    """The dask worker, if this thread runs one of its tasks."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker()
    return None


def is_cancelled() -> bool:
    """Whether this thread runs a cluster's task that nobody waits for any more."""
    worker = current_worker()
    task = worker and worker.state.tasks.get(worker.get_current_task())
    return bool(task and task.state == "cancelled")


@cache
def _physical_memory() -> int:
    import psutil

    return int(psutil.virtual_memory().total)


def _number(name: str) -> int:
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0


def _slurm_memory() -> Iterator[Limit]:
    """SLURM kills a job that exceeds its grant, whether or not it has set a cgroup."""
    cores = _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE") or 1
    shares = {"NODE": 1, "CPU": cores, "GPU": _number("SLURM_GPUS_ON_NODE") or 1}
    for unit, count in shares.items():
        name = f"SLURM_MEM_PER_{unit}"
        given = re.fullmatch(r"(\d+)([KMGT]?)B?", os.environ.get(name, "").strip().upper())
        # Zero stands for all of the node's memory.
        if given and int(given[1]):
            yield Limit(count * int(given[1]) * 1024 ** " KMGT".index(given[2] or "M"), name)


def _resource_limits() -> Iterator[Limit]:
    """The limits of `ulimit`, by which PBS, LSF and Grid Engine hold a job to its grant."""
    if sys.platform == "win32":
        return
    import resource

    kinds = {"v": resource.RLIMIT_AS, "d": resource.RLIMIT_DATA, "m": resource.RLIMIT_RSS}
    for flag, kind in kinds.items():
        size = resource.getrlimit(kind)[0]
        if size != resource.RLIM_INFINITY and size > 0:
            yield Limit(size if flag == "m" else _usable(size, flag), f"ulimit -{flag}")


def _usable(limit: int, flag: str) -> int:
    """What is left of a limit that also counts memory which is only reserved."""
    import psutil

    now = psutil.Process().memory_info()
    counted = now.vms if flag == "v" else getattr(now, "data", now.rss)
    reserved = max(counted - now.rss, 0) + (flag == "v") * 4 * _RESERVED_BY_A_THREAD
    return int(max(limit - reserved, limit // 4))


@cache
def _cgroup_values(controller: str, name: str) -> tuple[str, ...]:
    """A setting of this process's control group and of each group above it, where there are any.

    SLURM sets its limits on the job, some levels above the process. In version 2 of cgroups, the
    controller's name is empty.
    """
    values = []
    with suppress(OSError):
        for entry in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = entry.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                for folder in (group, *group.parents):
                    with suppress(OSError):
                        values.append((_CGROUPS / controller / folder / name).read_text().strip())
    return tuple(values)
