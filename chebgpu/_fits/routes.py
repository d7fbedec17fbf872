"""The ways from a request to the kernel: whole problems, working sets, or the workers of a cluster."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, adopt, is_single, working_dtype
from .._backends.interface import Backend, FitBatch, FitOutput
from .._checks import as_number
from .._resources import require_memory
from .._sources import open_source
from .._sources.blocks import Block
from .._sources.cluster import client_of
from .._sources.survey import survey
from .request import Request
from .rescue import solve
from .residuals import remeasured, with_limits_checked
from .sparse_route import solve_sparse, sparse_basis
from .variants.complex import Equalities, tidy_certificate
from .variants.real import solve_real
from .variants.strict import make_strict
from .wide import with_wide_start
from .working_sets import candidate_count, fit_by_working_sets

_SMALL = 32 << 20  # bytes; below this nothing is worth planning


def _memory(request: Request, memory_limit: float | None) -> int:
    if memory_limit is None:
        return request.backend.free_memory() // 2
    return int(min(as_number(memory_limit, "memory_limit", 1), 2**62))


def solve_all(request: Request, memory_limit: float | None) -> Iterator[tuple[slice, FitOutput, Array]]:
    if (V := sparse_basis(request)) is None:
        return _solve_dense(request, memory_limit)
    limit, problems = _memory(request, memory_limit), request.problems

    def densely(chunk: slice) -> tuple[slice, FitOutput, Array]:
        problems.check_finite(chunk.start)
        purpose = f"a fit on {problems.unknowns} nearly dependent sparse columns"
        require_memory(32 * request.planes**2 * problems.rows * problems.unknowns, limit, purpose)
        return _solve_whole(request, chunk)

    return solve_sparse(request, V, limit, densely)


def _solve_dense(request: Request, memory_limit: float | None) -> Iterator[tuple[slice, FitOutput, Array]]:
    """Chooses between whole problems in the kernel and working sets, by the memory that each needs."""
    problems, backend = request.problems, request.backend
    rows, unknowns = request.planes * problems.rows, request.planes * problems.unknowns
    own_basis = math.prod(problems.V.shape[:-2]) > 1
    shared = not own_basis and (problems.weights is None or problems.weights.size == problems.rows)
    workspace = backend.fit_workspace(rows, unknowns, problems.count, shared) + 8 * rows * unknowns
    loaded = 8 * rows * ((1 if shared else 2) + (unknowns if own_basis else 0) + (4 if request.limits else 0))
    loaded += 16 * rows + 400 * unknowns**2 if request.is_mixed else 0
    is_remote = len(problems.a.shape) == 2 and problems.a.shape[:1] == problems.shape and client_of(problems.a)
    is_remote = (
        bool(is_remote) and not own_basis and not request.is_mixed and not (problems.is_complex and request.has_limits)
    )
    if is_remote and problems.a.numblocks[1] == 1 and 16 * rows <= backend.panel_bytes:
        yield _solve_on_workers(request)
        return
    if memory_limit is None and workspace + problems.count * loaded < _SMALL and not is_remote:
        yield _solve_whole(request, slice(0, problems.count))
        return
    limit = _memory(request, memory_limit)
    panel = min(backend.panel_bytes, limit // 8)
    given = sum(math.prod(array.shape) * array.dtype.itemsize for array in (problems.V, problems.a))
    needs_whole = request.strict or (problems.is_complex and request.has_limits) or rows < 8 * candidate_count(unknowns)
    is_tall = workspace + loaded > min(limit // 2, max(given, 2 * _SMALL))
    if needs_whole or request.is_mixed or not (is_tall or is_remote):
        require_memory(workspace + loaded, limit, f"a fit of {problems.rows} rows and {problems.unknowns} columns")
        yield from (_solve_whole(request, chunk) for chunk in problems.chunks(panel // loaded))
        return
    per_problem = 64 * 8 * candidate_count(unknowns)
    require_memory(32 * candidate_count(unknowns) * unknowns * 8, limit, f"a fit of {problems.unknowns} columns")
    together = not own_basis and problems.a.shape[:-1] == problems.shape and len(problems.shape) == 1
    for chunk in problems.chunks(limit // 2 // per_problem if together else 1):
        yield _solve_tall(request, chunk, together, panel)


def _solve_whole(request: Request, chunk: slice) -> tuple[slice, FitOutput, Array]:
    problems = request.problems
    batch = problems.load(chunk)
    batch.start_x = request.each(request.start_x, chunk, request.wide)
    batch.start_support = request.each(request.start_support, chunk, np.int64)
    if request.has_limits and request.has_complex_x:
        return _solve_with_equalities(request, chunk, batch)
    batch = replace(batch, **request.limits_of(chunk)) if request.has_limits else batch
    output = (
        solve_real(request.backend, batch) if request.is_mixed else _exchange(request.backend, batch, request.strict)
    )
    output, limit_dual = request.tidied(chunk, output)
    return chunk, remeasured(batch, output) if request.limits and request.limits.bounds else output, limit_dual


def _solve_with_equalities(request: Request, chunk: slice, batch: FitBatch) -> tuple[slice, FitOutput, Array]:
    assert request.limits
    matrix = request.problems.flat(request.limits.ranges.matrix, 2, chunk, request.wide)
    equalities = Equalities(request.backend, matrix, request.each(request.limits.ranges.low, chunk, request.wide))
    output = _exchange(request.backend, equalities.reduce(batch), request.strict)
    request.problems.check_status(output.status, chunk.start)
    output, dual = equalities.restore(request.backend, batch, tidy_certificate(request.backend, output))
    return chunk, remeasured(batch, output), dual


def _solve_tall(request: Request, chunk: slice, together: bool, panel_bytes: int) -> tuple[slice, FitOutput, Array]:
    problems, backend, count = request.problems, request.backend, chunk.stop - chunk.start
    V = problems.of_one(problems.V, 2, chunk.start)
    if together:
        data = problems.a if count == problems.count else _Rows(problems.a, chunk)
        weights = problems.weights
        weights = weights[chunk] if weights is not None and weights.size > problems.rows else weights
    else:
        data = _Rows(problems.of_one(problems.a, 1, chunk.start), None)
        weights = problems.of_one(problems.weights, 1, chunk.start)
    # A panel of the data comes with one of V.
    source = open_source(backend, request.backend_name, data, weights, panel_bytes * count // (count + V.shape[1]), 0)
    try:
        survey(source, "a")
    except ValueError:
        for problem in range(chunk.start, chunk.stop):
            problems.check_finite(problem)  # names the position in the caller's array
        raise
    start = request.each(request.start_x, chunk, request.wide)
    start = backend.xp.zeros((count, problems.unknowns), request.wide) if start is None else start
    output = fit_by_working_sets(source, [start, V], 0, single=is_single(problems.dtype), **request.limits_of(chunk))
    return chunk, *request.tidied(chunk, output)


def _solve_on_workers(request: Request) -> tuple[slice, FitOutput, Array]:
    problems, everything = request.problems, slice(0, request.problems.count)
    basis = problems.flat(problems.V, 2, everything, problems.kernel_dtype(problems.V))
    shared = FitBatch(basis, None, single=is_single(problems.dtype))
    own: dict[str, Any] = {
        "weights": problems.flat(problems.weights, 1, everything, np.float64),
        **request.limits_of(everything),
    }
    own["start_x"] = request.each(request.start_x, everything, request.wide)
    shared = replace(shared, **{name: value for name, value in own.items() if value is not None and len(value) == 1})
    own = {name: value for name, value in own.items() if value is not None and len(value) > 1}
    source = open_source(request.backend, request.backend_name, problems.a, None, request.backend.panel_bytes, 0)
    parts = source.map(_solve_block, [tuple(own.values()), None], shared, list(own), request.strict)
    return everything, *request.tidied(everything, FitOutput.joined(np, parts))


def _exchange(backend: Backend, batch: FitBatch, strict: bool) -> FitOutput:
    output = solve(backend, with_wide_start(backend, batch))
    if batch.limit_rows is not None:
        with np.errstate(all="ignore"):  # the status already reports what is not finite
            output = with_limits_checked(batch, output)
    return make_strict(backend, batch, output) if strict else output


def _solve_block(
    backend: Backend, block: Block, own: Any, shared: FitBatch, names: list[str], strict: bool
) -> FitOutput:
    """`own[0]` has the block's part of the named fields."""
    data = block.data.astype(np.result_type(block.data.dtype, shared.basis.dtype), copy=False)
    return _exchange(backend, replace(shared, data=data, **dict(zip(names, own[0], strict=True))), strict)


class _Rows:
    """Some rows of a matrix, or a vector as a matrix of one row, read only when a block is asked for."""

    def __init__(self, array: Any, rows: slice | None) -> None:
        self.array, self.rows, self.dtype = array, rows, working_dtype(array.dtype)
        self.shape = (rows.stop - rows.start if rows else 1, array.shape[-1])

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        if self.rows is None:
            return adopt(self.array[index[1]], "a")[None]
        return self.array[self.rows.start + index[0].start : self.rows.start + index[0].stop, index[1]]
