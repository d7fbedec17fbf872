"""Approximations whose coefficients a narrow type holds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.linalg import EPS
from ..._hardware.lattice import best_in_type
from ..._hardware.numbers import NumberType
from ..core.bases import Monomials
from ..core.peaks import Grid, grid_for
from ..core.request import Request
from ..core.zeros import Zeros, find_zeros
from .approximant import Approximant
from .relative import usable_powers

MOST_TERMS = 40
_MOST_IDLE_TERMS = 5  # that bring no smaller error, before a search for `max_error` gives up
_SEARCHED_POINTS = 48  # for each unknown
_ROUNDS = 3


class NarrowSearch:
    """`values_of(coefficients, t)` approximates f, and `slopes(t)` are its derivatives by the coefficients."""

    def __init__(
        self,
        request: Request,
        zeros: Zeros,
        values_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
        slopes: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.request, self.zeros, self.values_of, self.slopes = request, zeros, values_of, slopes

    def _residuals_at(self, t: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
        t = self.zeros.nudged(t)
        values, weights = self.request.weighted(t[:, None])
        if values.dtype.kind == "c":
            raise ValueError("`dtype` is for real functions")
        return lambda own: weights * (values - self.values_of(own, t)), t, weights

    def _peaks(self, grid: Grid, own: np.ndarray) -> tuple[np.ndarray, float]:
        """Their places, and the error with what rounding may add."""
        residual, t, weights = self._residuals_at(grid.points[:, 0])
        errors = abs(residual(own))
        noise = 4 * EPS * float((abs(self.slopes(t)) @ abs(own) * weights).max())
        points, heights = grid.peaks(
            lambda at: abs(self._residuals_at(at[:, 0])[0](own)), errors, 0.3 * errors.max(), noise, 8 * len(own) + 64
        )
        return points[:, 0], float(heights.max()) + noise

    def best(self, start: np.ndarray, marks: np.ndarray, kind: NumberType) -> tuple[np.ndarray, float]:
        """The coefficients and their error. `marks` are where the ideal error peaks."""
        domain, count = self.request.domain, len(start)
        if count > MOST_TERMS:
            raise ValueError(f"with `dtype` the limit is {MOST_TERMS} coefficients, not {count}")
        grid = grid_for(domain, count, self.request.samples, lambda at: domain.sample(self.request.f, at, "f"))
        between = np.interp(np.arange(8 * len(marks)) / 8, range(len(marks)), np.sort(marks)) if len(marks) else marks
        if len(domain.pieces) == 1:  # a rational function's error can swing faster than the grid
            grid.axes[0][0] = np.union1d(grid.axes[0][0], between)
            grid.points = grid.axes[0][0][:, None]
        points = np.r_[Grid(domain, _SEARCHED_POINTS * count).points[:, 0], marks]
        best, least = start, np.inf
        for _ in range(_ROUNDS):
            residual, t, weights = self._residuals_at(points)
            found = best_in_type(self.slopes(t) * weights[:, None], residual, start, kind)
            if not np.isfinite(residual(found)).all():
                break
            peaks, error = self._peaks(grid, found)
            best, least = (found, error) if error < least else (best, least)
            if error <= 1.001 * abs(residual(found)).max():
                break
            points = np.r_[points, peaks]
        return best, least


def refuse_zeros(zeros: Zeros) -> None:
    raise ValueError(
        f"f has a zero at {max(zeros.places, key=abs):.9g}, which rounded coefficients cannot keep: for a relative "
        "error, shift the variable to put it at 0"
    )


def narrowed(request: Request, ideal: Approximant, kind: NumberType) -> Approximant:
    zeros = find_zeros(request.f, request.domain, request.samples) if request.relative else Zeros([])
    is_used: Any = usable_powers(ideal.basis, zeros) if zeros else np.ones(len(ideal.coefficients), bool)
    if is_used is None:
        refuse_zeros(zeros)
    if ideal.coefficients.dtype.kind == "c":
        raise ValueError("`dtype` is for real functions")

    def rows(t: np.ndarray) -> np.ndarray:
        return request.domain.sample(ideal.basis, t[:, None], "basis", rows=True)[:, is_used]

    search = NarrowSearch(request, zeros, lambda own, t: rows(t) @ own, rows)
    coefficients = np.zeros(len(is_used))
    coefficients[is_used], error = search.best(ideal.coefficients[is_used], ideal.points, kind)
    converged = error - ideal.lower_bound <= request.tol * error
    return replace(ideal, coefficients=coefficients, error=error, converged=converged, _factored=None, dtype=kind.name)


def fewest_narrow_terms(solve: Callable[[Any], Approximant], powers: Sequence[int] | None, goal: float) -> Approximant:
    """Narrow errors do not always fall with the degree, so each is tried in turn."""
    every, least, best_count = list(range(MOST_TERMS) if powers is None else powers), np.inf, 0
    for count in range(1, len(every) + 1):
        try:
            result = solve(Monomials(every[:count]))
        except ValueError:  # too few terms for a zero of f, or coefficients past the type's range
            if least == np.inf and count >= min(_MOST_IDLE_TERMS, len(every)):
                raise
            continue
        if result.error <= goal:
            return result
        least, best_count = (result.error, count) if result.error < 0.99 * least else (least, best_count)
        if count - best_count >= _MOST_IDLE_TERMS:
            break
    raise ValueError(
        f"max_error {goal:g} was not reached with coefficients of this type; the least error is {least:.3g}"
    )
