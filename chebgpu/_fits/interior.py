"""A primal-dual interior method for min ||s||_p subject to s = b - Q y >= 0, on many problems at once."""

from typing import Any

import numpy as np

from .._arrays import Array, namespace
from .._backends.interface import share
from .._linalg import adjoint, apply, largest

MOST_STEPS = 200
_PROXIMAL = 1e-10  # caps the weight of an active row, and gives a feasible set without interior one


def p_norm(values: Array, p: float) -> Array:
    """Along axis 1, which is kept."""
    top = largest(values, 1)
    return abs(values).max(axis=1, keepdims=True) if p == np.inf else top * (abs(values / top) ** p).sum(axis=1, keepdims=True) ** (1 / p)


def _longest_step(xp: Any, room: Array, change: Array) -> Array:
    """The largest step up to 1 along `change` that uses up at most `room`."""
    return 1 / xp.maximum((-change / room).max(axis=1, keepdims=True), 1)


def _newton_step(Q: Array, b: Array, y: Array, s: Array, z: Array, p: float) -> tuple[Array, Array, Array, Array]:
    """Mehrotra's predictor and corrector. Returns the new y, s and z, and the distance from optimality before."""
    xp, Qt = namespace(b), adjoint(Q)
    norm = p_norm(s, p)
    slope = (s / norm) ** (p - 1)
    bend = xp.minimum((p - 1) * slope / s, 1 / _PROXIMAL)
    damped = s + _PROXIMAL * z
    weight = bend + z / damped
    pull = apply(Qt, slope)
    matrix = (Qt * weight[:, None]) @ Q - ((p - 1) / norm)[..., None] * pull[:, :, None] * pull[:, None]
    ridge = 1e-15 * weight.max(axis=1, keepdims=True) + ~Q.any(axis=1)
    inverse = xp.linalg.inv(matrix + ridge[..., None] * xp.eye(Q.shape[2]))
    miss = b - apply(Q, y) - s
    imbalance = apply(Qt, slope - z)
    fixed = imbalance + apply(Qt, weight * miss) - (p - 1) / norm * pull * (slope * miss).sum(axis=1, keepdims=True)

    def direction(target: Array) -> tuple[Array, Array, Array, Array]:
        dy = apply(inverse, fixed - apply(Qt, target / damped))
        change = miss - apply(Q, dy)
        dz = (target - z * change) / damped
        ds = (target - s * dz) / z
        return dy, ds, dz, xp.minimum(_longest_step(xp, s, ds), _longest_step(xp, z, dz))

    gap = (s * z).sum(axis=1, keepdims=True)
    _, ds, dz, step = direction(-s * z)
    shrink = (((s + step * ds) * (z + step * dz)).sum(axis=1, keepdims=True) / gap) ** 3
    # The gap may not run ahead of the other conditions, or the iterates stick to the boundary.
    unbalanced = abs(imbalance).max(axis=1, keepdims=True)
    goal = xp.maximum(shrink * gap, xp.minimum(0.5 * gap, 0.01 * unbalanced**2))
    dy, ds, dz, step = direction(goal / s.shape[1] - s * z - step * ds * dz)
    # The p-norm is far from quadratic: no entry may outgrow it by much, nor fall to 0 at once.
    step = xp.minimum(0.995 * step, _longest_step(xp, norm * (1 + 1 / p) - s, -ds))
    distance = xp.maximum(gap, xp.maximum(unbalanced, abs(miss).max(axis=1, keepdims=True)) ** 2 * 1e5)
    return y + step * dy, s + step * ds, z + step * dz, distance[:, 0]


def minimise_p_norm(Q: Array, b: Array, p: float) -> tuple[Array, Array, Array]:
    """y, a dual vector u with Q' u = 0, and the steps taken. Q has orthonormal or zero columns; 0 <= b <= 1."""
    xp = namespace(b)
    y, s = xp.zeros((len(b), Q.shape[2])), b + 0.1
    z = 0.1 * p_norm(s, p) / (s * s.shape[1])
    steps, live = xp.zeros(len(b), np.int64), xp.arange(len(b))
    for _ in range(MOST_STEPS):
        with np.errstate(under="ignore"):
            y[live], s[live], z[live], distance = _newton_step(share(Q, live), b[live], y[live], s[live], z[live], p)
        steps[live] += 1
        live = live[distance > 1e-18]
        if not len(live):
            break
    dual = (s / p_norm(s, p)) ** (p - 1) - z
    return y, dual - apply(Q, apply(adjoint(Q), dual)), steps
