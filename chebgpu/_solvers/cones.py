"""A primal-dual interior method for min max |b - A y| over real y, for one problem on the host.

Each row is a second-order cone, scaled after Nesterov and Todd. Unlike the exchange, it does not mind an optimum
that is far from unique, and it only needs weighted Gram matrices of A, which may be banded.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

Solver = Callable[[np.ndarray], np.ndarray]
_MOST_STEPS = 100
_STEP_SHARE = 0.99


class Operator(Protocol):
    """A real or complex matrix A on real unknowns."""

    unknowns: int

    def times(self, y: np.ndarray) -> np.ndarray: ...

    def pulled(self, u: np.ndarray) -> np.ndarray:
        """Re(A^H u)."""

    def solver(self, weight: np.ndarray, lean: np.ndarray) -> Solver:
        """For the matrix of the quadratic form sum(weight * |A y|² + Re(conj(lean) * A y)²)."""


class Dense:
    def __init__(self, matrix: np.ndarray) -> None:
        self.unknowns, self.is_complex = matrix.shape[1], np.iscomplexobj(matrix)
        # As real columns, with the two parts of an entry side by side.
        self.columns = np.ascontiguousarray(matrix.T).view(float)

    def times(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(y @ self.columns).view(complex if self.is_complex else float)

    def pulled(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self.columns @ u.view(float))

    def solver(self, weight: np.ndarray, lean: np.ndarray) -> Solver:
        from scipy.linalg import cho_factor, cho_solve

        size = abs(lean)
        along = np.sqrt(weight + size**2)
        if self.is_complex:
            turned = (self.columns.view(complex) * ((lean.conj() + (size == 0)) / (size + (size == 0)))).view(float)
            turned *= np.stack([along, np.sqrt(weight)], axis=1).ravel()
        else:
            turned = self.columns * along
        gram = turned @ turned.T
        factor = with_ridge(lambda ridge: cho_factor(gram + np.diag(ridge), check_finite=False), gram.diagonal())
        return lambda right: cho_solve(factor, right, check_finite=False)


def with_ridge(factorise: Callable[[np.ndarray], object], diagonal: np.ndarray) -> object:
    """With the least addition to the diagonal that lets it succeed."""
    for share in (1e-15, 1e-13):
        try:
            return factorise(share * diagonal + (diagonal == 0))
        except np.linalg.LinAlgError:
            continue
    return factorise(1e-10 * diagonal + (diagonal == 0))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a.conj() * b).real if np.iscomplexobj(a) else a * b


class _Points(NamedTuple):
    """One for each cone, where head >= |tail|."""

    head: np.ndarray
    tail: np.ndarray

    def root_determinant(self) -> np.ndarray:
        size = abs(self.tail)
        return np.sqrt((self.head - size) * (self.head + size))

    def plus(self, length: float, other: "_Points") -> "_Points":
        return _Points(self.head + length * other.head, self.tail + length * other.tail)

    def boosted(self, by: "_Points", way: int, scale: np.ndarray) -> "_Points":
        """By the hyperbolic rotation that takes (1, 0) to `by`, or with `way` -1 by its inverse."""
        if not np.iscomplexobj(self.tail):  # a real tail has no part across that of `by`
            head = scale * self.head
            tail = scale * self.tail
            join = np.add if way > 0 else np.subtract
            return _Points(join(by.head * head, by.tail * tail), join(by.head * tail, by.tail * head))
        along = way * _dot(by.tail, self.tail)
        turn = way * scale * (self.head + along / (1 + by.head))
        return _Points(scale * (by.head * self.head + along), scale * self.tail + turn * by.tail)

    def minus(self, other: "_Points") -> "_Points":
        return _Points(self.head - other.head, self.tail - other.tail)

    def inner(self, other: "_Points") -> float:
        return float((self.head * other.head).sum() + np.vdot(self.tail, other.tail).real)


class _Newton:
    """The linear system at slacks s = (t, b - A y) and multipliers z."""

    def __init__(self, A: Operator, s: _Points, z: _Points) -> None:
        self.A, self.z, s_size, z_size = A, z, s.root_determinant(), z.root_determinant()
        self.size, self.eta = np.sqrt(s_size * z_size), np.sqrt(s_size / z_size)
        norm = np.sqrt(2 + 2 * (s.head * z.head + _dot(s.tail, z.tail)) / (s_size * z_size))
        tail = s.tail * (1 / (s_size * norm)) - z.tail * (1 / (z_size * norm))
        self.w = _Points(np.sqrt(1 + _dot(tail, tail)), tail)
        self.unit = z.boosted(self.w, 1, self.eta / self.size)  # both s and z, scaled, over their size
        weight, self.per_eta = z_size / s_size, 1 / self.eta
        self.solve = A.solver(weight, np.sqrt(2 * weight) * tail)
        self.coupling = A.pulled(2 * weight * self.w.head * tail)
        self.coupled = self.solve(self.coupling)
        # The Schur complement of t, as a sum of squares, which cannot cancel.
        scaled = _Points(np.ones(1), A.times(self.coupled)).boosted(self.w, -1, self.per_eta)
        self.pivot = scaled.inner(scaled)

    def step(self, goal: _Points) -> tuple[np.ndarray, float, _Points, _Points, _Points]:
        """The changes of y, t and z whose scaled changes of s and z sum to the goal, and those two."""
        dy, dt, scaled_z = np.zeros(self.A.unknowns), 0.0, goal
        for _ in range(2):  # the second time takes back the rounding of the first
            wanted = self.z.plus(1, scaled_z.boosted(self.w, -1, self.per_eta))
            pull = -self.A.pulled(wanted.tail)
            rise = float(wanted.head.sum() - 1 - self.coupled @ pull) / self.pivot
            change = self.solve(pull) - rise * self.coupled
            scaled = _Points(np.full(1, rise), self.A.times(-change)).boosted(self.w, -1, self.per_eta)
            dy = dy + change
            dt = dt + rise
            scaled_z = scaled_z.minus(scaled)
        return dy, dt, scaled_z.boosted(self.w, -1, self.per_eta), goal.minus(scaled_z), scaled_z

    def longest(self, *scaled_changes: _Points) -> float:
        turned = (change.boosted(self.unit, -1, 1 / self.size) for change in scaled_changes)
        return 1 / max(*(float((abs(own.tail) - own.head).max()) for own in turned), 1e-300)

    def divided(self, points: _Points) -> _Points:
        """By the scaled point, in the cone's Jordan algebra."""
        head = (self.unit.head * points.head - _dot(self.unit.tail, points.tail)) / self.size
        return _Points(head, (points.tail / self.size - head * self.unit.tail) / self.unit.head)


def minimise_largest(A: Operator, b: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray, int]:
    """For b of size 1: y, a dual u with Re(A^H u) = 0 whose bound is Re(u^H b), and the steps taken."""
    y, count = np.zeros(A.unknowns), len(b)
    s = _Points(np.full(1, 1.3), b)
    z = _Points(np.full(count, 1 / count), np.zeros_like(b))
    best_y, least, best_u, highest, idle = y, 1.0, z.tail, -np.inf, 0
    for steps in range(1, _MOST_STEPS + 1):  # noqa: B007
        try:
            newton = _Newton(A, s, z)
        except np.linalg.LinAlgError:
            break
        here = _Points(newton.size * newton.unit.head, newton.size * newton.unit.tail)
        gap = s.inner(z)
        back = _Points(-here.head, -here.tail)
        *_, ds, dz = newton.step(back)
        centre = (1 - min(newton.longest(ds, dz), 1)) ** 2 * gap / count
        bend = _Points(centre - ds.head * dz.head - _dot(ds.tail, dz.tail), -ds.head * dz.tail - dz.head * ds.tail)
        dy, dt, change, ds, dz = newton.step(back.plus(1, newton.divided(bend)))
        length = min(_STEP_SHARE * newton.longest(ds, dz), 1)
        if not length > 1e-6:
            break
        y = y + length * dy
        z = z.plus(length, change)
        s = s.plus(length, _Points(np.full(1, dt), A.times(-dy)))
        error = float(abs(s.tail).max())
        before = least - highest
        if error < least:
            best_y, least = y, error
        imbalance = float(np.linalg.norm(A.pulled(z.tail)))
        if (bound := (-np.vdot(z.tail, s.tail).real - imbalance) / abs(z.tail).sum()) > highest:
            best_u, highest = -z.tail, bound
        idle = 0 if least - highest < 0.9 * before or least - highest > 1e-6 else idle + 1
        if least - highest <= tol * least or idle == 3 or least < 1e-13:
            break
    return best_y, best_u, steps
