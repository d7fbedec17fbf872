"""One stage of smoothing: minimise the logarithm of the residual's p-norm over all factors at once."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, float_dtype, to_host
from .._backends.interface import Derivative, Penalty
from .._formats.gauge import column_sizes
from .._formats.target import Factors, Target
from .._linalg import EPS_SINGLE, product
from .lbfgs import Lbfgs

FIRST_STEP = 0.2  # of a Newton step for each block alone
LOOK_AHEAD = 0.35
RIDGE = 1e-6  # keeps the whitening bounded where components are nearly parallel


class Point(NamedTuple):
    stacked: Array  # the factors, one below another
    value: float
    norm: float
    error: float
    gradient: Array  # in the preconditioned variables, flat and real


class Stage:
    """Works in variables in which the Hessian's diagonal blocks are near the identity."""

    def __init__(
        self, target: Target, factors: Factors, error: float, level: int, earlier: Factors | None = None
    ) -> None:
        """`earlier` is where the stage before the last one ended: the minimisers lie on a smooth path in 1 / p."""
        self.target, self.xp, self.level = target, target.xp, level
        self.p = Penalty(level, 1, Derivative.NONE).p
        factors = target.widened(factors)
        terms = max(1.0, float(product(column_sizes(factor) for factor in factors).sum()))
        is_coarse = error > 50 * EPS_SINGLE * terms * max(self.p, 64)
        self.dtype = float_dtype(target.is_complex, is_coarse)
        self.real = float_dtype(False, is_coarse)
        self.rows = list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(target.shape)])))
        stacked = self.xp.concatenate(factors).astype(self.dtype, order="C")
        self.restraint = self._restraint(factors[0].shape[1])
        total = self._precondition(factors, self.split(stacked), error)
        ahead = None
        if earlier is not None:
            guess = stacked + LOOK_AHEAD * (stacked - self.xp.concatenate(earlier).astype(self.dtype))
            ahead = self._evaluate(guess, error, math.log(1.02 * error) + math.log(total) / self.p)
        self.point = ahead if ahead and ahead.gradient is not None else self._evaluate(stacked, error)
        self.descent = None if self.point.gradient is None else Lbfgs(self.xp, self.point.gradient, FIRST_STEP)

    @property
    def factors(self) -> Factors:
        return self.split(self.point.stacked)

    def split(self, stacked: Array) -> Factors:
        return [stacked[rows] for rows in self.rows]

    def _restraint(self, rank: int) -> Array:
        """Row weights of a penalty that is felt only when a tensor's components grow far beyond its entries."""
        order = self.target.order
        if order == 2:
            return None
        allowed = order * rank * (30 if self.target.is_single else 300) ** (2 / order)
        return self.xp.concatenate([self.xp.full((n, 1), 1 / (n * allowed), self.real) for n in self.target.shape])

    def _precondition(self, factors: Factors, narrow: Factors, error: float) -> float:
        """Takes the Hessian for a row of a factor as a number for the row times the Gram matrix of the others.

        Returns the sum of powers at this point.
        """
        xp, order = self.xp, self.target.order
        sums = self.target.penalty(narrow, self.level, error, Derivative.CURVATURE)
        even = self.target.penalty(narrow, -1, error, Derivative.CURVATURE) if self.target.source.is_weighted else None
        row_weights = []
        for axis in range(order):
            sizes = product((abs(factors[k]) ** 2).sum(axis=0) for k in range(order) if k != axis)
            per_size = 1 / (sizes + 1e-30 * sizes.max() + 1e-300)
            bend = sums.derivative(axis) @ per_size
            floor = xp.ones(len(bend)) if even is None else even.derivative(axis) @ per_size + 1e-300
            share = bend / floor
            row_weights.append(floor * (share + share.mean()) + 1e-12 * bend.mean() + 1e-100)
        grams = [(f.T * (w / w.mean())) @ f.conj() for f, w in zip(factors, row_weights, strict=True)]
        others = to_host(xp.stack([product(grams[k] for k in range(order) if k != axis) for axis in range(order)]))
        lengths = np.sqrt(np.einsum("kii->ki", others).real)
        lengths = np.maximum(lengths, 1e-10 * lengths.max(axis=1, keepdims=True) + 1e-100)
        cosines = others / (lengths[:, :, None] * lengths[:, None])
        cosines[:, range(len(lengths[0])), range(len(lengths[0]))] = 1 + RIDGE
        whitening = np.linalg.inv(np.linalg.cholesky(cosines)) / lengths[:, None]
        self.whitening = xp.asarray(whitening.astype(self.dtype))
        self.whitening_adjoint = xp.asarray(np.ascontiguousarray(whitening.conj().mT, self.dtype))
        total = max(float(sums.totals[0]), 1e-30)
        unit = (self.p - 1) / (factors[0].shape[1] * total)
        self.row_scale = (error * (xp.concatenate(row_weights) * unit) ** -0.5).astype(self.real)[:, None]
        return total

    def _evaluate(self, stacked: Array, scale: float, ceiling: float = math.inf) -> Point:
        """The gradient is left out where the value is above the ceiling."""
        for _ in range(2):
            sums = self.target.penalty(self.split(stacked), self.level, scale, Derivative.SLOPE)
            total, top = to_host(sums.totals).tolist()
            if not 0 < top < 1e-12 ** (1 / self.p):
                break
            scale *= top  # the powers underflowed
        if not (0 < total < math.inf):
            return Point(stacked, math.inf, math.inf, 0.0 if top == 0 == total else math.inf, None)
        norm = scale * max(total ** (1 / self.p), top)
        value, pull = math.log(norm), None
        if self.restraint is not None:
            pull = stacked * self.restraint
            energy, order = float(self.xp.vdot(stacked, pull).real), self.target.order
            value += min(energy, 1e30) ** order
            pull *= min(2 * order * min(energy, 1e6) ** (order - 1) * scale * total, 1e30)
        if not value <= ceiling:
            return Point(stacked, value, norm, top * scale, None)
        gradient = self.xp.empty_like(stacked)
        for axis, rows in enumerate(self.rows):
            slope = sums.derivative(axis) if pull is None else sums.derivative(axis) + pull[rows]
            self.xp.matmul(slope, self.whitening_adjoint[axis], out=gradient[rows])
        gradient *= self.row_scale * (1 / (scale * total))
        return Point(stacked, value, norm, top * scale, gradient.view(self.real).ravel())

    def step(self) -> bool:
        """One L-BFGS step with backtracking. False where no descent is left."""
        here = self.point
        if self.descent is None:
            return False
        direction, slope = self.descent.direction()
        if not slope < 0:
            self.descent.forget()
            direction, slope = self.descent.direction()
        if not -math.inf < slope < -(1e-8 if self.real == np.float32 else 1e-13):
            return False
        change, scaled = self.xp.empty_like(here.stacked), direction.view(self.dtype).reshape(here.stacked.shape)
        for axis, rows in enumerate(self.rows):
            self.xp.matmul(scaled[rows], self.whitening[axis], out=change[rows])
        change *= self.row_scale
        length = 1.0
        for _ in range(8):
            trial = self._evaluate(here.stacked + change, here.norm, here.value + 1e-4 * length * slope)
            if trial.gradient is not None:
                self.descent.update(direction if length == 1 else length * direction, length * slope, trial.gradient)
                self.point = trial
                return True
            shorter = min(0.5, max(0.1, -0.5 * length * slope / (trial.value - here.value - length * slope)))
            length *= shorter
            change *= shorter
        return False
