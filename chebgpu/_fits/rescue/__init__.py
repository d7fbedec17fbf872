"""The exchange, with slower methods behind it for the problems that it leaves unsolved."""

import functools
from collections.abc import Callable

import numpy as np

from ..._arrays import gathered, to_host
from ..._backends.interface import Backend, FitBatch, FitOutput, Status
from ..._serial_blas import serial_blas
from ..residuals import weighted
from . import central, dependence, linear, truncation

_MOST_CENTRAL_ENTRIES = 1 << 22
_LEAST_CENTRAL_UNKNOWNS = 48  # complex ones; from here on the interior method is the faster on a CPU
_PATIENCE = 8  # after so many failures in a row the basis is to blame, and the rest would fail too


def solve(backend: Backend, batch: FitBatch, is_derived: bool = False) -> FitOutput:
    """A basis that `is_derived` was computed here, so that what its dependent columns leave is only our rounding."""
    if prefers_central(backend, batch) and (output := centrally(backend, batch)) and not output.status.any():
        return output
    return rescue(backend, batch, backend.fit(batch), is_derived)


def prefers_central(backend: Backend, batch: FitBatch) -> bool:
    return batch.planes == 2 and backend.xp is np and batch.basis.shape[2] >= _LEAST_CENTRAL_UNKNOWNS


def centrally(backend: Backend, batch: FitBatch, real: bool = False) -> FitOutput | None:
    """Complex problems by the interior method alone. None for input that it cannot take."""
    parts = []
    for problem in range(len(batch.data)):
        one = batch.part(slice(problem, problem + 1))
        is_finite = all(bool(backend.xp.isfinite(weighted(one, array)).all()) for array in (one.basis, one.data))
        output = _on_host(backend, one, functools.partial(central.rescued, real=real)) if is_finite else None
        if output is None:
            return None
        parts.append(output)
    output = FitOutput.joined(backend.xp, parts)
    dependence.checked(backend, batch, output, np.arange(len(parts)), real)
    return output


def rescue(backend: Backend, batch: FitBatch, output: FitOutput, is_derived: bool = False) -> FitOutput:
    """Improves the exchange's output in place, and returns it."""
    status, last_rows = gathered([output.status, output.support[:, -1]])
    if status.any():
        _by_slower_methods(backend, batch, output, status)
    if not is_derived:  # leaving out a column shortens the support
        dependence.checked(backend, batch, output, np.flatnonzero((last_rows < 0) | (status != Status.CONVERGED)))
    return output


def _by_slower_methods(backend: Backend, batch: FitBatch, output: FitOutput, status: np.ndarray) -> None:
    failures = 0
    if batch.limit_rows is None:
        _truncate(backend, batch, output, np.flatnonzero(status == Status.UNCONVERGED))
        status = to_host(output.status)
    for problem in np.flatnonzero((status == Status.UNCONVERGED) | (status == Status.INFEASIBLE)).tolist():
        one = slice(problem, problem + 1)
        other = _on_host(backend, batch.part(one))
        is_proven = other is not None and bool(other.status[0] == Status.CONVERGED)
        if other is not None and (
            is_proven or (status[problem] == Status.UNCONVERGED and _is_closer(other, output, one))
        ):
            output.put(one, other._replace(iterations=other.iterations + output.iterations[one]))
        failures = 0 if is_proven else failures + 1
        if failures == _PATIENCE:
            break


def _truncate(backend: Backend, batch: FitBatch, output: FitOutput, problems: np.ndarray) -> None:
    step = max(1, backend.panel_bytes // (32 * batch.data.shape[1])) if batch.shares_basis else 1
    for first in range(0, len(problems), step):
        chosen = backend.asarray(problems[first : first + step])
        with np.errstate(all="ignore"):  # what is not finite is never the best
            better = truncation.improved(backend, batch.part(chosen), output.part(chosen))
        if better is not None:
            output.put(chosen, better)


def _is_closer(other: FitOutput, output: FitOutput, one: slice) -> bool:
    return not (output.error[one] - output.lower_bound[one])[0] <= (other.error - other.lower_bound)[0]


def _rescued(batch: FitBatch) -> FitOutput | None:
    if batch.planes == 2:
        return central.rescued(batch)
    # HiGHS is the faster on few rows or few unknowns, but crawls where thousands of dense rows nearly tie.
    rows, unknowns = batch.basis.shape[1:]
    if batch.limit_rows is None and rows > 1000 and unknowns > 12 and rows * unknowns <= _MOST_CENTRAL_ENTRIES:
        output = central.rescued(batch)
        if output is not None and output.status[0] == Status.CONVERGED:
            return output
    return linear.rescued(batch)


def _on_host(
    backend: Backend, batch: FitBatch, method: Callable[[FitBatch], FitOutput | None] = _rescued
) -> FitOutput | None:
    with serial_blas(), np.errstate(all="ignore"):  # what is not finite fails the checks
        output = method(batch.on_host())
    return None if output is None else FitOutput(*map(backend.asarray, output))
