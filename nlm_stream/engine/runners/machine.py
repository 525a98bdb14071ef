"""How many cores and how much memory this process may use, and who says so."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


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
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit() and int(granted):
        limits.append(Limit(int(granted), "SLURM_CPUS_PER_TASK"))
    return min(limits, key=lambda limit: limit.value)


def allowed_memory() -> Limit:
    import psutil

    limits = [Limit(psutil.virtual_memory().total, "this machine's memory")]
    texts = *_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes")
    limits += [Limit(int(text), "the cgroup's memory limit") for text in texts if text.isdigit()]
    return min(limits, key=lambda limit: limit.value)


def _cgroup_values(controller: str, name: str) -> Iterator[str]:
    """A setting of this process's control group and of each group above it, where there are any.

    SLURM sets its limits on the job, some levels above the process. Version 2 has no controllers.
    """
    try:
        entries = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for entry in entries:
        _, controllers, path = entry.split(":", 2)
        if controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError):
                    yield (_CGROUPS / controller / folder / name).read_text().strip()
