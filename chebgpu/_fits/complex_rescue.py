"""Finishes the complex fits that the exchange cannot, by a barrier method.

Where the optimum is very degenerate, the exchange's cuts become nearly parallel and its matrix singular.
"""

import numpy as np

from .._backends.interface import FitBatch, FitOutput, Status
from .._linalg import adjoint, apply, largest, orthonormalise
from .residuals import residual, rounded, rounding, weighted
from .support import on_few_rows

ACCEPTED_GAP = 1e-8
_MOST_STEPS = 400


def _newton(Q: np.ndarray, r: np.ndarray, t: float, mu: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The step in (y, t), its decrement and the dual as linearised, which balances.

    By QR of a root of the Hessian: the Hessian itself is singular to working precision before the bounds meet.
    """
    size = abs(r)
    phase = (r + (r == 0)) / (size + (r == 0))
    turned, ones = phase.conj()[:, None] * Q, np.ones((len(r), 1))
    rates = [1 / (t - size), 1 / (t + size), np.sqrt(2 / ((t - size) * (t + size)))]
    sides = [(turned.real, ones, ones), (-turned.real, ones, ones), (turned.imag, 0 * ones, 0 * ones)]
    blocks = [
        np.c_[rate[:, None] * along, rate[:, None] * level, goal]
        for rate, (along, level, goal) in zip(rates, sides, strict=True)
    ]
    count = Q.shape[1] + 1
    R = np.asarray(np.linalg.qr(np.vstack([*blocks, 1e-6 * np.eye(count + 1)]), mode="r"))
    goal = R[:count, count] - (np.arange(count) == count - 1) / (mu * R[count - 1, count - 1])
    step = np.linalg.solve(R[:count, :count], goal)
    near, far, across = (
        rate * (block[:, -1] - block[:, :-1] @ step) for rate, block in zip(rates, blocks, strict=True)
    )
    return step, float(goal @ goal), phase * (near - far + 1j * across)


def _barrier(Q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise t - mu sum(log(t² - |b - Q y|²)) with mu falling, for one b of size 1. Returns y and a dual."""
    real_Q = np.stack([Q, 1j * Q], axis=2).reshape(len(Q), -1)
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
    return y.view(complex), best_dual


def rescued(batch: FitBatch) -> FitOutput:
    """For one problem on the host."""
    V = weighted(batch, batch.basis.astype(complex))
    Q, T = orthonormalise(V)
    x = apply(T, apply(adjoint(Q), weighted(batch, batch.data)))
    scale = largest(b := residual(batch, x), 1)
    y, dual = _barrier(Q[0], (b / scale)[0])
    x = x + apply(T, y * scale)
    # With the phases of that dual the problem is real, and 2r+1 rows prove as much.
    phase = (dual / (abs(dual) + (dual == 0))).conj()
    turned, values = phase[:, None] * Q[0], (phase * residual(batch, x)[0]).real
    shares = on_few_rows(np.c_[turned.real, turned.imag], values, abs(dual) / (abs(dual).sum() or 1))
    shares *= abs(shares @ turned).max() < 1e-12  # or they prove nothing
    support = np.flatnonzero(shares)
    output = FitOutput.allocate(np, 1, x.shape[1], True)
    output.x[:], output.support[:], output.dual[:], output.iterations[:] = rounded(batch, x), -1, 0, 0
    output.support[0, : len(support)] = support
    output.dual[0, : len(support)] = weighted(batch, (shares * phase.conj())[None])[0, support]
    output.error[0] = error = abs(residual(batch, output.x)).max()
    output.lower_bound[0] = lower = np.clip(shares @ values, 0, error)
    met = error - lower <= ACCEPTED_GAP * error + 16 * rounding(batch, output.x).max()
    output.status[0] = Status.CONVERGED if met else Status.UNCONVERGED
    return output
