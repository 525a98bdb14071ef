"""Compiled loops: arrays in, arrays out. No other layer imports numba.

Callers use the modules listed here, as in `kernels.search.mean_change(...)`. Each loads on first
use, so that naming a method, as `nlm-stream --help` does, does not wait for numba.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nlm_stream.kernels.bayes import step as step
    from nlm_stream.kernels.dct import overlap as overlap
    from nlm_stream.kernels.dct import shrink as shrink
    from nlm_stream.kernels.filters import dense as dense
    from nlm_stream.kernels.filters import edges as edges
    from nlm_stream.kernels.filters import gradients as gradients
    from nlm_stream.kernels.filters import moments as moments
    from nlm_stream.kernels.filters import motion as motion
    from nlm_stream.kernels.filters import runs as runs
    from nlm_stream.kernels.filters import spikes as spikes
    from nlm_stream.kernels.filters import spots as spots
    from nlm_stream.kernels.filters import stencils as stencils
    from nlm_stream.kernels.nlm import distances as distances
    from nlm_stream.kernels.nlm import edge_search as edge_search
    from nlm_stream.kernels.nlm import search as search
    from nlm_stream.kernels.nlm import similar_sets as similar_sets
    from nlm_stream.kernels.nlm import weights as weights
else:

    def __getattr__(name):
        for folder in () if name.startswith("_") else ("nlm", "dct", "filters", "bayes"):
            if find_spec(module := f"{__name__}.{folder}.{name}"):
                globals()[name] = import_module(module)
                return globals()[name]
        raise AttributeError(name)
