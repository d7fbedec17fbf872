"""`chebgpu.fit`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import nvtx

from .._arrays import Array, adopt, float_dtype, is_dask, is_single, namespace, working_dtype
from .._backends.interface import FitBatch, FitOutput, Status
from .._checks import as_number, check_finite, check_real
from .._linalg import largest
from .._resources import require_memory
from .._sources import open_source
from .._sources.survey import survey
from .complex import Equalities, check_equalities, tidy_certificate
from .complex_rescue import solve
from .limits import Limits
from .problems import Problems
from .residuals import remeasured
from .result import Fit
from .strict import make_strict
from .working_sets import candidate_count, fit_by_working_sets

_SMALL = 32 << 20  # bytes; below this nothing is worth planning


def fit(
    V: Any,
    a: Any,
    *,
    weights: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    strict: bool = False,
    start: Any = None,
    backend: str = "auto",
    memory_limit: float | None = None,
) -> Fit:
    """Minimise max(weights * |a - V x|) exactly, for one problem or a batch.

    Args:
        V: The basis, shape (..., n, r): one for the whole batch, or one for each problem.
        a: The data, shape (..., n). V and a may be complex, and may be on disk.
        weights: Not negative, shape (..., n). A row of weight 0, or a masked one, is dropped and may hold NaN.
        bounds: (lo, hi) for x; each is None, a number, or of shape (..., r).
        constraints: A scipy.optimize.LinearConstraint, a tuple (C, lo, hi) whose arrays may have batch
            axes, or a list of those. A complex fit takes equalities only.
        strict: Where many x are optimal, return the one that also minimises the next largest residuals.
        start: An earlier Fit, or an x, to start from.
        backend: "auto", "cuda", "cpu" or "numpy".
        memory_limit: Bytes of working memory. By default, half of what is free.

    Raises:
        InfeasibleError: No x satisfies the bounds and constraints.
    """
    problems = Problems(V, a, weights, backend)
    limits = None if bounds is None and constraints is None else Limits(bounds, constraints, problems.unknowns)
    with problems.backend.activate(), nvtx.annotate("fit", domain="chebgpu"):
        return _Fitting(problems, limits, start, strict, backend).run(memory_limit)


class _Fitting:
    def __init__(self, problems: Problems, limits: Limits | None, start: Any, strict: bool, backend_name: str) -> None:
        self.problems, self.limits, self.strict, self.backend_name = problems, limits, strict, backend_name
        self.backend, self.planes = problems.backend, 1 + problems.is_complex
        self.wide = float_dtype(problems.is_complex, False)
        self.has_limits = limits is not None and len(limits.origin) > 0
        if limits:
            check_equalities(limits) if problems.is_complex else limits.check_real()
            problems.include("the constraint matrix", limits.rows, 2)
            problems.include("the limits", limits.values, 1)
        self.start_x, self.start_support = self._checked_start(start)

    def _checked_start(self, start: Any) -> tuple[Array, Array]:
        if start is None:
            return None, None
        problems = self.problems
        x = adopt(start.x if isinstance(start, Fit) else start, "start")
        expected = (*problems.shape, problems.unknowns)
        if (
            x.shape[-1:] != expected[-1:]
            or x.ndim > len(expected)
            or not all(n in (1, m) for n, m in zip(x.shape[::-1], expected[::-1], strict=False))
        ):
            raise ValueError(f"start has x of shape {x.shape}, and this fit needs {expected}")
        check_finite(x, "start")
        if not problems.is_complex:
            check_real(x, "the start of a real fit")
        support = adopt(start.support, "start") if isinstance(start, Fit) else None
        if support is None or support.shape != (*x.shape[:-1], self.planes * problems.unknowns + 1):
            return x, None
        return x, namespace(support).where(support < problems.rows, support, -1)

    def _each(self, array: Array, chunk: slice, dtype: Any) -> Array:
        """An argument with a row for each problem, also where it is shared."""
        flat = self.problems.flat(array, 1, chunk, dtype)
        return None if flat is None else self.backend.xp.broadcast_to(flat, (chunk.stop - chunk.start, flat.shape[1]))

    def _limits(self, chunk: slice) -> dict[str, Array]:
        if not self.has_limits or self.problems.is_complex:
            return {}
        assert self.limits
        rows, values = self.problems.flat(self.limits.rows, 2, chunk), self.problems.flat(self.limits.values, 1, chunk)
        return {"limit_rows": rows, "limit_values": values}

    def run(self, memory_limit: float | None) -> Fit:
        problems, xp = self.problems, self.backend.xp
        fields: dict[str, Array] = {}
        all_converged = True
        for chunk, output, limit_dual in self._solve_all(memory_limit):
            all_converged &= problems.check_status(output.status, chunk.start)
            part = output._asdict()
            part["converged"] = part.pop("status") == Status.CONVERGED
            if self.limits and self.limits.constraint_count:
                part["constraint_dual"] = limit_dual[:, : self.limits.constraint_count]
            if self.limits and self.limits.bounds:
                part["bound_dual"] = limit_dual[:, self.limits.constraint_count :]
            if chunk.stop - chunk.start == problems.count:
                return problems.result(part, all_converged)
            fields = fields or {name: xp.empty((problems.count, *v.shape[1:]), v.dtype) for name, v in part.items()}
            for name, values in part.items():
                fields[name][chunk] = values
        return problems.result(fields, all_converged)

    def _solve_all(self, memory_limit: float | None) -> Iterator[tuple[slice, FitOutput, Array]]:
        """Chooses between whole problems in the kernel and working sets, by the memory that each needs."""
        problems, backend = self.problems, self.backend
        rows, unknowns = self.planes * problems.rows, self.planes * problems.unknowns
        own_basis = math.prod(problems.V.shape[:-2]) > 1
        shared = not own_basis and (problems.weights is None or problems.weights.size == problems.rows)
        workspace = backend.fit_workspace(rows, unknowns, problems.count, shared) + 8 * rows * unknowns
        loaded = 8 * rows * ((1 if shared else 2) + (unknowns if own_basis else 0) + (4 if self.limits else 0))
        if memory_limit is None and workspace + problems.count * loaded < _SMALL and not is_dask(problems.a):
            yield self._solve_whole(slice(0, problems.count))
            return
        limit = backend.free_memory() // 2 if memory_limit is None else int(as_number(memory_limit, "memory_limit", 1))
        panel = min(backend.panel_bytes, limit // 8)
        given = sum(math.prod(array.shape) * array.dtype.itemsize for array in (problems.V, problems.a))
        needs_whole = self.strict or (problems.is_complex and self.has_limits) or rows < 8 * candidate_count(unknowns)
        is_tall = workspace + loaded > min(limit // 2, max(given, 2 * _SMALL))
        if needs_whole or not (is_tall or (is_dask(problems.a) and len(problems.a.shape) == 2 and not own_basis)):
            require_memory(workspace + loaded, limit, f"a fit of {problems.rows} rows and {problems.unknowns} columns")
            yield from map(self._solve_whole, problems.chunks(panel // loaded))
            return
        per_problem = 64 * 8 * candidate_count(unknowns)
        require_memory(32 * candidate_count(unknowns) * unknowns * 8, limit, f"a fit of {problems.unknowns} columns")
        together = not own_basis and problems.a.shape[:-1] == problems.shape and len(problems.shape) == 1
        for chunk in problems.chunks(limit // 2 // per_problem if together else 1):
            yield self._solve_tall(chunk, together, panel)

    def _solve_whole(self, chunk: slice) -> tuple[slice, FitOutput, Array]:
        problems = self.problems
        batch = problems.load(chunk)
        batch.start_x = self._each(self.start_x, chunk, self.wide)
        batch.start_support = self._each(self.start_support, chunk, np.int64)
        if self.has_limits and problems.is_complex:
            return self._solve_with_equalities(chunk, batch)
        batch = replace(batch, **self._limits(chunk)) if self.has_limits else batch
        output, limit_dual = self._tidied(chunk, self._exchange(batch))
        return chunk, remeasured(batch, output) if self.limits and self.limits.bounds else output, limit_dual

    def _exchange(self, batch: FitBatch) -> FitOutput:
        output = solve(self.backend, batch)
        return make_strict(self.backend, batch, output) if self.strict else output

    def _solve_with_equalities(self, chunk: slice, batch: FitBatch) -> tuple[slice, FitOutput, Array]:
        assert self.limits
        matrix = self.problems.flat(self.limits.ranges.matrix, 2, chunk, self.wide)
        equalities = Equalities(self.backend, matrix, self._each(self.limits.ranges.low, chunk, self.wide))
        output = self._exchange(equalities.reduce(batch))
        self.problems.check_status(output.status, chunk.start)
        output, dual = equalities.restore(self.backend, batch, tidy_certificate(self.backend, output))
        return chunk, remeasured(batch, output), dual

    def _tidied(self, chunk: slice, output: FitOutput) -> tuple[FitOutput, Array]:
        """The output as callers see it, and the multipliers of the constraints and bounds."""
        problems, xp = self.problems, self.backend.xp
        if problems.is_complex or self.limits:
            problems.check_status(output.status, chunk.start)
        if problems.is_complex:
            output = tidy_certificate(self.backend, output)
        if not self.limits:
            return output, None
        limit_dual = self.limits.split_dual(self.backend, output, problems.rows)
        if self.limits.bounds:  # the exchange meets them up to rounding, and callers expect exactly
            low, high = (problems.flat(end, 1, chunk) for end in self.limits.representable_bounds(problems.dtype))
            pressure = limit_dual[:, self.limits.constraint_count :]
            x = xp.clip(output.x, low, high)
            touched = xp.where(pressure > 0, low, xp.where(pressure < 0, high, x))
            output = output._replace(x=xp.where(abs(touched - x) <= 1e-13 * largest(x, 1), touched, x))
        return output, limit_dual

    def _solve_tall(self, chunk: slice, together: bool, panel_bytes: int) -> tuple[slice, FitOutput, Array]:
        problems, backend, count = self.problems, self.backend, chunk.stop - chunk.start
        V = problems.of_one(problems.V, 2, chunk.start)
        if together:
            data = problems.a if count == problems.count else _Rows(problems.a, chunk)
            weights = problems.weights
            weights = weights[chunk] if weights is not None and weights.size > problems.rows else weights
        else:
            data = _Rows(problems.of_one(problems.a, 1, chunk.start), None)
            weights = problems.of_one(problems.weights, 1, chunk.start)
        # A panel of the data comes with one of V.
        source = open_source(backend, self.backend_name, data, weights, panel_bytes * count // (count + V.shape[1]), 0)
        try:
            survey(source, "a")
        except ValueError:
            for problem in range(chunk.start, chunk.stop):
                problems.check_finite(problem)  # names the position in the caller's array
            raise
        start = self._each(self.start_x, chunk, self.wide)
        start = backend.xp.zeros((count, problems.unknowns), self.wide) if start is None else start
        output = fit_by_working_sets(source, [start, V], 0, single=is_single(problems.dtype), **self._limits(chunk))
        return chunk, *self._tidied(chunk, output)


class _Rows:
    """Some rows of a matrix, or a vector as a matrix of one row, read only when a block is asked for."""

    def __init__(self, array: Any, rows: slice | None) -> None:
        self.array, self.rows, self.dtype = array, rows, working_dtype(array.dtype)
        self.shape = (rows.stop - rows.start if rows else 1, array.shape[-1])

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        if self.rows is None:
            return adopt(self.array[index[1]], "a")[None]
        return self.array[self.rows.start + index[0].start : self.rows.start + index[0].stop, index[1]]
