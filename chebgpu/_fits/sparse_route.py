"""Decides whether a request has a sparse basis that pays, and takes its problems one by one if so."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Array, is_single, to_host
from .._backends.interface import FitOutput, Status
from .._resources import require_memory
from .._serial_blas import serial_blas
from .._sources.local import SparseArray
from .request import Request

Solved = tuple[slice, FitOutput, Array]
_LEAST_UNKNOWNS = {False: 80, True: 16}  # for real and for complex data; below, the exchange is the faster
_MOST_DENSITY = 0.25
_BYTES_OF_A_ROW, _BYTES_OF_AN_ENTRY = 300, 80


def sparse_basis(request: Request) -> Any:
    """The basis as a sparse matrix, or None."""
    problems, V = request.problems, request.problems.V
    if request.has_limits or request.strict or problems.unknowns < _LEAST_UNKNOWNS[problems.is_complex]:
        return None
    if isinstance(V, SparseArray):
        return V.matrix if V.matrix.nnz <= _MOST_DENSITY * problems.rows * problems.unknowns else None
    if type(V) is not np.ndarray or V.ndim != 2:
        return None
    if any(np.count_nonzero(part) > _MOST_DENSITY * part.size for part in (V[:: len(V) // 16 + 1], V)):
        return None
    from scipy import sparse

    return sparse.csr_array(V if V.dtype.char in "fdFD" else V.astype(np.result_type(V, float)))


def solve_sparse(request: Request, V: Any, limit: int, densely: Callable[[slice], Solved]) -> Iterator[Solved]:
    """What this cannot prove is solved `densely`, if memory allows."""
    from .sparse import SparseFits

    problems, backend, fits = request.problems, request.backend, None
    needed = request.planes * (_BYTES_OF_A_ROW * problems.rows + request.planes * _BYTES_OF_AN_ENTRY * V.nnz)
    require_memory(needed, limit, f"a sparse fit of {problems.rows} rows")
    for chunk in problems.chunks(1):
        data, weights = (problems.flat(array, 1, chunk) for array in (problems.a, problems.weights))
        with serial_blas(), np.errstate(all="ignore"):  # what is not finite fails the checks
            if fits is None or (weights is not None and problems.weights.size > problems.rows):
                own = None if weights is None else to_host(weights)[0]
                fits = SparseFits(V, own, problems.x_dtype.kind == "c", problems.is_complex)
            output = fits.solve(to_host(data)[0], is_single(problems.dtype))
        fits_densely = 40 * request.planes**2 * problems.rows * problems.unknowns <= limit
        if output is None or (output.status[0] != Status.CONVERGED and fits_densely):
            yield densely(chunk)
        else:
            yield chunk, *request.tidied(chunk, FitOutput(*map(backend.asarray, output)))
