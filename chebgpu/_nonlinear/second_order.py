"""Newton's method on the active points, for optima that have too few of them to be a corner of the linear model."""

import numpy as np

from .._core.arrays import Array, namespace, to_host
from .curves import Curves
from .model import CurveModel

_STEPS = 3  # a single one can raise the error although it comes nearer
_HESSIAN_STEP = 1e-4  # of a parameter's scale


def newton(model: CurveModel, curves: Curves, support: Array, dual: Array) -> None:
    """Solves the optimality conditions, with the curvature of the Lagrangian by differences. Keeps what is better."""
    xp, (count, unknowns), slots = namespace(dual), curves.p.shape, dual.shape[1]
    rows = xp.arange(count)[:, None]
    signs = xp.sign(dual)
    support = xp.maximum(support, 0)
    p, residual, scales = curves.p.copy(), curves.residual.copy(), curves.scales
    is_free = (curves.lows < p) & (p < curves.highs)
    unit = curves.error[:, None].copy()

    shares = abs(dual)
    size = unknowns + 1 + slots
    repeated = xp.repeat(xp.arange(count), unknowns + 1)
    copies = curves.part(repeated)  # one at p, and one for a step in each parameter
    for _ in range(_STEPS):
        steps = _HESSIAN_STEP * xp.where(p + _HESSIAN_STEP * scales < curves.highs, 1, -1)
        moves = (steps * scales)[:, None] * xp.eye(unknowns + 1, unknowns, -1)
        every = copies.slopes_at(model, copies.moved(p[repeated], moves.reshape(-1, unknowns)))
        every = every[xp.arange(len(every))[:, None], support[repeated]].reshape(count, -1, slots, unknowns)
        every = every * ((signs / unit)[..., None] * (scales * is_free)[:, None])[:, None]
        every = xp.where(xp.isfinite(every), every, 0)
        slopes, system = every[:, 0], xp.zeros((count, size, size))
        changes = (shares[:, None, :, None] * (every[:, :1] - every[:, 1:])).sum(axis=2)
        system[:, :unknowns, :unknowns] = changes * (is_free / steps)[..., None]
        system[:, unknowns + 1 :, :unknowns], system[:, unknowns + 1 :, unknowns] = -slopes, -abs(signs)
        system[:, : unknowns + 1, unknowns + 1 :] = system[:, unknowns + 1 :, : unknowns + 1].swapaxes(1, 2)
        wanted = xp.zeros((count, size))
        wanted[:, unknowns], wanted[:, unknowns + 1 :] = -1, -signs * residual[rows, support] / unit
        balance = 1 / xp.sqrt(xp.maximum(abs(system).max(axis=2), 1e-300))
        balanced = xp.asarray(
            np.linalg.pinv(np.nan_to_num(to_host(system * balance[:, None] * balance[..., None])), 1e-14)
        )
        found = balance * (balanced @ (xp.nan_to_num(wanted) * balance)[..., None])[..., 0]
        p = curves.moved(p, found[:, :unknowns] * scales * is_free)
        shares = xp.clip(found[:, unknowns + 1 :], 0, 1)
        residual, error = curves.residual_at(model, p)
        # At a smooth optimum the error no longer shows progress.
        curves.take(error <= curves.error * (1 + 4 * model.eps), p, residual, error)
        residual = xp.where(xp.isfinite(residual), residual, 0)
