"""What the benchmarks share: data, noise, scores and tables."""

import os
import sys
from pathlib import Path

import numpy as np


def data_folder():
    if "NLM_STREAM_DATA" not in os.environ:
        sys.exit("Set NLM_STREAM_DATA to the folder of test images.")
    return Path(os.environ["NLM_STREAM_DATA"])


def add_noise(truth, sigma, seed=0):
    """White Gaussian noise, neither rounded nor clipped."""
    return (truth + np.random.default_rng(seed).normal(0, sigma, truth.shape)).astype(np.float32)


def psnr(truth, image, peak=255):
    return float(10 * np.log10(peak**2 / np.mean((np.asarray(image, float) - truth) ** 2)))


def print_table(header, rows):
    """As Markdown, with floats to two decimals."""
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float | np.floating) else cell for cell in row)
        print(f"| {' | '.join(map(str, cells))} |")
    print(flush=True)
