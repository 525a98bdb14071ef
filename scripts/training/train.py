"""Learn the noise network's weights from simulated images alone, on a CPU."""

import argparse
import math
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from examples import examples

from nlm_stream.noise import bands, network

WIDTH, OVERVIEW, HEAD = 48, 64, 160
BATCH = 32
# The seed, the number of images, the steps and the learning rate of each.
STAGES = (1, 72_000, 20_000, 0.012), (4, 26_000, 4_500, 0.003)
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


def batch_of(record, chosen):
    return type(record)(*(torch.from_numpy(each[chosen]).float() for each in record))


def judged(weights, data, chosen):
    features, answers = (batch_of(each, chosen) for each in data)
    verdict = network.forward(weights, features, torch, torch.matmul)
    return losses(verdict, features, answers)


def train(weights, data, held_out, steps, rate):
    for each in weights.values():
        each.requires_grad_()
    inner = [w for name, w in weights.items() if w.ndim == 2 and not name.endswith("outputs")]
    others = [w for w in weights.values() if not any(w is each for each in inner)]
    adam, momenta = torch.optim.Adam(others, betas=(0.9, 0.98)), [0 * w.detach() for w in inner]
    rng, started = np.random.default_rng(0), time.process_time()
    for step in range(1, steps + 1):
        pace = rate * min(step / 100, 1, 0.01 + 1.4 * (1 - step / steps))
        parts, _ = judged(weights, data, rng.integers(len(data[1].variance), size=BATCH))
        sum(parts.values()).backward()
        if math.isfinite(torch.nn.utils.clip_grad_norm_(weights.values(), 2)):
            adam.param_groups[0]["lr"] = 0.25 * pace
            adam.step()
            with torch.no_grad():
                for each, momentum in zip(inner, momenta, strict=True):
                    momentum.mul_(0.95).add_(each.grad)
                    each -= pace * (orthogonalised(each.grad + 0.95 * momentum) + 0.02 * each)
        for each in weights.values():
            each.grad = None
        if step % (steps // 10) == 0:
            with torch.no_grad():
                parts, errors = judged(weights, held_out, slice(None))
            said = [f"{name} {value:.3f}" for name, value in parts.items()]
            said += [f"error at {q:.0%} {errors.quantile(q):.3f}" for q in (0.5, 0.9, 0.98)]
            print(f"{step} steps, {time.process_time() - started:.0f} s:", *said, flush=True)


def save(weights, path):
    np.savez_compressed(path, **{k: w.detach().numpy().astype("f2") for k, w in weights.items()})


def simulated(seed, count):
    """Examples from two processes."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        halves = list(pool.map(examples, (seed, seed + 1), [count // 2] * 2))
    pairs = zip(*halves, strict=True)
    return [type(a)(*map(np.concatenate, zip(a, b, strict=True))) for a, b in pairs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refine", action="store_true", help="only the last stage, on the weights")
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    held_out = examples(3, 800)
    if arguments.refine:
        weights = {k: torch.from_numpy(w.astype("f4")) for k, w in np.load(WEIGHTS).items()}
    else:
        weights = initial_weights(held_out[0])
    for seed, images, steps, rate in STAGES[arguments.refine :]:
        train(weights, simulated(seed, images), held_out, steps, rate)
    save(weights, arguments.output)


if __name__ == "__main__":
    main()
