"""Pieces through samples: the fewest within a bound, or the least error for their number."""

from dataclasses import replace

import numpy as np

from ..._backends.interface import Backend
from ..._hardware.numbers import NumberType
from .greedy import GAP, Cut, Series, bound_by_windows, cut, fitter, rounding_level
from .positions import as_numbers, distances
from .request import Demand, tightened
from .result import Piecewise

_MOST_BISECTIONS = 200


def _least_error(series: Series, count: int, noise: float, backend: Backend) -> tuple[Cut, float]:
    """If `count` pieces fall short, one of them and its next point lie in one piece of any other cut."""
    best = cut(series, float(np.finfo(float).max), backend)
    low, bound, fit = 0.0, 0.0, fitter(series, backend)
    if count == 1 or len(best.stops) > count:
        below = cut(series, max(best.errors.max() * (1 - GAP / 2) - noise / 2, 0), backend, 1)
        return best, float(below.proofs[0]) if below.stops[0] < len(series.y) else 0.0
    for _ in range(_MOST_BISECTIONS):
        if (high := float(best.errors.max())) - low <= (GAP * high + noise) / 2:
            break
        tol = np.sqrt(low) * np.sqrt(high) if low else high / 8
        found = cut(series, tol, backend, count, fit)
        if found.stops[-1] == len(series.y):
            best = found
        else:
            bound = max(bound, float(found.proofs.min()))
            low = max(tol, bound)
    return best, bound


def _solved(series: Series, request: Demand, positions: np.ndarray, backend: Backend) -> Piecewise:
    noise, bound = rounding_level(series), None
    if request.pieces is None:
        found = cut(series, request.max_error, backend)
        converged = found.proofs[:-1].min(initial=np.inf) >= request.max_error * (1 - GAP) - noise
    else:
        found, level = _least_error(series, request.pieces, noise, backend)
        converged = found.errors.max() * (1 - GAP) - noise <= level
        if not converged:  # one piece without a proof voids that of the whole cut
            level = max(level, bound_by_windows(series, request.pieces))
        bound = max(float(level - noise), 0.0)
    breaks, origins = positions[np.r_[0, found.stops[:-1], -1]], found.origins.view(positions.dtype)
    figures = (float(found.errors.max()), bound, bool(converged))
    return Piecewise(breaks, origins, found.scales, found.powers, *figures, series.is_relative, is_sampled=True)


def _rounded(result: Piecewise, series: Series, positions: np.ndarray, kind: NumberType) -> Piecewise:
    """From the highest power down; the lower ones make up for each rounding, as far as a Chebyshev polynomial can."""
    kind.check_range(result.coefficients, "a coefficient")
    powers = result.coefficients.copy()
    lasts = np.r_[np.searchsorted(positions, result.breaks[1:-1]) - 1, -1]
    reach = distances(series.x[lasts], as_numbers(result.origins)) * result.scales
    for k in reversed(range(result.degree + 1)):
        rounded = kind.rounded(powers[:, k])
        monic = np.polynomial.chebyshev.cheb2poly(np.eye(k + 1)[k])
        shares = monic[:k] / monic[k] * reach[:, None] ** np.arange(k, 0, -1)
        powers[:, :k] += (rounded - powers[:, k])[:, None] * shares
        powers[:, k] = rounded
    result = replace(result, coefficients=powers, dtype=kind.name)
    errors = abs(series.y - result(positions)) / (abs(series.y) if series.is_relative else 1)
    return replace(result, error=float(errors.max()))


def through_samples(y: np.ndarray, positions: np.ndarray, request: Demand, backend: Backend) -> Piecewise:
    """NaN marks a gap."""
    if np.isnan(y.min()):
        y, positions = y[is_known := ~np.isnan(y)], positions[is_known]
    series = Series(as_numbers(positions), np.ascontiguousarray(y), request.degree, request.relative)
    if (kind := request.kind) is None:
        return _solved(series, request, positions, backend)
    return tightened(
        request,
        lambda own: _solved(series, own, positions, backend),
        lambda own: _rounded(own, series, positions, kind),
    )
