"""The first pass's noise model."""

from dataclasses import replace
from functools import partial

import numpy as np

from nlm_stream.blocks import Survey
from nlm_stream.noise import spectra
from nlm_stream.noise.cells import Cells, cell_statistic
from nlm_stream.noise.model import FLOAT32_REACH, Noise, rician_noise


def fit_noise(
    kind: str, sigma: tuple[float, ...] | None, ndim: int, survey: Survey
) -> tuple[Noise, ...]:
    """The noise of each colour sample of one channel. It reads no pixels if `sigma` says it all."""
    if sigma is None:
        return survey(cell_statistic(partial(_of_cells, kind)))
    return tuple(rician_noise(each) if kind == "rician" else Noise(each) for each in sigma)


def _of_cells(kind: str, cells: Cells) -> tuple[Noise, ...]:
    cells = cells.select(cells.complete)
    return tuple(_of_sample(kind, cells.values[:, s]) for s in range(cells.values.shape[1]))


def _of_sample(kind, values):  # type: ignore
    shape = values.shape[1:]
    if not len(values):
        return Noise(0.0)
    values = values.reshape(len(values), -1).astype(np.float64)
    ordered = np.sort(values, axis=1)
    q = max(values.shape[1] // 2, 1)
    values = values[(ordered[:, q:] != ordered[:, :-q]).all(axis=1)]
    if 10 * len(values) < len(ordered):
        return Noise(0.0)
    m = values.mean(axis=1)
    scale = np.median(np.ptp(values, axis=1))
    energy = ((values - m[:, None]) / scale @ spectra.dct_basis(shape).T) ** 2
    f = spectra.frequencies(shape).ravel()
    low, high = (f > 0) & (f <= 0.5), f > 0.5
    structure = energy[:, low].sum(axis=1)
    place = np.argsort(np.argsort(m)) / len(m) + (m - m.min()) / (np.ptp(m) or 1)
    bins = np.floor(6 * place) * (len(m) > 200 and kind in ("auto", "poisson"))
    rows = []
    for b in np.unique(bins):
        i = np.flatnonzero(bins == b)
        if len(i) >= min(16, len(m)):
            i = i[np.argsort(structure[i])[: max(8, len(i) // 10)]]
            rows.append((m[i].mean() / scale, energy[i][:, high].mean(), len(i)))
    M, V, N = np.array(rows).T
    i, j = np.triu_indices(len(M), 1)
    b = np.r_[np.zeros(len(M)), (V[i] - V[j]) / (M[i] - M[j])]
    a = np.r_[V, V[i]] - b * np.r_[M, M[i]]
    r = np.log(np.maximum(a[:, None] + b[:, None] * M, V.min() / 2) / V)
    best = np.argmin(np.maximum(3 * r, -r) @ np.sqrt(N) / np.sqrt(N).sum() + 0.05 * (b != 0))
    a, b = a[best], b[best]
    v = np.maximum(a + b * m / scale, V.min())
    energy /= v[:, None]
    rest = energy[:, low].sum(axis=1)[:, None] - energy * low
    n = min(max(len(m) // 10, 32), len(m))
    P = np.take_along_axis(energy, np.argpartition(rest, n - 1, axis=0)[:n], 0).mean(axis=0)
    P = np.maximum(P, 1e-6).reshape(shape)
    for k in sorted(np.ndindex(shape), key=sum, reverse=True)[:-1]:
        if all(3 * i < s for i, s in zip(k, shape, strict=True)):
            two, three = P[tuple(2 * i for i in k)], P[tuple(3 * i for i in k)]
            P[k] = min(P[k], two * max(two / three, 1) ** 1.7)
    P[0, 0, 0] = np.mean([P[tuple(u)] for u in np.eye(3, dtype=int) if (u < shape).all()])
    typical = np.median(v)
    sigma = float(scale * np.sqrt(typical * P.mean()))
    if kind == "rician":
        return rician_noise(sigma)
    offset = float(np.median(m)) if abs(np.median(m)) > sigma * FLOAT32_REACH / 64 else 0.0
    noise = Noise(sigma, offset)
    if b:
        intercept, slope = (a + b * offset / scale) / typical, b * sigma / scale / typical
        floor = V.min() / typical
        noise = replace(noise, intercept=float(intercept), slope=float(slope), floor=float(floor))
    if len(m) > 200 and np.abs(spectra.neighbour_correlations(P)).max() > 0.06:
        noise = replace(noise, cell=shape, spectrum=tuple((P / P.mean()).ravel().tolist()))
    return noise
