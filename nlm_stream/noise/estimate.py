"""The first pass's noise model."""

from nlm_stream.blocks import Survey
from nlm_stream.noise.model import Noise


def fit_noise(
    kind: str, sigma: tuple[float, ...] | None, ndim: int, survey: Survey
) -> tuple[Noise, ...]:
    """The noise of each colour sample of one channel. It reads no pixels if `sigma` says it all."""
    if sigma is None:
        raise NotImplementedError
    return tuple(Noise(each) for each in sigma)
