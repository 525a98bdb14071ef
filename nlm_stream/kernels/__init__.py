"""Compiled loops: arrays in, arrays out. No other layer imports numba.

Callers write `kernels.search.mean_change(...)`. A module loads on first use, so that naming a
method, as `nlm-stream --help` does, does not wait for numba.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nlm_stream.kernels import bayes as bayes
    from nlm_stream.kernels import distances as distances
    from nlm_stream.kernels import edges as edges
    from nlm_stream.kernels import gradients as gradients
    from nlm_stream.kernels import moments as moments
    from nlm_stream.kernels import overlap as overlap
    from nlm_stream.kernels import search as search
    from nlm_stream.kernels import shrink as shrink
    from nlm_stream.kernels import similar_sets as similar_sets
    from nlm_stream.kernels import stencils as stencils
    from nlm_stream.kernels import weights as weights
else:

    def __getattr__(name):
        if name.startswith("_") or not find_spec(f"{__name__}.{name}"):
            raise AttributeError(name)
        return import_module(f"{__name__}.{name}")
