"""The finitely many points that stand for the domain of an approximation, and the fits on them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backends import select_backend
from .._backends.interface import FitBatch, FitOutput, Status
from .._backends.verdict import ROUNDING_UNITS, Evidence
from .._errors import InfeasibleError
from .._fits.rescue import rescue
from .._linalg import EPS, orthonormalise
from .._programs import nearest_point
from .constraints import System
from .domain import Domain
from .peaks import grid_for

MOST_ENTRIES = 1 << 22  # of the basis at once


class Step(NamedTuple):
    x: np.ndarray
    level: float  # bounds the error of x on the points
    lower_bound: float
    points: np.ndarray  # that prove the bound
    leak: float  # half the relative gap that a converged fit has left


class Refinement:
    def __init__(self, f: Any, domain: Domain, basis: Any, weight: Any, samples: int | None) -> None:
        self.f, self.domain, self.basis, self.weight = f, domain, basis, weight
        self.unknowns = domain.sample(basis, domain.pieces[0].T[[0, 1, 1, 1, 1]], "basis", rows=True).shape[1]
        self.grid = grid_for(domain, self.unknowns, samples, lambda points: domain.sample(f, points, "f"))
        self.on_grid = self.at(self.grid.points)
        self.points, (self.V, self.a) = self.grid.points, self.on_grid
        self.backend = select_backend("auto")

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted basis and function."""
        V, a = self.domain.sample(self.basis, points, "basis", rows=True), self.domain.sample(self.f, points, "f")
        if self.weight is not None:
            weight = self.domain.sample(self.weight, points, "weight")
            if weight.dtype.kind == "c" or weight.min() < 0:
                at = self.domain.shown(points)[weight.real.argmin()].tolist()
                raise ValueError(
                    f"weight must be real and not negative, but is {weight[weight.real.argmin()]} at the point {at}"
                )
            V, a = V * weight[:, None], a * weight
        dtype = np.result_type(V, a)
        return V.astype(dtype, copy=False), a.astype(dtype, copy=False)

    def rounding(self, x: np.ndarray) -> float:
        size = abs(self.on_grid[1]).max()
        return EPS * min(float(size + (abs(self.V) @ abs(x)).max()), 2.0**24 * size or math.inf)

    def excused_gap(self, x: np.ndarray, error: float, leak: float) -> float:
        """What rounding explains of a gap. The basis is itself rounded, and more so the more functions it has."""
        size, unit = abs(self.on_grid[1]).max(), 2 + self.unknowns / ROUNDING_UNITS
        return float(Evidence(error, unit * size, unit * self.rounding(x) / EPS, leak).allowed_gap(False, 0))

    def add_peaks(self, x: np.ndarray, level: float, noise: float) -> float:
        """Adds the points where the error of x peaks above the level, and returns the largest error."""

        def errors(points: np.ndarray) -> np.ndarray:
            parts = np.array_split(points, len(points) * self.unknowns // MOST_ENTRIES + 1)
            return np.concatenate([abs(a - V @ x) for V, a in map(self.at, parts)])

        known = abs(self.a - self.V @ x)
        on_grid = known[: len(self.grid.points)]
        points, heights = self.grid.peaks(errors, on_grid, 0.3 * on_grid.max(), noise, 4 * self.unknowns + 2000)
        if (heights > level).any():
            V, a = self.at(new := points[heights > level])
            self.points, self.V, self.a = np.vstack([self.points, new]), np.vstack([self.V, V]), np.r_[self.a, a]
        return float(max(heights.max(), known.max()))

    def step(self, system: System, last: np.ndarray | None, lower: float, tol: float, wanders: bool) -> Step:
        """Coefficients that are best on the points, to `tol`; `lower` is the best bound so far.

        Where the optimum is not unique, as with splines, the fits wander: each jumps to a new vertex, and overshoots
        between the points somewhere else. Then the nearest coefficients that are good enough take their place.
        """
        batch = self._batch(system, last)
        output = self.backend.fit(batch)
        may_project = last is not None and self.a.dtype.kind != "c"
        if may_project and (wanders or output.status[0] == Status.UNCONVERGED):
            near = self._nearest(system, last, output, lower, tol)
            if near is not None:
                return near
        if output.status[0] == Status.CONVERGED:
            return self._as_step(output)
        output = rescue(self.backend, batch, output)
        if output.status[0] == Status.INFEASIBLE:
            raise InfeasibleError("no coefficients satisfy all the constraints")
        if output.status[0] > Status.UNCONVERGED:
            raise ValueError("the coefficients are beyond the range of float64: rescale f or the basis")
        return (may_project and wanders and self._nearest(system, last, output, lower, tol)) or self._as_step(output)

    def _batch(self, system: System, start: np.ndarray | None) -> FitBatch:
        batch = FitBatch(self.V[None], self.a[None], start_x=None if start is None else start[None])
        G, h = system.stacked()
        if len(h):
            if self.a.dtype.kind == "c":
                raise ValueError("complex numbers have no order: a complex approximation takes no constraints")
            batch.limit_rows, batch.limit_values = G[None], h[None]
        return batch

    def _as_step(self, output: FitOutput) -> Step:
        support = np.unique(output.support[0])
        points = self.points[support[(support >= 0) & (support < len(self.a))]]
        error, bound = float(output.error[0]), float(output.lower_bound[0])
        leak = (1 - bound / error) / 2 if bound and output.status[0] == Status.CONVERGED else 0.0
        return Step(output.x[0], error, bound, points, leak if leak > 1e-9 else 0.0)

    @functools.cached_property
    def _to_orthonormal(self) -> np.ndarray:
        return orthonormalise(self.V[None], 64 * EPS)[1][0]

    def _nearest(self, system: System, x: Any, output: FitOutput, lower: float, tol: float) -> Step | None:
        if output.status[0] > Status.UNCONVERGED:
            return None
        step = self._as_step(output)
        level = min(step.level, max(lower, step.lower_bound) * (1 + 0.5 * tol))
        level += 0.1 * tol * level + 8 * self.rounding(step.x)
        (G, h), residual = system.stacked(), self.a - self.V @ x
        rows, limits = np.vstack([self.V, -self.V, G]), np.r_[residual - level, -residual - level, h - G @ x]
        change = nearest_point(self._to_orthonormal, rows, limits)
        return None if change is None else step._replace(x=x + change, level=level)
