"""Unconstrained fits by the interior method, with the exchange's kind of certificate.

Where the optimum is very degenerate, the exchange's cuts become nearly parallel and its matrix singular.
"""

import numpy as np

from ..._backends.interface import FitBatch, FitOutput, Status
from ..._backends.verdict import ACCEPTED_GAPS, leak_of
from ..._linalg import largest, orthonormalise
from ..cones import Dense, minimise_largest
from ..residuals import evidence_for, residual, rounded, weighted
from .support import on_few_rows

_MOST_LEAK = 1e-6  # beyond it a proof on Q says little of V
_NEGLIGIBLE = 1e-14  # of the largest multiplier


def _orthonormal(V: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Columns that are orthonormal over real unknowns y, the matrix that turns y into x, and their leak."""
    if real:
        stacked = np.concatenate([V.real, V.imag], axis=1)
        Q, T = orthonormalise(stacked)
        return Q[0, : V.shape[1]] + 1j * Q[0, V.shape[1] :], T[0], leak_of(stacked, T)[0]
    Q, T = orthonormalise(V)
    leak = leak_of(V, T)[0]
    return (
        (np.hstack([Q[0], 1j * Q[0]]), np.hstack([T[0], 1j * T[0]]), leak) if np.iscomplexobj(V) else (Q[0], T[0], leak)
    )


def rescued(batch: FitBatch, real: bool = False) -> FitOutput | None:
    """For one problem on the host. None where it is real and cannot be proven: the exchange's x is then as good.

    With `real`, complex data get a real x.
    """
    Q, T, leak = _orthonormal(weighted(batch, batch.basis.astype(complex if batch.planes == 2 else float)), real)
    is_provable, A = leak < _MOST_LEAK, Dense(Q)
    if not is_provable and batch.planes == 1:
        return None
    x = (T @ A.pulled(np.ascontiguousarray(weighted(batch, batch.data)[0], Q.dtype)))[None]
    scale = largest(b := residual(batch, x), 1)[0]
    y, dual, steps = minimise_largest(A, b[0] / scale, 1e-10)
    x = x + T @ (y * scale)
    dual = dual - A.times(A.pulled(dual))
    # With the phases of that dual the problem is real, and one more row than unknowns proves as much.
    phase = (dual / (abs(dual) + (dual == 0))).conj()
    turned, values = (phase[:, None] * Q).real, (phase * residual(batch, x)[0]).real
    shares = np.where(abs(dual) > _NEGLIGIBLE * abs(dual).max(), abs(dual), 0)
    shares = on_few_rows(turned, values, shares / (shares.sum() or 1))
    shares *= is_provable and abs(shares @ turned).max() < 1e-12  # or they prove nothing
    support = np.flatnonzero(shares)
    output = FitOutput.allocate(np, 1, x.shape[1], batch.planes == 2 and not real)
    output = output._replace(dual=output.dual.astype(Q.dtype))
    output.x[:], output.support[:], output.dual[:], output.iterations[:] = rounded(batch, x), -1, 0, steps
    output.support[0, : len(support)] = support
    output.dual[0, : len(support)] = weighted(batch, (shares * phase.conj())[None])[0, support]
    evidence = evidence_for(batch, output.x)._replace(leak=leak)
    output.error[:], output.lower_bound[:] = evidence.error, evidence.proven(shares @ values)
    met = output.error - output.lower_bound <= evidence.allowed_gap(batch.single, ACCEPTED_GAPS[batch.planes - 1])
    output.status[0] = Status.CONVERGED if met and is_provable else Status.UNCONVERGED
    return output
