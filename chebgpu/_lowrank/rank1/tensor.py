"""Rank 1 for a real tensor: alternating fits from many sign patterns, with LP corrections where they stall."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator

import numpy as np

from ..._backends.interface import FitBatch, Status
from ..._core.arrays import to_host
from .matrix import MatrixSearch
from .workbench import Parts, Stop, Workbench

MOST_PATTERNS = 128
CORRECTED = 16  # the best patterns after alternating


class TensorSearch:
    def __init__(self, bench: Workbench, deadline: float) -> None:
        self.bench, self.xp, self.deadline, self.rng = bench, bench.xp, deadline, bench.rng
        self.best, self.error, self.history = bench.zeros(), bench.size, [bench.size]
        self.lower_bound, self.optimal = 0.0, False

    def _offer(self, factors: Parts, error: float) -> None:
        if error < self.error:
            self.best, self.error = factors, error
            self.history.append(error)
        if time.monotonic() >= self.deadline:
            raise Stop

    def _alternate(self, factors: Parts) -> tuple[Parts, float]:
        factors, error = self.bench.swept(factors, 2)
        self._offer(factors, error)
        return factors, error

    def _starts(self) -> Iterator[Parts]:
        """The first factor is fitted first, and the sign of each factor's first entry is free."""
        bench, xp = self.bench, self.xp
        for _ in range(4):
            yield bench.least_squares(20)
        free = sum(bench.shape[1:]) - (len(bench.shape) - 1)
        if 2**free <= MOST_PATTERNS:
            for signs in itertools.product((1.0, -1.0), repeat=free):
                parts = np.split(np.array(signs), np.cumsum([n - 1 for n in bench.shape[1:-1]]))
                yield [bench.zeros()[0], *(xp.asarray(np.r_[1.0, part][:, None]) for part in parts)]
            return
        for share in itertools.islice(itertools.cycle((0.5, 2 / free, 0.15)), MOST_PATTERNS):
            flips = [xp.asarray(np.where(self.rng.random((n, 1)) < share, -1.0, 1.0)) for n in bench.shape]
            yield [xp.where(factor < 0, -flip, flip) for factor, flip in zip(self.best, flips, strict=True)]

    def _correct(self, factors: Parts, error: float) -> None:
        """Steps in all factors at once, from the minimax fit of the largest residuals by their linearisation."""
        xp, shape = self.xp, self.bench.shape
        unknowns, radius = sum(shape), 0.3
        box = xp.concatenate([xp.eye(unknowns), -xp.eye(unknowns)])[None]
        for _ in range(100):
            factors = self.bench.balanced(factors)
            residual = (self.T - self.bench.expand(factors)).ravel()
            chosen = xp.argsort(-abs(residual))[: 40 * unknowns]
            index = xp.unravel_index(chosen, shape)
            values = [factor[at] for factor, at in zip(factors, index, strict=True)]
            blocks = [
                (at[:, None] == xp.arange(shape[k])) * math.prod(values[:k] + values[k + 1 :])
                for k, at in enumerate(index)
            ]
            limits = xp.full((1, 2 * unknowns), -radius)
            step = self.bench.backend.fit(
                FitBatch(xp.concatenate(blocks, axis=1)[None], residual[chosen][None], None, box, limits)
            )
            if (
                int(step.status[0]) > Status.UNCONVERGED
                or (promised := error - float(step.error[0])) <= 1e-11 * error + 1e-15
            ):
                return
            ends = itertools.pairwise([0, *itertools.accumulate(shape)])
            moved = [factor + step.x[0, first:last, None] for factor, (first, last) in zip(factors, ends, strict=True)]
            trial, trial_error = self._alternate(moved)
            radius *= 2 if error - trial_error > 0.7 * promised else 1 if error - trial_error > 0.2 * promised else 0.25
            if trial_error < error:
                factors, error = trial, trial_error

    def _bound_by_unfoldings(self) -> None:
        """Each unfolding of a tensor of rank 1 is a matrix of rank 1."""
        for axis, length in enumerate(self.bench.shape):
            matrix = self.xp.ascontiguousarray(self.xp.moveaxis(self.T, axis, 0)).reshape(length, -1)
            unfolded = self.bench.of(matrix)
            search = MatrixSearch(unfolded, time.monotonic() + min(2.0, (self.deadline - time.monotonic()) / 10))
            with contextlib.suppress(Stop):
                search.run()
            self.lower_bound = max(self.lower_bound, unfolded.unscaled(search.lower_bound))

    def run(self) -> None:
        self.T = self.bench.dense()
        starts = self._starts()
        ends = [self._alternate(next(starts))]
        self._bound_by_unfoldings()
        ends += map(self._alternate, starts)
        patterns: dict[bytes, tuple[Parts, float]] = {}
        for factors, error in sorted(ends, key=lambda end: end[1]):
            flipped = np.concatenate([column * column[abs(column).argmax()] < 0 for column in map(to_host, factors)])
            patterns.setdefault(flipped.tobytes(), (factors, error))
        for factors, error in itertools.islice(patterns.values(), CORRECTED):
            self._correct(factors, error)
