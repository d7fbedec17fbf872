"""The longest pieces of a series, by kernels/pieces or by its reference in NumPy."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._backends import jobs
from ..._backends.cpu import CpuBackend
from ..._backends.interface import Backend, FitBatch
from ..._core.linalg import EPS
from .positions import distances
from .result import values_of

GAP = 1e-9  # relative; within it, and rounding, a bound counts as met
_FIRST_ROOM = 1 << 10  # pieces
_PATIENCE = 32  # pieces in a row that exact fits neither lengthen nor prove; they are slow beside the kernel
_MOST_REMEMBERED = 1 << 17  # fits

Fit = Callable[[int, int], tuple[Any, ...]]  # `_fitted`, of a start and a stop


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


def fitter(series: Series, backend: Backend) -> Fit:
    """It remembers its fits, because cuts at nearby bounds ask for the same ones."""
    return functools.lru_cache(_MOST_REMEMBERED)(lambda start, stop: _fitted(series, start, stop, backend))


def _longest_by_fits(series: Series, tol: float, start: int, fit: Fit, good: tuple[Any, ...]) -> Cut:
    """One piece. `good` is the row of a piece from `start` that keeps `tol`."""
    too_far, proof = len(series.y) + 1, 0.0
    while good[0] + 1 < too_far:
        stop = good[0] + min(max(good[0] - start, series.degree), (too_far - good[0]) // 2)
        *_, error, bound = tried = fit(start, int(stop))
        good, too_far, proof = (tried, too_far, proof) if error <= tol else (good, stop, bound)
    return Cut(*(np.array([value]) for value in (*good[:-1], proof)))


def rounding_level(series: Series) -> float:
    size = 1.0 if series.is_relative else max(series.y.max(), -series.y.min())
    return 16 * (series.degree + 2) * EPS * size


def bound_by_windows(series: Series, count: int) -> float:
    """A weak lower bound on the error of `count` pieces, which holds however unevenly the samples lie.

    Of `count` windows that share only their ends, one lies within a piece. A window has degree + 2 samples, so its
    least error is a quotient of two divided differences.
    """
    step = series.degree + 1
    if (windows := (len(series.y) - 1) // step) < count:
        return 0.0
    at = step * np.arange(windows) + np.arange(step + 1)[:, None]
    x, y, weights = series.x[at], series.y[at], np.ones(at.shape)
    with np.errstate(all="ignore"):
        widths = distances(x[-1], x[0])
        for k in range(step + 1):
            weights /= np.where(at == at[k], 1, distances(x, x[k]) / widths)
        errors = abs((weights * y).sum(0)) / abs(weights * y if series.is_relative else weights).sum(0)
    return float(np.sort(np.where(np.isfinite(errors), errors, 0))[-count])


def _by_fits(series: Series, tol: float, fit: Fit) -> Iterator[Cut]:
    start = 0
    while start < len(series.y):
        yield (piece := _longest_by_fits(series, tol, start, fit, fit(start, start + 1)))
        start = int(piece.stops[0])


def _by_the_kernel_and_fits(series: Series, tol: float, backend: CpuBackend, fit: Fit, room: int) -> Iterator[Cut]:
    """The kernel interpolates, which fails at a high degree where samples come in bursts.

    It then ends a piece without a proof that the next sample is too far, and exact fits go on from there.
    """
    start, fruitless, enough = 0, 0, tol * (1 - GAP) - rounding_level(series)
    while start < len(series.y):
        found = _by_the_kernel(series, tol, start, min(room, len(series.y) - start), backend)
        room *= 4
        for k in np.flatnonzero((found.proofs < enough) & (found.stops < len(series.y))).tolist():
            if fruitless == _PATIENCE:
                break
            first = int(found.stops[k - 1]) if k else start
            longer = _longest_by_fits(series, tol, first, fit, tuple(field[k] for field in found))
            if longer.stops[0] > found.stops[k]:
                found = Cut(*(np.concatenate([old[:k], new]) for old, new in zip(found, longer, strict=True)))
                fruitless, room = 0, 1
                break
            found.proofs[k] = longer.proofs[0]
            fruitless += not longer.proofs[0] >= enough
        yield found
        start = int(found.stops[-1])


def cut(series: Series, tol: float, backend: Backend, most: int | None = None, fit: Fit | None = None) -> Cut:
    """With `most`, the pieces may end before the series does. Several cuts of one series should share a `fitter`."""
    fit = fit or functools.partial(_fitted, series, backend=backend)
    if isinstance(backend, CpuBackend):
        stretches = _by_the_kernel_and_fits(series, tol, backend, fit, most or _FIRST_ROOM)
    else:
        stretches = _by_fits(series, tol, fit)
    parts, count = [], 0
    with np.errstate(all="ignore"):  # a piece that overflows is too long
        for part in stretches:
            parts.append(part)
            if (count := count + len(part.stops)) >= (most or math.inf):
                break
    return Cut(*(np.concatenate(field)[:most] for field in zip(*parts, strict=True)))
