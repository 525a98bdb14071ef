"""Run jobs on a scheduler and three workers, each in a network namespace of its own.

It is started in a fresh namespace too, which routes between the others and holds the client.
"""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import zarr

import nlm_stream as nlm
from nlm_stream.engine.runners.cluster import connect
from tests.engine import support


def start_host(stack, number, command, file):
    """A process that is joined to this namespace's bridge by a cable."""
    address = f"10.0.0.{number}"
    after_a_line = "sh", "-c", 'read line && exec "$@"', "sh"
    options = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0}
    process = stack.enter_context(
        support.running("unshare", "--net", *after_a_line, *command(address, file), **options)
    )
    ours = Path("/proc/self/ns/net").readlink()
    support.wait_until(lambda: Path(f"/proc/{process.pid}/ns/net").readlink() != ours)
    ip(f"link add cable{number} up master hub type veth peer name eth0 netns {process.pid}")
    inside = "nsenter", "--target", str(process.pid), "--net"
    ip(f"address add {address}/24 dev eth0\nlink set eth0 up\nlink set lo up", *inside)
    process.stdin.write(b"\n")
    return process


def ip(commands, *prefix):
    subprocess.run([*prefix, "ip", "-batch", "-"], input=commands + "\n", text=True, check=True)


def main(folder):
    source = support.stored(folder / "in.zarr", support.noisy((24, 48, 48)), (12, 16, 16))
    file = folder / "scheduler.json"
    ip("link add hub up type bridge\naddress add 10.0.0.1/24 dev hub\nlink set lo up")
    with ExitStack() as stack:
        start_host(stack, 2, support.scheduler_command, file)
        workers = [start_host(stack, n, support.worker_command, file) for n in (3, 4, 5)]
        # Compiling here spares each worker doing so.
        for method in "adaptive", "reduced":
            nlm.denoise(support.read(source), method, sample=1, workers=1)
        support.wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        client = stack.enter_context(connect(file))
        client.wait_for_workers(3, timeout=120)

        def kill_a_worker(stage, done, total):
            if (stage, done) == ("denoising", 4):
                workers[0].kill()

        options = {"sample": 1, "tile": (12, 16, 16), "client": client, "progress": kill_a_worker}
        for method in "adaptive", "reduced":
            nlm.denoise_file(source, folder / f"{method}.zarr", method, **options)
        assert len(client.nthreads()) == 2

        with client.as_current():
            volume = nlm.open_image(source).data.rechunk((12, 24, 24))
            lazy = nlm.denoise(volume, "reduced", sample=1)
            layout = {"shape": lazy.shape, "chunks": lazy.chunksize, "dtype": lazy.dtype}
            target = zarr.create_array(folder / "lazy.zarr", **layout)
            lazy.store(target, lock=False, scheduler=client)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
