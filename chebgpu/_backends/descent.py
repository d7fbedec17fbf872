"""The long vectors of L-BFGS, in variables that a preconditioner whitens. The host decides on a few numbers."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, Namespace, to_host

# The rows of the vectors: the last steps, the changes of the gradient over them, and these; as in jobs.h.
MEMORY = 6
OLD_GRADIENT, STEP, GRADIENT = range(2 * MEMORY, 2 * MEMORY + 3)
MOST_ENERGY, MOST_PULL = 1e6, 1e30


class Preconditioner(NamedTuple):
    """A point is the entries of some real matrices in a row. A step S moves each by row_scale * (S @ whitening)."""

    heights: Sequence[int]
    whitening: Sequence[np.ndarray]
    row_scale: Array
    # The objective gains energy^restraint_power, with energy = sum(restraint * point²) by rows.
    restraint: Array | None
    restraint_power: int
    # An entry at 0 whose slope points below it is held there, and a step is cut off at 0.
    is_nonnegative: bool = False


class Measurement(NamedTuple):
    total: float
    top: float
    energy: float
    products: np.ndarray  # of the gradient with each vector


class Descent:
    def __init__(self, xp: Namespace, preconditioner: Preconditioner) -> None:
        self.xp, self.preconditioner = xp, preconditioner
        self.shapes = list(zip(preconditioner.heights, map(len, preconditioner.whitening), strict=True))
        self.starts = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        self.first_rows = [0, *itertools.accumulate(preconditioner.heights)]
        self.vectors = xp.zeros((GRADIENT + 1, self.starts[-1]), preconditioner.row_scale.dtype)
        self.is_free, self.will_be_free = (
            xp.ones(self.starts[-1] * preconditioner.is_nonnegative, bool) for _ in range(2)
        )
        self._prepare()

    def _prepare(self) -> None:
        self.whitening = [self.xp.asarray(matrix) for matrix in self.preconditioner.whitening]
        self.row_scale = self._spread(self.preconditioner.row_scale)
        restraint = self.preconditioner.restraint
        self.restraint = None if restraint is None else self._spread(restraint)

    def _spread(self, by_rows: Array) -> Array:
        flat = self.xp.empty(self.starts[-1], by_rows.dtype)
        for matrix, rows in zip(self._matrices(flat), itertools.pairwise(self.first_rows), strict=True):
            matrix[...] = by_rows[slice(*rows), None]
        return flat

    def _matrices(self, flat: Array) -> list[Array]:
        return [
            flat[a:b].reshape(shape) for a, b, shape in zip(self.starts, self.starts[1:], self.shapes, strict=False)
        ]

    def place(self, point: Array) -> Array:
        """Makes this point the trial, before the first step."""
        self.here = self.trial = point
        return point

    def propose(self, mix: np.ndarray) -> Array:
        """The trial that this mix of the vectors leads to, as a new array."""
        step, self.trial = self.vectors[STEP], self.xp.empty_like(self.here)
        self.xp.matmul(self.xp.asarray(mix.astype(step.dtype)), self.vectors[:STEP], out=step)
        for matrix, whitening, out in zip(
            self._matrices(step), self.whitening, self._matrices(self.trial), strict=True
        ):
            self.xp.matmul(matrix, whitening, out=out)
        self.trial *= self.row_scale
        self.trial += self.here
        if self.preconditioner.is_nonnegative:
            self.trial = self.xp.maximum(self.trial, 0) * self.is_free
        return self.trial

    def measure(self, slopes: Sequence[Array], totals: Array, scale: float) -> Measurement:
        """Takes the p-norm's totals and slopes at the trial."""
        (total, top), gradient, energy = to_host(totals).tolist(), self.vectors[GRADIENT], 0.0
        if not 0 < total < math.inf:
            return Measurement(total, top, energy, np.full(GRADIENT + 1, np.nan))
        slopes = [slope.reshape(shape) for slope, shape in zip(slopes, self.shapes, strict=True)]
        if self.restraint is not None:
            pull, power = self.trial * self.restraint, self.preconditioner.restraint_power
            energy = float(self.xp.vdot(self.trial, pull))
            pull *= min(2 * power * np.float64(min(energy, MOST_ENERGY)) ** (power - 1) * scale * total, MOST_PULL)
            slopes = [slope + own for slope, own in zip(slopes, self._matrices(pull), strict=True)]
        if self.preconditioner.is_nonnegative:
            self.will_be_free = (self.trial > 0) | (self.xp.concatenate([slope.ravel() for slope in slopes]) < 0)
            slopes = [slope * free for slope, free in zip(slopes, self._matrices(self.will_be_free), strict=True)]
        for slope, whitening, out in zip(slopes, self.whitening, self._matrices(gradient), strict=True):
            self.xp.matmul(slope, whitening.T, out=out)
        gradient *= self.row_scale
        gradient *= 1 / (scale * total)
        return Measurement(total, top, energy, to_host(self.vectors @ gradient).astype(float))

    def accept(self, slot: int) -> None:
        """Moves to the trial, and stores its step in this slot."""
        self.here, self.is_free, vectors = self.trial, self.will_be_free, self.vectors
        vectors[slot] = vectors[STEP]
        self.xp.subtract(vectors[GRADIENT], vectors[OLD_GRADIENT], out=vectors[MEMORY + slot])
        vectors[OLD_GRADIENT] = vectors[GRADIENT]
