"""Finishes the complex fits that the exchange cannot, by a barrier method.

Where the optimum is very degenerate, the exchange's cuts become nearly parallel and its matrix singular.
"""

from .._arrays import Array, namespace
from .._backends.interface import Backend, FitBatch, FitOutput, Status
from .._linalg import adjoint, apply, largest, orthonormalise
from .residuals import residual, rounded, rounding, weighted

ACCEPTED_GAP = 1e-8
_MOST_STEPS = 400


def _barrier(Q: Array, b: Array) -> tuple[Array, Array]:
    """Minimise t - mu sum(log(t² - |b - Q y|²)) with mu falling, for one b of size 1. Returns y and a dual."""
    xp = namespace(b)
    real_Q = xp.stack([Q, 1j * Q], axis=2).reshape(len(Q), -1)
    r, y, t, mu = b, xp.zeros(real_Q.shape[1]), 1.5, 0.1 / len(b)
    last = xp.arange(len(y) + 1) == len(y)
    for _ in range(_MOST_STEPS):
        room = (t - abs(r)) * (t + abs(r))
        rates = xp.concatenate([(r.conj()[:, None] * real_Q).real, xp.full((len(b), 1), t)], axis=1) * (
            2 / room[:, None]
        )
        hessian = rates.T @ rates
        hessian[:-1, :-1] += ((adjoint(real_Q) * (2 / room)) @ real_Q).real
        hessian[-1, -1] -= (2 / room).sum()
        descent = rates.sum(axis=0) - last / mu
        step = xp.linalg.solve(hessian + xp.eye(len(last)) * (1e-15 * hessian[-1, -1]), descent)
        move, rise, decrement = real_Q @ step[:-1], float(step[-1]), float(descent @ step)
        if decrement < 0.1 and mu * len(b) < 1e-10 * t:
            break
        length = 1.0
        while length > 1e-12:
            trial, level = abs(r - length * move), t + length * rise
            shrink = (level - trial) * (level + trial) / room
            is_inside = level > 0 and float(shrink.min()) > 0.01
            if is_inside and (
                decrement < 0.1 or length * rise / mu - float(xp.log(shrink).sum()) < -0.01 * length * decrement
            ):
                r, y, t = r - length * move, y + length * step[:-1], level
                break
            length /= 2
        mu /= 5 if decrement < 1 and mu * len(b) >= 1e-10 * t else 1
    dual = (r - move - r * (rates @ step)) / room  # as linearised, which balances
    return y.view(complex), dual - Q @ (adjoint(Q) @ dual)


def rescued(backend: Backend, batch: FitBatch) -> FitOutput:
    xp = backend.xp
    V = weighted(batch, batch.basis.astype(complex))
    Q, T = orthonormalise(V)
    x = apply(T, apply(adjoint(Q), weighted(batch, batch.data)))
    scale = largest(b := residual(batch, x), 1)
    y, dual = _barrier(Q[0], (b / scale)[0])
    x = x + apply(T, y * scale)
    # With the phases of that dual the problem is real, and its exchange finds 2r+1 rows that prove as much.
    phase = dual / (abs(dual) + (dual == 0))
    turned = phase.conj()[:, None] * Q[0]
    real_basis = xp.concatenate([turned.real, turned.imag], axis=1)
    proof = backend.fit(
        FitBatch((real_basis * (abs(real_basis) > 1e-14))[None], (phase.conj() * residual(batch, x)).real)
    )
    x = rounded(batch, x)
    error = abs(residual(batch, x)).max(axis=1)
    met = error - proof.lower_bound <= ACCEPTED_GAP * error + 16 * rounding(batch, x).max(axis=1)
    multipliers = proof.dual * weighted(batch, phase[None])[0][proof.support]
    status = xp.where(met, Status.CONVERGED, Status.UNCONVERGED)
    return FitOutput(
        x, error, xp.minimum(proof.lower_bound, error), proof.support, multipliers, proof.iterations, status
    )
