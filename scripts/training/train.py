"""Learn the noise network's weights from simulated noise alone, on a CPU."""

import argparse
import math
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from examples import examples

from nlm_stream.noise import bands, network

WIDTH, OVERVIEW, HEAD = 48, 64, 160
BATCH = 32
# A lesson brings new images, and takes its steps on those of the last lessons.
LESSONS, IMAGES, STEPS, REMEMBERED = 36, 6000, 650, 24
BANDS = bands.BANDS
WEIGHTS = Path(network.__file__).with_name("weights.npz")


def initial_weights(features):
    shapes = {
        "cells": (
            sum(each.shape[-1] for each in (features.cells, features.fine, features.floor)),
            WIDTH,
        ),
        "squares": (features.squares.shape[-1] + features.coarse.shape[-1], WIDTH),
        "start": (WIDTH, OVERVIEW),
        "cell outputs": (WIDTH, 4),
        "head 0": (
            OVERVIEW + WIDTH + 4 * BANDS + 2 * (bands.FINE_BANDS + features.floor.shape[-1]),
            HEAD,
        ),
        "head 1": (HEAD, HEAD),
        "band outputs": (HEAD, 6 * BANDS),
    }
    for n in range(network.ROUNDS):
        shapes |= {f"{name} {n}": (WIDTH, WIDTH) for name in ("own", "square", "group", "update")}
        shapes[f"overview {n}"] = OVERVIEW + 3 * WIDTH, OVERVIEW
        shapes[f"advice {n}"] = OVERVIEW, WIDTH
    weights = {}
    for name, shape in shapes.items():
        gain = 0.05 if name.endswith("outputs") else 0.6
        weights[name] = torch.randn(shape) * gain / shape[0] ** 0.5
        weights[f"{name} bias"] = torch.zeros(shape[1])
    return weights


def losses(verdict, features, answers):
    """Laplace likelihoods. An error that all cells share is charged to the spectrum."""

    def surprise(error, log_doubt, least):
        doubt = log_doubt.clamp(max=4).exp() + least
        # Unweighted, the many easy images would drown the few on which the estimate fails.
        return (error.abs() / doubt + doubt.log()) * doubt.detach() ** 0.5

    usable, errors = features.usable, verdict.variance - answers.variance
    trust = usable / (verdict.variance_doubt.detach().exp() + 0.1) ** 2
    common = (trust * errors).sum((1, 2), keepdim=True) / trust.sum((1, 2), keepdim=True)
    of_cells = surprise(errors - common, verdict.variance_doubt, 0.03) * usable
    has_partner = features.squares[:, 0, 1:4].sum(-1)
    counted = torch.stack([torch.ones_like(has_partner), 0.5 * has_partner], 1)[..., None]
    band_errors = verdict.spectrum + common - answers.spectrum
    of_bands = surprise(band_errors, verdict.spectrum_doubt, 0.02) * counted
    return {
        "cells": (of_cells.sum((1, 2)) / usable.sum((1, 2))).mean(),
        "bands": 1.5 * of_bands.mean(-1).sum(-1).mean(),
        "level": 0.03 * common.abs().mean(),
        "signal": 0.4 * ((verdict.signal - answers.signal).abs() * counted).mean(-1).sum(-1).mean(),
    }, band_errors[:, 0, 1 : bands.FINE_BANDS].detach().abs().mean(-1)


def orthogonalised(matrix):
    """About the nearest orthogonal matrix, as in Jordan and others' optimiser Muon."""
    tall = matrix.shape[0] > matrix.shape[1]
    matrix = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix.T if tall else matrix


def batch_of(records, chosen):
    return [type(r)(*(torch.from_numpy(each[chosen]).float() for each in r)) for r in records]


def judged(weights, features, answers):
    return losses(network.forward(weights, features, torch, torch.matmul), features, answers)


def optimiser(weights):
    """A function that takes one step at a given pace: Muon's for matrices, and Adam's otherwise."""
    inner = [w for name, w in weights.items() if w.ndim == 2 and not name.endswith("outputs")]
    others = [w for w in weights.values() if not any(w is each for each in inner)]
    adam, momenta = torch.optim.Adam(others, betas=(0.9, 0.98)), [0 * w.detach() for w in inner]

    def step(loss, pace):
        loss.backward()
        if math.isfinite(torch.nn.utils.clip_grad_norm_(weights.values(), 2)):
            adam.param_groups[0]["lr"] = 0.25 * pace
            adam.step()
            with torch.no_grad():
                for each, momentum in zip(inner, momenta, strict=True):
                    momentum.mul_(0.95).add_(each.grad)
                    each -= pace * (orthogonalised(each.grad + 0.95 * momentum) + 0.02 * each)
        for each in weights.values():
            each.grad = None

    return step


def lessons(count):
    """Ever new examples, which a second process simulates while the last ones are learnt."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        coming = pool.submit(examples, 100, IMAGES)
        for number in range(1, count + 1):
            ready = coming.result()
            if number < count:
                coming = pool.submit(examples, 100 + number, IMAGES)
            yield ready


def train(weights, count, rate, output):
    held_out, recent = examples(3, 800), deque(maxlen=REMEMBERED)
    step = optimiser({name: each.requires_grad_() for name, each in weights.items()})
    rng, started = np.random.default_rng(0), time.monotonic()
    for number, lesson in enumerate(lessons(count)):
        recent.append(lesson)
        for done in range(number * STEPS + 1, (number + 1) * STEPS + 1):
            batch = batch_of(recent[rng.integers(len(recent))], rng.integers(IMAGES, size=BATCH))
            pace = rate * min(done / 300, 1, 0.01 + 1.3 * (1 - done / (count * STEPS)))
            step(sum(judged(weights, *batch)[0].values()), pace)
        with torch.no_grad():
            parts, errors = judged(weights, *batch_of(held_out, slice(None)))
        said = [f"{name} {value:.3f}" for name, value in parts.items()]
        said += [f"error at {q:.0%} {errors.quantile(q):.3f}" for q in (0.5, 0.9, 0.98)]
        print(f"Lesson {number + 1}, {time.monotonic() - started:.0f} s:", *said, flush=True)
        save(weights, output)


def save(weights, path):
    np.savez_compressed(path, **{k: w.detach().numpy().astype("f2") for k, w in weights.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refine", action="store_true", help="start from the shipped weights")
    parser.add_argument("--lessons", type=int, default=LESSONS)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    if arguments.refine:
        weights = {k: torch.from_numpy(w.astype("f4")) for k, w in np.load(WEIGHTS).items()}
    else:
        weights = initial_weights(examples(0, 1)[0])
    train(weights, arguments.lessons, 0.006 if arguments.refine else 0.01, arguments.output)


if __name__ == "__main__":
    main()
