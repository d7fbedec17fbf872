"""Fits whose rows are too many or too far away for one kernel: solve on a few, scan all, add the worst."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, is_stored, to_host
from .._backends.interface import Backend, FitBatch, FitOutput, Status, share
from .._backends.verdict import Evidence
from .._linalg import EPS, apply
from .._sources.blocks import Block
from .._sources.candidates import Candidates, find_candidates
from .._sources.local import read
from .._sources.source import Source
from .rescue import solve

MOST_ROUNDS = 100


def candidate_count(unknowns: int) -> int:
    return 4 * unknowns + 16


def _basis_rows(backend: Backend, factors: Sequence[Any], position: Array, dtype: np.dtype) -> Array:
    """Rows of the Khatri-Rao product of the factors."""
    product = None
    for factor, index in zip(
        factors, backend.xp.unravel_index(position, tuple(f.shape[0] for f in factors)), strict=True
    ):
        if backend.holds(factor) and not is_stored(factor):
            rows = factor[index]
        else:
            wanted, where = np.unique(to_host(index), return_inverse=True)
            rows = backend.asarray(read(factor, wanted))[backend.asarray(where.reshape(index.shape))]
        product = rows if product is None else product * rows
    return product.astype(dtype, copy=False)  # type: ignore[union-attr]


def _solve(backend: Backend, others: Sequence[Any], position: Array, batch: FitBatch) -> tuple[FitOutput, Array]:
    """The fits on their working sets, and the size of the rounding in their residuals."""
    xp, used = backend.xp, batch.weights > 0
    basis = xp.where(used[..., None], _basis_rows(backend, others, position, batch.start_x.dtype), 0)
    output = solve(backend, replace(batch, basis=basis))
    with np.errstate(all="ignore"):
        terms = xp.where(used, batch.weights * (abs(batch.data) + apply(abs(basis), abs(output.x))), 0)
    return output, EPS * terms.max(axis=1)


def _scan(backend: Backend, block: Block, factors: Sequence[Any], axis: int, *arguments: Any) -> tuple[int, Candidates]:
    factors = [backend.asarray(read(factor, ...)) for factor in factors]
    return find_candidates(backend, block, factors, axis, *arguments)


def fit_by_working_sets(
    source: Source,
    factors: Sequence[Any],
    axis: int,
    *,
    limit_rows: Array = None,
    limit_values: Array = None,
    single: bool = False,
    between_rounds: Callable[[], None] = lambda: None,
) -> FitOutput:
    """Fit each slice along `axis` by the other factors, starting from factors[axis]."""
    xp = source.backend.xp
    x = factors[axis]
    others = [factor for k, factor in enumerate(factors) if k != axis]
    problems, unknowns = x.shape
    rows, count = math.prod(source.shape) // problems, candidate_count(unknowns)
    output = FitOutput.allocate(xp, problems, unknowns, x.dtype.kind == "c")
    output.x[...], output.support[...], output.iterations[...], output.error[...] = x, -1, 0, -1
    kept = Candidates.none(xp, problems, 0, x.dtype)
    live, rounding = xp.arange(problems), xp.zeros(problems)
    # Supports index the working sets until the end. Limits come after all that a set can hold.
    first_limit = count * MOST_ROUNDS

    def tasks(groups: list[slice]) -> Iterator[tuple[Any, ...]]:
        for group in groups:
            chosen = live[group]
            start = xp.where(output.support[chosen] >= first_limit, -1, output.support[chosen])
            limits = share(limit_rows, chosen), share(limit_values, chosen)
            batch = FitBatch(None, kept.value[group], kept.weight[group], *limits, output.x[chosen], start, single)
            yield others, kept.position[group], batch

    for round_ in range(MOST_ROUNDS + 1):
        found = Candidates.none(xp, len(live), count, x.dtype)
        scanned = [*others[:axis], output.x, *others[axis:]]
        for first, part in source.map(_scan, scanned, axis, source.shape, count, live):
            found.absorb(xp, first, part)
        error = xp.maximum(found.size.max(axis=1), 0)
        is_open = ~(error <= output.error[live] * (1 + 1e-11) + 4 * rounding[live])
        if round_:
            is_open &= output.status[live] <= Status.UNCONVERGED
        if round_:
            with np.errstate(invalid="ignore"):
                size = abs(xp.where(kept.weight > 0, kept.value * kept.weight, 0)).max(axis=1)
                allowed = Evidence(error, size, rounding[live] / EPS).allowed_gap(single)
            has_drifted = ~is_open & (error - output.error[live] > allowed)  # by the rounding of huge coefficients
            output.status[live] = xp.maximum(output.status[live], has_drifted * Status.UNCONVERGED)
        output.error[live] = xp.maximum(error, output.error[live])
        done = live[~is_open]
        within = output.support[done]
        if round_:
            position = xp.take_along_axis(kept.position[~is_open], xp.clip(within, 0, kept.position.shape[1] - 1), 1)
            within = xp.where(within >= first_limit, within - first_limit + rows, position)
            output.support[done] = xp.where(output.support[done] < 0, -1, within)
        live = live[is_open]
        if not len(live) or round_ == MOST_ROUNDS:
            break
        between_rounds()
        kept = Candidates(
            *(xp.concatenate([old[is_open], new[is_open]], axis=1) for old, new in zip(kept, found, strict=True))
        )
        width = kept.position.shape[1]
        step = max(1, source.panel_bytes // (32 * width * unknowns))
        groups = [slice(first, first + step) for first in range(0, len(live), step)]
        for group, (part, noise) in zip(groups, source.run(_solve, tasks(groups)), strict=True):
            chosen = live[group]
            support = xp.where(part.support >= width, part.support - width + first_limit, part.support)
            output.put(chosen, part._replace(support=support, iterations=part.iterations + output.iterations[chosen]))
            rounding[chosen] = noise
    output.status[live], output.support[live], output.dual[live], output.lower_bound[live] = (
        Status.UNCONVERGED,
        -1,
        0,
        0,
    )
    order = xp.argsort(xp.where(output.support < 0, 2**62, output.support), axis=1)
    return output._replace(
        support=xp.take_along_axis(output.support, order, 1), dual=xp.take_along_axis(output.dual, order, 1)
    )
