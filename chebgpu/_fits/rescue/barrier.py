"""Finishes by a barrier method the unconstrained fits that the exchange cannot.

Where the optimum is very degenerate, the exchange's cuts become nearly parallel and its matrix singular.
"""

import numpy as np

from ..._backends.interface import FitBatch, FitOutput, Status
from ..._backends.verdict import leak_of
from ..._linalg import adjoint, apply, largest, orthonormalise
from ..residuals import evidence_for, residual, rounded, weighted
from .support import on_few_rows

ACCEPTED_GAPS = (1e-9, 1e-8)  # real, complex
_MOST_STEPS = 400
_MOST_LEAK = 1e-6  # beyond it a proof on Q says little of V


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a tall matrix, from those of pieces that fit the cache."""
    pieces = np.array_split(matrix, len(matrix) // (512 + 8 * matrix.shape[1]) + 1)
    return np.asarray(np.linalg.qr(np.vstack([np.linalg.qr(piece, mode="r") for piece in pieces]), mode="r"))


def _newton(Q: np.ndarray, r: np.ndarray, t: float, mu: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The step in (y, t), its decrement and the dual as linearised, which balances.

    By QR of a root of the Hessian: the Hessian itself is singular to working precision before the bounds meet.
    """
    size = abs(r)
    phase = (r + (r == 0)) / (size + (r == 0))
    turned, ones = phase.conj()[:, None] * Q, np.ones((len(r), 1))
    rates = [1 / (t - size), 1 / (t + size), np.sqrt(2 / ((t - size) * (t + size)))]
    sides = [(turned.real, ones), (-turned.real, ones)] + [(turned.imag, 0 * ones)] * np.iscomplexobj(r)
    blocks = [
        np.c_[rate[:, None] * along, rate[:, None] * level, level]
        for rate, (along, level) in zip(rates, sides, strict=False)
    ]
    count = Q.shape[1] + 1
    R = _triangle(np.vstack([*blocks, 1e-6 * np.eye(count + 1)]))
    goal = R[:count, count] - (np.arange(count) == count - 1) / (mu * R[count - 1, count - 1])
    step = np.linalg.solve(R[:count, :count], goal)
    pulls = [rate * (block[:, -1] - block[:, :-1] @ step) for rate, block in zip(rates, blocks, strict=False)]
    return step, float(goal @ goal), phase * sum(way * pull for way, pull in zip((1, -1, 1j), pulls, strict=False))


def _barrier(Q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise t - mu sum(log(t² - |b - Q y|²)) with mu falling, for one b of size 1. Returns y and a dual."""
    real_Q = np.stack([Q, 1j * Q], axis=2).reshape(len(Q), -1) if np.iscomplexobj(b) else Q
    r, y, t, mu = b, np.zeros(real_Q.shape[1]), 1.5, 0.1 / len(b)
    best_bound, best_dual = 0.0, np.zeros_like(b)
    for _ in range(_MOST_STEPS):
        room = (t - abs(r)) * (t + abs(r))
        step, decrement, dual = _newton(real_Q, r, t, mu)
        move, rise = real_Q @ step[:-1], float(step[-1])
        dual -= Q @ (adjoint(Q) @ dual)
        if (bound := np.vdot(dual, r).real / abs(dual).sum()) > best_bound:  # the last duals are the noisiest
            best_bound, best_dual = bound, dual
        if decrement < 0.1 and mu * len(b) < 1e-10 * t:
            break
        length = 1.0
        while length > 1e-12:
            trial, level = abs(r - length * move), t + length * rise
            shrink = (level - trial) * (level + trial) / room
            is_inside = level > 0 and float(shrink.min()) > 0.01
            if is_inside and (
                decrement < 0.1 or length * rise / mu - float(np.log(shrink).sum()) < -0.01 * length * decrement
            ):
                r, y, t = r - length * move, y + length * step[:-1], level
                break
            length /= 2
        mu /= 5 if decrement < 1 and mu * len(b) >= 1e-10 * t else 1
    return y.view(b.dtype), best_dual


def rescued(batch: FitBatch) -> FitOutput | None:
    """For one problem on the host. None where it is real and cannot be proven: the exchange's x is then as good."""
    V = weighted(batch, batch.basis.astype(complex if batch.planes == 2 else float))
    Q, T = orthonormalise(V)
    leak = leak_of(V, T)[0]
    is_provable = leak < _MOST_LEAK
    if not is_provable and batch.planes == 1:
        return None
    x = apply(T, apply(adjoint(Q), weighted(batch, batch.data)))
    scale = largest(b := residual(batch, x), 1)
    y, dual = _barrier(Q[0], (b / scale)[0])
    x = x + apply(T, y * scale)
    # With the phases of that dual the problem is real, and one more row than unknowns proves as much.
    phase = (dual / (abs(dual) + (dual == 0))).conj()
    turned, values = phase[:, None] * Q[0], (phase * residual(batch, x)[0]).real
    parts = np.c_[turned.real, turned.imag] if batch.planes == 2 else turned
    shares = on_few_rows(parts, values, abs(dual) / (abs(dual).sum() or 1))
    shares *= is_provable and abs(shares @ turned).max() < 1e-12  # or they prove nothing
    support = np.flatnonzero(shares)
    output = FitOutput.allocate(np, 1, x.shape[1], batch.planes == 2)
    output.x[:], output.support[:], output.dual[:], output.iterations[:] = rounded(batch, x), -1, 0, 0
    output.support[0, : len(support)] = support
    output.dual[0, : len(support)] = weighted(batch, (shares * phase.conj())[None])[0, support]
    evidence = evidence_for(batch, output.x)._replace(leak=leak)
    output.error[:], output.lower_bound[:] = evidence.error, evidence.proven(shares @ values)
    met = output.error - output.lower_bound <= evidence.allowed_gap(batch.single, ACCEPTED_GAPS[batch.planes - 1])
    output.status[0] = Status.CONVERGED if met and is_provable else Status.UNCONVERGED
    return output
