"""A few steps of damped least squares, and then minimax fits of the linearised model within a trust region."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, gathered
from .._core.errors import ConvergenceWarning
from .._core.types import BackendName
from .._fits.fit import fit
from .curves import Curves
from .model import CurveModel
from .second_order import newton

_LEAST_SQUARES_STEPS = 40
_SETTLED = 0.03  # the least share by which a step of least squares must lower the sum of squares
_GOOD, _FAIR = 0.7, 0.2  # of what a step promised: above the one the region grows, below the other it shrinks
_MOST_OVERSTEP, _MOST_RESCALINGS = 100, 8
_MOST_CANCELLING = 1e4  # times the data: the rounding of larger terms excuses nothing
_FIRST_NEWTON_STEP = 3
_NEAR = 0.05  # of the error; where a step promises more, the active points are not yet known
_DIFFERENCE_NOISE = 1e-9  # of a slope; it excuses at most _MOST_EXCUSED of the error
_MOST_EXCUSED = 1e-6


class _Linearised(NamedTuple):
    step: Array
    error: Array
    lower_bound: Array
    support: Array
    dual: Array
    is_confined: Array


def _slopes(model: CurveModel, curves: Curves, is_rough: bool = False) -> tuple[Array, Array, Array]:
    """Also the largest by each parameter, and which curves have slopes to trust.

    Differences take their steps from the scales. Where they show those to be far too large, they are taken again.
    """
    xp, data = model.xp, curves.y * curves.weights
    spread = xp.maximum(data.max(axis=1) - data.min(axis=1), 1e-3 * abs(data).max(axis=1) + curves.error)[:, None]
    for _ in range(_MOST_RESCALINGS):
        slopes = curves.slopes_at(model, curves.p, is_rough)
        heights = abs(xp.ascontiguousarray(slopes.swapaxes(1, 2))).max(axis=2)
        scales = xp.where(spread > 0, spread / xp.where(xp.isfinite(heights), heights, math.inf), math.inf)
        is_too_wide = (scales < curves.scales / _MOST_OVERSTEP) & (curves.scales > 1e-8 * abs(curves.p))
        scales = xp.fmin(scales, xp.maximum(abs(curves.p), curves.typical))
        curves.scales = xp.maximum(scales, curves.scales / _MOST_OVERSTEP**2)
        if model.jac is not None or not is_too_wide.any():
            break
    is_good = (xp.isfinite(heights) & ~(is_too_wide & (model.jac is None))).all(axis=1)
    if not is_good.all():
        slopes, heights = xp.where(is_good[:, None, None], slopes, 0), xp.where(is_good[:, None], heights, 0)
    return slopes, heights, is_good


def least_squares(model: CurveModel, whole: Curves) -> None:
    """Far from the optimum, all residuals show the way better than the few largest do."""
    xp, start = model.xp, whole.part(model.xp.arange(len(whole.p)))
    live = xp.flatnonzero(xp.isfinite(whole.error) & (whole.error > 0))
    damping = xp.full(len(whole.p), 3e-3)
    for _ in range(_LEAST_SQUARES_STEPS):
        if not len(live):
            break
        curves = whole if len(live) == len(whole.p) else whole.part(live)
        slopes, heights, is_finite = _slopes(model, curves, is_rough=True)
        heights = xp.where(heights > 0, heights, 1)
        unit = xp.maximum(curves.error[:, None], 1e-300)
        slopes = slopes * (1 / heights[:, None])
        gradient = ((curves.residual / unit)[:, None] @ slopes)[:, 0]
        is_free = xp.where(gradient > 0, curves.p < curves.highs, curves.p > curves.lows)
        gram = (slopes.swapaxes(1, 2) @ slopes) * is_free[:, None] * is_free[..., None]
        ridge = damping[live, None] * xp.maximum(xp.diagonal(gram, axis1=1, axis2=2), 1)
        system = gathered([gram + ridge[..., None] * xp.eye(len(gram[0])), (gradient * is_free)[..., None]])
        step = xp.asarray(np.linalg.solve(*system)[..., 0])  # CuPy's would loop over these tiny systems
        p = curves.moved(curves.p, step * unit / heights)
        residual, error = curves.residual_at(model, p)
        before, after = (((own / unit) ** 2).sum(axis=1) for own in (curves.residual, residual))
        curves.take(is_better := after < before, p, residual, error)
        whole.put(live, curves)
        is_settled = (abs(before - after) < _SETTLED * before) & (damping[live] <= 1e-2)
        # Where the linear model foretold the step, another would gain little.
        foretold = before - ((gradient * is_free + ridge * step) * step).sum(axis=1)
        is_settled |= is_better & (abs(after - foretold) < _SETTLED * after) & (damping[live] < 1e-3)
        damping[live] = xp.maximum(damping[live] * xp.where(is_better, 0.1, 8), 1e-12)
        live = live[is_finite & ~is_settled & (damping[live] < 1e8) & (curves.error > 0)]
    whole.take(start.error < whole.error, start.p, start.residual, start.error)


def _linear(
    slopes: Array, residual: Array, lows: Array, highs: Array, backend: BackendName, free: Any = None
) -> _Linearised:
    """The best step within a box. Most need none, and fits without bounds are quicker."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # its lower bound holds all the same
        if free is None:
            found = fit(slopes, residual, backend=backend)
            free = (found.x, found.error, found.lower_bound, found.support, found.dual)
        arrays = [own.copy() for own in free[:5]]
        if (is_confined := ~((lows <= arrays[0]) & (arrays[0] <= highs)).all(axis=1)).any():
            bounds = lows[is_confined], highs[is_confined]
            found = fit(slopes[is_confined], residual[is_confined], bounds=bounds, backend=backend)
            for array, own in zip(
                arrays, (found.x, found.error, found.lower_bound, found.support, found.dual), strict=True
            ):
                array[is_confined] = own
    return _Linearised(*arrays, is_confined)  # type: ignore[call-arg]


def minimise(
    model: CurveModel, whole: Curves, tol: float, most_steps: int, backend: BackendName
) -> tuple[Array, Array]:
    """Returns which curves are stationary, and their steps."""
    xp, count = model.xp, len(whole.p)
    converged = xp.zeros(count, bool)
    steps = xp.zeros(count, int)
    radius = xp.ones(count)
    live = xp.flatnonzero(xp.isfinite(whole.error))
    for number in range(most_steps + 1):
        if not len(live):
            break
        curves = whole if len(live) == len(whole.p) else whole.part(live)
        slopes, heights, is_finite = _slopes(model, curves, is_rough := number == 0 < most_steps)
        below, above = curves.lows - curves.p, curves.highs - curves.p
        reach = xp.maximum(abs(curves.p), xp.where(heights > 0, curves.error[:, None] / heights, 0))
        reach = xp.minimum(xp.maximum(reach, curves.scales), 1e300)
        wide = _linear(slopes, curves.residual, xp.maximum(below, -reach), xp.minimum(above, reach), backend)
        size = abs(curves.y * curves.weights).max(axis=1)
        size += xp.minimum((abs(curves.p) * heights).sum(axis=1), _MOST_CANCELLING * size)
        noise = xp.minimum(_DIFFERENCE_NOISE * (abs(wide.step) * heights).sum(axis=1), _MOST_EXCUSED * curves.error)
        allowed = tol * curves.error + 4 * model.eps * size + noise
        converged[live] = is_finite & (curves.error - wide.lower_bound <= allowed) & (not is_rough)
        is_open = is_finite & ~converged[live] & (radius[live] > 1e-14)
        if number == most_steps or not is_open.any():
            break
        live = live[is_open]
        curves = curves if is_open.all() else curves.part(is_open)
        wide = _Linearised(*(own[is_open] for own in wide))
        box = xp.minimum(radius[live, None] * curves.scales, reach[is_open])
        lows, highs = xp.maximum(below[is_open], -box), xp.minimum(above[is_open], box)
        slopes = slopes if is_open.all() else slopes[is_open]
        near = _linear(slopes, curves.residual, lows, highs, backend, wide)
        p, before = curves.moved(curves.p, near.step), curves.error.copy()
        residual, error = curves.residual_at(model, p)
        promised = xp.maximum(before - near.error, 1e-300)
        if (is_bent := near.is_confined & (before - error < _GOOD * promised) & xp.isfinite(error)).any():
            # Along a curved valley: the same slopes, with what the step has shown of the curvature.
            bent, own = curves.part(is_bent), slopes[is_bent]
            seen = residual[is_bent] + (own @ (p - curves.p)[is_bent, :, None])[..., 0]
            again = bent.moved(bent.p, _linear(own, seen, lows[is_bent], highs[is_bent], backend).step)
            curves.take(error < before, p, residual, error)
            p[is_bent], (residual[is_bent], error[is_bent]) = again, bent.residual_at(model, again)
        curves.take(error < curves.error, p, residual, error)
        share = (before - curves.error) / promised
        length = xp.minimum((abs(near.step) / curves.scales).max(axis=1), radius[live])
        radius[live] = xp.where(
            share > _GOOD, xp.maximum(radius[live], 3 * length), xp.where(share > _FAIR, radius[live], length / 3)
        )
        is_smooth = near.is_confined & (curves.error > 0) & ((near.dual != 0).sum(axis=1) <= p.shape[1])
        is_smooth &= before - near.error < _NEAR * before
        if number >= _FIRST_NEWTON_STEP and is_smooth.any():
            newton(model, smooth := curves.part(is_smooth), near.support[is_smooth], near.dual[is_smooth])
            curves.put(is_smooth, smooth)
        whole.put(live, curves)
        steps[live] += 1
    return converged, steps
