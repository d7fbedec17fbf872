"""A real x for complex data.

|r| is the largest of Re(turn * r) over all turns of size 1. So a real fit on a few turned rows bounds the error from
below, and each round adds the worst rows at their present phases.
"""

import numpy as np

from ..._backends.interface import Backend, FitBatch, FitOutput, Status, share
from ..._backends.verdict import ACCEPTED_GAPS
from ..._core.arrays import Array, MaybeArray, namespace
from ..._core.linalg import apply
from ..residuals import evidence_for, weighted
from ..task import Task

_MOST_ROUNDS = 80


def _rows_of(array: Array, rows: Array) -> Array:
    return array[namespace(rows).arange(len(rows))[:, None] % len(array), rows]


def _worst_rows(sizes: Array, count: int) -> Array:
    """Local peaks first: on smooth data the highest rows are neighbours."""
    xp, scores = namespace(sizes), sizes.copy()
    is_peak = (sizes[:, 1:-1] >= sizes[:, :-2]) & (sizes[:, 1:-1] >= sizes[:, 2:])
    scores[:, 1:-1] *= xp.where(is_peak, 1, 0.9)
    return xp.argsort(-scores, axis=1)[:, :count]


class _Turns:
    """The rows and turns that stand for the live problems."""

    def __init__(self, first: FitOutput, count: int) -> None:
        xp = namespace(first.support)
        self.rows = xp.maximum(first.support, 0) % count
        self.turns = xp.where(first.support < count, 1 + 0j, -1j)
        self.support: MaybeArray = None

    def extend(self, residual: Array, count: int) -> None:
        xp, width = namespace(residual), self.rows.shape[1]
        rows = _worst_rows(abs(residual), count)
        values = _rows_of(residual, rows)
        turns = (values.conj() + (values == 0)) / (abs(values) + (values == 0))
        self.rows, self.turns = xp.concatenate([self.rows, rows], 1), xp.concatenate([self.turns, turns], 1)
        if self.support is not None:  # limits are counted after the rows
            self.support = xp.where(self.support >= width, self.support + rows.shape[1], self.support)

    def keep(self, flags: Array) -> None:
        self.rows, self.turns, self.support = self.rows[flags], self.turns[flags], share(self.support, flags)

    def certificate(self, batch: FitBatch, found: FitOutput) -> tuple[Array, Array]:
        """In terms of the whole problem."""
        xp, width = namespace(self.rows), self.rows.shape[1]
        cut = xp.clip(found.support, 0, width - 1)
        is_limit = found.support >= width
        rows = _rows_of(self.rows, cut)
        turns = _rows_of(self.turns, cut).conj() * (1 if batch.weights is None else _rows_of(batch.weights, rows))
        support = xp.where(is_limit, found.support - width + batch.data.shape[1], xp.where(found.support < 0, -1, rows))
        order = xp.argsort(xp.where(support < 0, 2**62, support), axis=1)
        return _rows_of(support, order), _rows_of(found.dual * xp.where(is_limit, 1, turns), order)


def _by_cuts(backend: Backend, batch: FitBatch) -> FitOutput:
    xp, limits = backend.xp, (batch.limit_rows, batch.limit_values)
    V, a = (weighted(batch, array.astype(complex, copy=False)) for array in (batch.basis, batch.data))
    first = backend.fit(
        FitBatch(xp.concatenate([V.real, V.imag], 1), xp.concatenate([a.real, a.imag], 1), None, *limits)
    )
    cuts = _Turns(first, a.shape[1])
    live = xp.arange(len(a))
    x = first.x.copy()
    output = first._replace(dual=xp.zeros(first.dual.shape, complex))
    output.error[...], output.lower_bound[...], output.support[...] = np.inf, 0, -1
    is_open = output.status <= Status.UNCONVERGED
    output.status[is_open] = Status.UNCONVERGED
    for _ in range(_MOST_ROUNDS):
        live, x = live[is_open], x[is_open]
        if not len(live):
            break
        cuts.keep(is_open)
        own, own_V = batch.part(live), share(V, live)
        cuts.extend(a[live] - apply(own_V, x + 0j), 2 * V.shape[2] + 4)
        basis = (_rows_of(own_V, cuts.rows) * cuts.turns[..., None]).real
        data = (_rows_of(a[live], cuts.rows) * cuts.turns).real
        found = backend.fit(FitBatch(basis, data, None, own.limit_rows, own.limit_values, x, cuts.support))
        is_usable = found.status <= Status.UNCONVERGED
        x, cuts.support = xp.where(is_usable[:, None], found.x, x), found.support
        rounded = x.astype(np.float32).astype(float) if batch.single else x
        evidence = evidence_for(own, rounded + 0j)
        is_lower, is_higher = evidence.error < output.error[live], found.lower_bound > output.lower_bound[live]
        is_lower &= (found.status == Status.CONVERGED) | (output.error[live] == np.inf)
        output.x[live[is_lower]], output.error[live[is_lower]] = rounded[is_lower], evidence.error[is_lower]
        for field, values in zip(output[2:5], (found.lower_bound, *cuts.certificate(own, found)), strict=True):
            field[live[is_higher]] = values[is_higher]
        output.iterations[live] += found.iterations
        gap = output.error[live] - output.lower_bound[live]
        output.status[live[gap <= evidence.allowed_gap(batch.single, ACCEPTED_GAPS[1])]] = Status.CONVERGED
        is_open = is_usable & ~(gap <= evidence.allowed_gap(batch.single, ACCEPTED_GAPS[1] / 30))
    return output._replace(lower_bound=xp.minimum(output.lower_bound, output.error))


def takes(task: Task) -> bool:
    return task.real_x


def solve(task: Task, _: FitOutput | None) -> FitOutput:
    """The dual is complex, and only the real part of its sum with the basis vanishes."""
    with np.errstate(all="ignore"):  # the status reports what is not finite
        return _by_cuts(task.backend, task.batch)
