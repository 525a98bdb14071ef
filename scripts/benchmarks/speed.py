"""Time nlm-stream beside its peers in one run, and print the tables of docs/speed.md."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import tifffile
import zarr
from common import add_noise, print_table
from speed_peers import PEERS, SIGMA, scikit_image

import nlm_stream as nlm
from nlm_stream import kernels
from nlm_stream.engine import request
from nlm_stream.kernels.compiler import kernel
from nlm_stream.kernels.simd.vectors import LANES, Register, fma, loop, traced
from nlm_stream.methods.auto.passes import Passes

FLAT, VOLUME = (2048, 2048), (96, 128, 128)
RADII = {
    "classic": {2: (2, 5), 3: (1, 3)},
    "auto": {2: (2, 5), 3: (1, 3)},
    "reduced": {2: (3, 5), 3: (2, 3)},
    "edge": {2: (1, 3), 3: (1, 3)},
    "prefiltered": {2: (2, 5), 3: (1, 3)},
    "ct": {2: (1, 10), 3: (1, 3)},
    "adaptive": {2: (2, 5), 3: (2, 3)},
}
FIRST_RUNS = "auto", "classic", "bayes"
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2"}
OPERATIONS_PER_OFFSET = 10.5
# The operations that each stage of `Auto` needs for a pixel, by the number of axes. A DCT of 8
# takes 4.5 a value and one of 16 takes 7.4, along each axis as often as cells overlap so far.
# A gain takes 8 a coefficient. The search has 96 offsets in 2D, and 146 in 3D.
_GUIDE_2D = 2 * 4.5 * (2 + 4) + 8 * 4
OPERATIONS = {
    2: [
        0,
        _GUIDE_2D,
        96 * 10.5,
        3 * 7.4 * (2.7 + 7.1) + 8 * 7.1,
        (2 * 4.5 * (4 + 16) + 8 * 16) / 16,
    ],
    3: [0, 2 * 4.5 * (2 + 4 + 8) + 8 * 8, 146 * 10.5, 3 * 4.5 * (2 + 4 + 8) + 8 * 8, 0],
}
LEAST_SECONDS = 1


def scene(shape):
    waves = sum(np.sin(grid / (9 + 4 * n)) for n, grid in enumerate(np.indices(shape, sparse=True)))
    return add_noise(100 + 10 * waves + 50 * (waves > 0.5), SIGMA)


def race(*calls, rounds=3):
    """The best time of each, taken in turns so that a slow spell of the machine hits them all."""
    best = [np.inf] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            spent = 0
            while spent < LEAST_SECONDS:
                start = time.perf_counter()
                call()
                seconds = time.perf_counter() - start
                best[index], spent = min(best[index], seconds), spent + seconds
    return best


def ours(image, method="classic"):
    sigma = None if method == "auto" else SIGMA
    return partial(nlm.denoise, image, method, sigma=sigma, workers=1)


def label(shape):
    return "x".join(map(str, shape))


def floor_nanoseconds():
    """What a pixel and offset would take at this core's peak rate of multiply-adds."""
    chains, turns = 12, 10**6

    @traced
    def multiply_add(values):
        sums = [Register(values[chain * LANES]) for chain in range(chains)]
        for _ in loop(0, turns):
            for total in sums:
                total.set(fma(total.get(), 0.5, total.get()))
        for chain, total in enumerate(sums):
            values[chain * LANES] = total.get()

    run = kernel(lambda values: multiply_add(values))
    (seconds,) = race(partial(run, np.zeros(chains * LANES, np.float32)))
    return OPERATIONS_PER_OFFSET * seconds * 1e9 / (chains * turns * LANES)


def classic():
    rows, floor = [], floor_nanoseconds()
    for shape in (1024, 1024), FLAT, VOLUME:
        image, (patch, search) = scene(shape), RADII["classic"][len(shape)]
        peers = {name: peer(image, patch, search) for name, peer in PEERS.items()}
        present = {name: call for name, call in peers.items() if call}
        own, *others = race(ours(image), *present.values(), rounds=2)
        ratios = {name: f"{other / own:.1f}x" for name, other in zip(present, others, strict=True)}
        each = own * 1e9 / image.size / ((2 * search + 1) ** image.ndim - 1)
        figures = [own, f"{each:.3f}", f"{floor:.3f}", *(ratios.get(name, "") for name in PEERS)]
        rows.append([f"{label(shape)}, radii {patch} and {search}", *figures])
    print_table(["Work", "Seconds", "ns a pixel and offset", "Floor", *PEERS], rows)


def methods():
    cases = {
        f"`{name}`": (name, radii)
        for name, radii in RADII.items()
        if name not in ("classic", "auto")
    }
    cases["`edge`, radii 2 and 5"] = nlm.Edge(patch_radius=2, search_radius=5), {2: (2, 5)}
    rows = {name: [name] for name in cases}
    for shape in FLAT, VOLUME:
        image = scene(shape)
        for (method, radii), row in zip(cases.values(), rows.values(), strict=True):
            if image.ndim not in radii:
                row += ["", ""]
                continue
            peer, own_call = scikit_image(image, *radii[image.ndim]), ours(image, method)
            own_call()
            before, other, after = race(own_call, peer, own_call, rounds=1)
            own = min(before, after)
            row += [own, f"{other / own:.1f}x"]
    header = [text for shape in (FLAT, VOLUME) for text in (f"{label(shape)}, s", "scikit-image")]
    print_table(["Method", *header], rows.values())


def default():
    """`Auto` beside scikit-image, and where its time goes."""
    stages = {
        "first pass": (request, "fit_model"),
        "guide": (Passes, "guide"),
        "search": (kernels.search, "mean_change"),
        "Wiener": (Passes, "wiener_change"),
        "coarse": (Passes, "coarse_change"),
    }
    floor, totals, rows = (
        floor_nanoseconds() / OPERATIONS_PER_OFFSET,
        [],
        [[name] for name in stages],
    )
    for shape in (512, 512), FLAT, VOLUME:
        image = scene(shape)
        peer = scikit_image(image, *RADII["classic"][image.ndim])
        own, other = race(ours(image, "auto"), peer, rounds=2)
        totals.append([label(shape), own, f"{other / own:.1f}x"])
        spent = min((timed(ours(image, "auto"), stages) for _ in range(5)), key=lambda s: s["all"])
        for row, operations in zip(rows, OPERATIONS[image.ndim], strict=True):
            seconds = spent[row[0]]
            least = operations * floor * image.size / 1e9
            share = f"{seconds / spent['all']:.0%}" if seconds else ""
            row.append(f"{share}, {seconds / least:.1f}x" if least else share)
    print_table(["`Auto`", "Seconds", "scikit-image"], totals)
    print_table(["Stage", *(row[0] for row in totals)], rows)


def timed(call, stages):
    """The seconds that one call spends in each of some functions, and in all."""
    spent = Counter()

    def timer(name, function):
        def run(*arguments, **keywords):
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[name] += time.perf_counter() - start
            return result

        return run

    with ExitStack() as stack:
        for name, (owner, attribute) in stages.items():
            stack.enter_context(
                mock.patch.object(owner, attribute, timer(name, getattr(owner, attribute)))
            )
        timer("all", call)()
    return spent


def frames():
    rows = []
    for shape, axes in ((16, 512, 512), "tyx"), ((8, 48, 128, 128), "tzyx"):
        movie = add_noise(np.broadcast_to(scene(shape[1:]), shape), SIGMA)
        for method in "auto", "classic":
            run = partial(nlm.denoise, movie, method, axes=axes, workers=1)
            apart, together = race(run, partial(run, time_radius=2), rounds=2)
            rows.append([f"`{method}`, {label(shape)}", apart, together, together / apart])
    print_table(["Movie", "Frame by frame, s", "Radius 2, s", "Ratio"], rows)


def avx2():
    if os.environ.get("NUMBA_CPU_NAME") != AVX2["NUMBA_CPU_NAME"]:
        command = [sys.executable, __file__, "--no-headings", "avx2"]
        subprocess.run(command, env=os.environ | AVX2, check=True)
        return
    rows = []
    for shape in FLAT, VOLUME:
        image = scene(shape)
        own, other = race(ours(image), scikit_image(image, *RADII["classic"][image.ndim]), rounds=2)
        rows.append([label(shape), own, f"{other / own:.1f}x"])
    print_table(["Compiled for Haswell", "Seconds", "scikit-image"], rows)


def files():
    volume = np.clip(scene((256, 512, 512)) * 16, 0, None).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        source = zarr.create_array(f"{folder}/in.zarr", data=volume, chunks=(128,) * 3)
        job = partial(nlm.denoise_file, f"{folder}/in.zarr", f"{folder}/out.zarr", overwrite=True)
        own, in_memory = race(partial(job, "classic"), partial(nlm.denoise, volume, "classic"))

        def by_peer(block):
            return scikit_image(block / np.float32(16), 1, 3)().astype(np.uint16)

        # A quarter of the volume is enough to keep the cores busy, and to measure a throughput.
        part = da.from_zarr(source)[:, :256, :256]
        lazy = part.map_overlap(by_peer, depth=4, boundary="reflect", dtype=np.uint16)
        (peer,) = race(partial(lazy.to_zarr, f"{folder}/peer.zarr", overwrite=True), rounds=1)
    ratio = peer / part.size / (own / volume.size)
    row = [own, volume.size / own / 1e6, f"{ratio:.1f}x", f"{in_memory / own:.0%}"]
    print_table(["Seconds", "Megavoxels a second", "scikit-image", "Of in-memory speed"], [row])


def sizes():
    small = scene((1000, 1000))
    images = {f"{n * n} megapixel{'s' * (n > 1)}": np.tile(small, (n, n)) for n in (1, 3, 10)}
    images["1 megapixel of values near 1e-20"] = small * np.float32(1e-22)
    images["1 megapixel of values near 1e-40"] = small * np.float32(1e-42)
    images["1 megapixel with weights near 0"] = small * np.float32(10)
    seconds = race(*map(ours, images.values()), rounds=2)
    rows = [[name, s * 1e9 / images[name].size] for name, s in zip(images, seconds, strict=True)]
    print_table(["Image, with sigma 20", "ns a pixel"], rows)


def start():
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(Path(folder, "in.tif"), scene((256, 256)))
        small_job = "in.tif", "out.tif", "--overwrite"
        commands = {
            '`python -c "import numba, dask.array, zarr"`': [
                "-c",
                "import numba, dask.array, zarr",
            ],
            "`nlm-stream --help`": ["-m", "nlm_stream", "--help"],
            "`nlm-stream denoise`, 256x256": ["-m", "nlm_stream", "denoise", *small_job],
        }
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        calls = [partial(run, [sys.executable, *command]) for command in commands.values()]
        seconds = race(*calls, rounds=4)
        for method in FIRST_RUNS:
            empty_cache = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{method}"}
            began = time.perf_counter()
            run([*calls[-1].args[0], "--method", method], env=empty_cache)
            seconds.append(time.perf_counter() - began)
    names = [*commands, *(f"the first run of `{method}`, which compiles" for method in FIRST_RUNS)]
    rows = [[name, s, s / seconds[0]] for name, s in zip(names, seconds, strict=True)]
    print_table(["Command", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    tables = {
        each.__name__: each
        for each in (classic, default, methods, frames, avx2, files, sizes, start)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--no-headings", action="store_true")
    parser.add_argument("--quick", action="store_true", help="use small images, as a check")
    arguments = parser.parse_args()
    if arguments.quick:
        FLAT, VOLUME, LEAST_SECONDS = (256, 256), (16, 32, 32), 0.01
    for name in arguments.names or tables:
        if not arguments.no_headings:
            print(f"## {name}\n", flush=True)
        tables[name]()
