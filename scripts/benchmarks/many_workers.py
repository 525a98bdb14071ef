"""How busy a real scheduler keeps hundreds of workers, on a machine with few cores.

scripts/benchmark many_workers [--quick]

The job is planned as usual, for the default method on a terabyte. Its tiles then only wait for the
time that was forecast for them, so storage and the network play no part. It takes ten minutes.
"""

import asyncio
import logging
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import numpy as np
import psutil
from common import print_table
from distributed import Scheduler, Worker
from scale import make_input

import nlm_stream as nlm
from nlm_stream.engine.job.execution import run_tiles
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.plan.forecast import forecast_seconds
from nlm_stream.engine.request import Request
from nlm_stream.engine.runners.cluster import connect
from nlm_stream.geometry.regions import count, extent

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
# All workers share one process, which their watching of it would keep busy.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.tick.limit": "600s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "60s",
}


@dataclass(frozen=True)
class Waiting:
    """In place of a job's tile function."""

    seconds_a_voxel: float

    def for_denoiser(self, _):
        return self

    def __call__(self, tile, sent):
        seconds = self.seconds_a_voxel * math.prod(extent(tile))
        time.sleep(seconds)
        return seconds


def serve(file, workers):
    """Run the scheduler, or else this many workers."""
    logging.disable(logging.WARNING)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    async def forever():
        if not workers:
            await Scheduler(scheduler_file=file, port=0, **LOOPBACK)
        options = {"nthreads": 1, "memory_limit": "4GB", "local_directory": str(Path(file).parent)}
        for _ in range(workers):
            await Worker(scheduler_file=file, **options, **LOOPBACK)
        await asyncio.Event().wait()

    with dask.config.set(UNWATCHED if workers else {}):
        asyncio.run(forever())


def measure(folder, client, scheduler, side, workers):
    source = make_input(folder, (side,) * 3, only_the_middle=True)
    middle = nlm.open_image(source).data[(slice(side // 2 - 32, side // 2 + 32),) * 3].compute()
    model = nlm.fit(middle)
    request = Request(source, model, {"client": client})
    spec, waits = JobSpec(request, folder / "out.zarr"), []
    with request.runner() as runner:
        plan = spec.plan(model, runner)
        forecast = forecast_seconds(plan, spec.denoiser(model, plan), runner)
    # Nothing is read or written, and spare threads for that would only crowd the workers' process.
    plan = replace(plan, overlap=1)
    waiting = Waiting(forecast * workers / side**3)

    def cpu_seconds():
        return sum(scheduler.cpu_times()[:2]) + time.process_time()

    with request.runner() as runner:
        denoiser = spec.denoiser(model, plan)
        started, cpu_before = time.perf_counter(), cpu_seconds()
        run_tiles(plan, denoiser, waiting.for_denoiser, runner, str(folder), waits.append)
        seconds, cpu = time.perf_counter() - started, cpu_seconds() - cpu_before
    assert len(waits) == plan.tiles
    return {
        "Workers": workers,
        "GB": round(2 * side**3 / 1e9),
        "Tiles": plan.tiles,
        "Runs": count((side,) * 3, plan.run.shape),
        "Decodes a chunk": plan.decodes,
        "Forecast, ns a voxel": round(1e9 * waiting.seconds_a_voxel),
        "Seconds": round(seconds),
        "Busy": f"{np.sum(waits) / workers / seconds:.0%}",
        "Scheduler and client, CPU ms a tile": 1e3 * cpu / plan.tiles,
    }


def main(side, workers):
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "scheduler.json")
        servers = [context.Process(target=serve, args=(str(file), n)) for n in (0, workers)]
        try:
            for server in servers:
                server.start()
            while not (file.exists() and file.read_text().endswith("}")):
                time.sleep(0.1)
            with connect(file) as client:
                client.wait_for_workers(workers, timeout=900)
                row = measure(Path(scratch), client, psutil.Process(servers[0].pid), side, workers)
        finally:
            for server in servers:
                server.kill()
                server.join()
    print_table(list(row), [row.values()])


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["--quick"]):
        sys.exit(__doc__)
    main(*((2048, 50) if sys.argv[1:] else (7936, 500)))
