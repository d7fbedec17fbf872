"""Many functions of one variable on one basis, as batches of fits.

`f` gives all functions at every point that it is asked for, so it is sampled on one grid. A peak of a smooth error is
then found by interpolating the grid; only where that is not exact to rounding is `f` called again.
"""

from typing import NamedTuple

import numpy as np

from ..._backends import select_backend
from ..._backends.interface import FitBatch, FitOutput, Status
from ..._backends.verdict import ROUNDING_UNITS, Evidence
from ..._core.linalg import EPS
from ..._core.resources import cached_entries
from ..._core.types import UserFunction
from ..._solvers import table as methods
from ..._solvers.task import Task
from ..core.bases import MOST_ENTRIES
from ..core.peaks import grid_for, zoom
from ..core.request import Request
from .approximant import Approximant

_STENCIL = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])
_MOST_ROUNDS = 8
_CACHED_ENTRIES = 2 * cached_entries()


class _Peaks(NamedTuple):
    owner: np.ndarray
    place: np.ndarray
    error: np.ndarray  # weighted and signed
    weight: np.ndarray
    doubt: np.ndarray  # of the error, from interpolation


def _newton_form(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    table = values.copy()
    for k in range(1, len(nodes)):
        table[k:] = (table[k:] - table[k - 1]) / (nodes[k:] - nodes[k - 1])
    return table


def _evaluated(nodes: np.ndarray, table: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value and two derivatives."""
    value, slope, bend = table[-1], 0 * t, 0 * t
    for node, entry in zip(nodes[-2::-1], table[-2::-1], strict=True):
        value, slope, bend = value * (t - node) + entry, slope * (t - node) + value, bend * (t - node) + 2 * slope
    return value, slope, bend


class Batch:
    def __init__(self, request: Request, basis: UserFunction) -> None:
        self.request, self.basis, self.domain = request, basis, request.domain
        self.unknowns = self.rows(self.domain.pieces[0].T[[0, 1, 1, 1, 1]]).shape[1]
        self.grid = grid_for(self.domain, self.unknowns, request.samples, self._sampled)
        self.V, self.t = self.rows(self.grid.points), self.grid.points[:, 0]
        ends = np.cumsum([len(axes[0]) for axes in self.grid.axes])
        self.first, self.last = np.r_[0, ends[:-1]], ends - 1

    def _sampled(self, points: np.ndarray) -> np.ndarray:
        self.values = self.domain.sample_batch(self.request.f, points)
        return self.values

    def rows(self, points: np.ndarray) -> np.ndarray:
        return self.domain.sample(self.basis, points.reshape(-1, 1), "basis", rows=True)

    def _exactly(self, owner: np.ndarray, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted errors of these functions at a point for each, and the weights."""
        points, where = np.unique(t, return_inverse=True)
        values = np.empty(len(t))
        for first in range(0, len(points), step := max(MOST_ENTRIES // len(self.values), 1)):
            some = (where >= first) & (where < first + step)
            found = self.domain.sample_batch(self.request.f, points[first : first + step, None])
            values[some] = found[owner[some], where[some] - first]
        weights = self.request.weights(t[:, None], values)
        weights = np.ones(len(t)) if weights is None else weights
        return weights * (values - (self.rows(t) * x[owner]).sum(axis=1)), weights

    def _local_maxima(self, live: np.ndarray, x: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Their functions, their pieces, the indices of the grid around them, and the errors there."""
        found = []
        for some in np.array_split(live, len(live) * len(self.t) // _CACHED_ENTRIES + 1):
            errors = self.values[some] - x[some] @ self.V.T
            if weights is not None:
                errors *= weights[some] if weights.ndim > 1 else weights
            sizes = abs(errors)
            rises = sizes[:, 1:] > sizes[:, :-1]
            is_peak = sizes >= 0.3 * sizes.max(axis=1, keepdims=True, initial=0)
            is_inside = np.ones(len(self.t) - 1, bool)
            is_inside[self.last[:-1]] = False
            is_peak[:, 1:] &= rises | ~is_inside
            is_peak[:, :-1] &= ~(rises & is_inside)
            row, column = np.divmod(np.flatnonzero(is_peak), len(self.t))
            piece, count = np.searchsorted(self.last, column), len(_STENCIL)
            start = np.clip(column - count // 2, self.first[piece], self.last[piece] - count + 1)
            around = start + (column - start + _STENCIL[:, None]) % count  # the peak first, and then by distance
            found.append((some[row], piece, around, errors[row, around]))
        return tuple(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))

    def peaks(self, live: np.ndarray, x: np.ndarray, weights: np.ndarray | None, noise: np.ndarray) -> _Peaks:
        owner, piece, around, errors = self._local_maxima(live, x, weights)
        nodes, enough = self.t[around], 2 * noise[owner] + 1e-3 * self.request.tol * abs(errors[0])
        is_beside = abs(around - around[0]) <= 1
        low = np.where(is_beside, nodes, np.inf).min(axis=0)
        high = np.where(is_beside, nodes, -np.inf).max(axis=0)
        is_flat = abs((errors - errors[0]) * is_beside).max(axis=0) <= enough
        is_flat |= (around[0] == self.first[piece]) | (around[0] == self.last[piece])  # the grid is graded there
        table, t = _newton_form(nodes, errors), nodes[0]
        for _ in range(4):
            _, slope, bend = _evaluated(nodes, table, t)
            t = np.where(bend * errors[0] < 0, np.clip(t - slope / bend, low, high), t)
        t = np.where(is_flat, nodes[0], t)
        error = _evaluated(nodes, table, t)[0]
        spans = np.cumprod(np.maximum(abs(low - nodes), abs(high - nodes)), axis=0)
        roughness = (abs(table[-2:]) * spans[-3:-1]).sum(axis=0) / 64
        doubt, error = np.where(is_flat, 0, roughness), np.where(is_flat, errors[0], error)
        weight = np.ones(len(t))
        if weights is not None:  # it only scales a row, whose error is known
            weight = weights[around[0]] if weights.ndim == 1 else weights[owner, around[0]]
            weight = weight * np.where(is_flat, 1, self._weight_ratio(weights, owner, around, nodes, t))
        if len(rough := np.flatnonzero(~(doubt <= enough))):
            t[rough] = zoom(
                lambda points, which: abs(self._exactly(owner[rough[which]], points[:, 0], x)[0]),
                nodes[0, rough, None],
                abs(errors[0, rough]),
                np.maximum(high - nodes[0], nodes[0] - low)[rough, None],
                self.domain.pieces[piece[rough]],
                enough[rough],
            )[0][:, 0]
            (error[rough], weight[rough]), doubt[rough] = self._exactly(owner[rough], t[rough], x), 0
        return _Peaks(owner, t, error, weight, doubt)

    @staticmethod
    def _weight_ratio(
        weights: np.ndarray, owner: np.ndarray, around: np.ndarray, nodes: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        near = weights[around] if weights.ndim == 1 else weights[owner, around]
        return np.asarray(_evaluated(nodes, _newton_form(nodes, near / near[0]), t)[0])

    def _highest(self, peaks: _Peaks, live: np.ndarray) -> np.ndarray:
        """For each live function, the indices of as many of its highest peaks; the last may repeat."""
        order = np.lexsort((-abs(peaks.error), peaks.owner))
        counts = np.bincount(peaks.owner)[live]
        width = min(counts.max(), 2 * self.unknowns + 4)
        return np.asarray(
            order[(np.cumsum(counts) - counts)[:, None] + np.minimum(np.arange(width), counts[:, None] - 1)]
        )

    def _fitted(self, batch: FitBatch) -> FitOutput:
        """What this leaves unproven is tried again as a single function."""
        backend = select_backend(self.request.backend)
        return methods.solve(Task(backend, batch.on(backend)), falls_back=False).output.on_host()

    def solve(self) -> Approximant | None:
        """None where the functions need more than this can do. Some of the result may be unconverged."""
        request, count = self.request, self.unknowns
        values = self.values if request.samples is None else self._sampled(self.grid.points)
        has_zeros = request.relative and not (abs(values).min(axis=1) > 1e-9 * abs(values).max(axis=1)).all()
        if (
            "c" in (values.dtype.kind, self.V.dtype.kind)
            or has_zeros
            or (request.relative and np.ptp(np.sign(values), axis=1).any())
        ):
            return None
        weights = request.weights(self.grid.points, values)
        output = self._fitted(FitBatch(self.V[None], values, None if weights is None else np.atleast_2d(weights)))
        x, lower, live = output.x, output.lower_bound, np.arange(len(values))
        support = np.where(output.support < 0, output.support[:, :1], output.support)
        scale = (
            np.ones(support.shape)
            if weights is None
            else np.broadcast_to(weights, values.shape)[live[:, None], support]
        )
        t, V, a = self.t[support], self.V[support] * scale[..., None], values[live[:, None], support] * scale
        proof = np.where(output.support < 0, np.nan, t)
        top_rows = abs(self.V).max(axis=0) * (1 if weights is None else weights.max(axis=-1, keepdims=True))
        size = (
            np.maximum(values.max(axis=1), -values.min(axis=1))
            if weights is None
            else abs(values * weights).max(axis=1)
        )
        error = np.full(len(x), np.inf)
        converged = np.zeros(len(x), bool)
        doubt = np.zeros(len(x))
        terms = size + (abs(x) * top_rows).sum(axis=1)
        unit = 2 + count / ROUNDING_UNITS
        for round_ in range(1, _MOST_ROUNDS + 1):
            peaks = self.peaks(live, x, weights, EPS * terms)
            np.maximum.at(doubt, peaks.owner, peaks.doubt)
            highest = self._highest(peaks, live)
            error[live] = abs(peaks.error[highest[:, 0]]) + doubt[live]
            evidence = Evidence(error[live], unit * size[live], unit * terms[live])
            gap = (error - lower)[live]
            converged[live] = gap <= evidence.allowed_gap(False, request.tol)
            is_open = ~converged[live]
            if round_ == _MOST_ROUNDS or not is_open.any():
                break
            live, highest = live[is_open], highest[is_open]
            rows = self.rows(peaks.place[highest]).reshape(*highest.shape, count) * peaks.weight[highest][..., None]
            new = peaks.place[highest], rows, peaks.error[highest] + (rows @ x[live, :, None])[..., 0]
            t, V, a = (np.concatenate([old[is_open], own], axis=1) for old, own in zip((t, V, a), new, strict=True))
            output = self._fitted(FitBatch(V, a, start_x=x[live]))
            is_solved = output.status == Status.CONVERGED
            solved, support = live[is_solved], output.support[is_solved]
            x[solved], lower[solved] = output.x[is_solved], np.maximum(output.lower_bound[is_solved] - doubt[solved], 0)
            proof[solved] = np.where(support < 0, np.nan, np.take_along_axis(t[is_solved], support, 1))
        lower, points = np.minimum(lower, error), np.sort(proof, axis=1)
        return Approximant(x, error, lower, points, converged, round_, self.basis, self.domain, request.relative)
