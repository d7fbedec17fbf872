"""The longest pieces of a series, by kernels/pieces or by its reference in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._backends import jobs
from ..._backends.cpu import CpuBackend
from ..._backends.interface import Backend, FitBatch
from .positions import distances
from .result import values_of

_FIRST_ROOM = 1 << 10  # pieces


class Series(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    degree: int
    is_relative: bool


class Cut(NamedTuple):
    """A row for each piece, as PiecesJob describes them."""

    stops: np.ndarray
    origins: np.ndarray
    scales: np.ndarray
    powers: np.ndarray
    errors: np.ndarray
    proofs: np.ndarray


def scale_for(half_width: np.ndarray) -> np.ndarray:
    """The power of two that brings a piece into [-1, 1]."""
    return np.ldexp(1.0, np.clip(-np.frexp(half_width)[1], -1020, 1020))


def _by_the_kernel(series: Series, tol: float, first: int, most: int, backend: CpuBackend) -> Cut:
    x, y, degree, is_relative = series
    powers = np.empty((most, degree + 1))
    cut = Cut(np.zeros(most, np.int64), np.empty(most, x.dtype), np.empty(most), powers, np.empty(most), np.empty(most))
    address = backend.native.address
    fields = (len(y), first, degree, is_relative, x.dtype.kind != "f", tol, address(x), address(y), most)
    job = np.array((*fields, *map(address, cut)), jobs.STRUCTS["PiecesJob"])
    backend.native.cut_pieces(job.tobytes(), backend.instruction_set, 1)
    return Cut(*(own[: np.count_nonzero(cut.stops)] for own in cut))


def _fitted(series: Series, start: int, stop: int, backend: Backend) -> tuple[Any, ...]:
    """A row of a Cut, whose proof is the lower bound of this piece itself."""
    x, y = series.x[start:stop], series.y[start:stop]
    origin = x[0] / 2 + x[-1] / 2 if x.dtype.kind == "f" else x.dtype.type((int(x[0]) + int(x[-1])) // 2)
    t = distances(x, origin)
    powers = np.zeros(series.degree + 1)
    bound = 0.0
    scale = scale_for(t[-1])
    sizes = abs(y) if series.is_relative else np.ones(len(y))
    if np.ptp(y):
        degree = min(series.degree, len(y) - 1)
        found = backend.fit(FitBatch(chebyshev.chebvander(t / t[-1], degree)[None], y[None], 1 / sizes[None]))
        own = chebyshev.cheb2poly(found.x[0])
        powers[: len(own)], bound = own / (t[-1] * scale) ** np.arange(len(own)), float(found.lower_bound[0])
    else:
        powers[0] = y[0]
    return stop, origin, scale, powers, (abs(y - values_of(powers, t * scale)) / sizes).max(), bound


def _by_bisection(series: Series, tol: float, start: int, most: int, backend: Backend) -> Cut:
    rows: list[tuple[Any, ...]] = []
    while start < len(series.y) and len(rows) < most:
        good = _fitted(series, start, start + 1, backend)
        too_far = len(series.y) + 1
        proof = 0.0
        while good[0] + 1 < too_far:
            stop = good[0] + min(max(good[0] - start, series.degree), (too_far - good[0]) // 2)
            *_, error, bound = tried = _fitted(series, start, stop, backend)
            good, too_far, proof = (tried, too_far, proof) if error <= tol else (good, stop, bound)
        rows.append((*good[:-1], proof))
        start = good[0]
    return Cut(*map(np.array, zip(*rows, strict=True)))


def cut(series: Series, tol: float, backend: Backend, most: int | None = None) -> Cut:
    """With `most`, the pieces may end before the series does."""
    method: Any = _by_the_kernel if isinstance(backend, CpuBackend) else _by_bisection
    with np.errstate(all="ignore"):  # a piece that overflows is too long
        parts = [method(series, tol, 0, min(most or _FIRST_ROOM, len(series.y)), backend)]
        while most is None and (first := int(parts[-1].stops[-1])) < len(series.y):
            parts.append(method(series, tol, first, min(4 * len(parts[-1].stops), len(series.y) - first), backend))
    return Cut(*map(np.concatenate, zip(*parts, strict=True)))
