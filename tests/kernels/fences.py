"""Puts a fence on both sides of every float32 array that the kernels' modules allocate."""

import contextlib
import importlib
import math
import pkgutil

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream import kernels

MODULES = [each.name for each in pkgutil.walk_packages(kernels.__path__, "nlm_stream.kernels.")]
FENCE = 1 << 16
# A signalling NaN. It spoils any result that it reaches, and any arithmetic changes its bits.
POISON = 0x7FA00007


def denoised(method, shape):
    image = np.random.default_rng(0).normal(9, 1, shape).astype(np.float32)
    image[..., shape[-1] // 2 :] += 6
    return nlm.denoise(image, method, sigma=1, axes="zyx"[-len(shape) :], workers=1)


class FencingNumpy:
    def __init__(self):
        self.fences = []

    def __getattr__(self, name):
        return getattr(np, name)

    def empty(self, shape, dtype=float):
        if dtype is not np.float32:
            return np.empty(shape, dtype)
        memory = np.full(math.prod(np.atleast_1d(shape)) + 2 * FENCE, POISON, np.int32)
        self.fences += [memory[:FENCE], memory[-FENCE:]]
        return memory[FENCE:-FENCE].view(np.float32).reshape(shape)

    def zeros(self, shape, dtype=float):
        array = self.empty(shape, dtype)
        array.fill(0)
        return array

    def pad(self, array, *arguments, **options):
        padded = np.pad(array, *arguments, **options)
        fenced = self.empty(padded.shape, padded.dtype.type)
        fenced[...] = padded
        return fenced


@contextlib.contextmanager
def fences():
    """Every kernel must have been compiled before, since numba cannot see through the stand-in."""
    fencing = FencingNumpy()
    stand_ins = {"np": fencing, "aligned_empty": lambda *shape: fencing.empty(shape, np.float32)}
    with pytest.MonkeyPatch.context() as patch:
        for module in [importlib.import_module(name) for name in MODULES]:
            for name in stand_ins.keys() & vars(module).keys():
                patch.setattr(module, name, stand_ins[name])
        yield
    assert fencing.fences
    assert all((fence == POISON).all() for fence in fencing.fences), "a write outside an array"
